"""Nodes with relative sensors, driven by hand so that a test decides each position and reading."""

import math

from agentd.agent.report import StepInput
from agentd.common.geometry import Position
from agentd.inference.verdicts import Verdict
from agentd.mission.relative_sensors import Offset, TimedReading
from skyjury import load
from support.team import OrderedTeam


def robots(changes=None, *, size=4):
    """Return a team that has no missions and no grid, and ranges and bearings good to a metre."""
    document = {
        **{"name": "robots", "steps": 1000, "step_seconds": 1, "radio": {"range_metres": 500}},
        "inference": {"f": 1, "algorithm": "witness", "hypotheses": "open"},
        "sensor": {"model": "range-bearing", "tolerance_metres": 1},
        "agents": [{"id": n} for n in range(size)],
    }
    return load(document, changes or {})


def in_lanes(agent, seconds):
    """Each vehicle flies north in its own lane, at its own speed and height."""
    return Position(30.0 * agent, (5 + 3 * agent) * seconds, 10.0 + 5 * agent)


def shifted(*agents, east=0.0, north=0.0, since=0):
    """Return a navigation that puts those vehicles in the wrong place from that time on."""

    def navigation(agent, seconds, true):
        is_wrong = agent in agents and seconds >= since
        return Position(true.x + east, true.y + north, true.z) if is_wrong else true

    return navigation


class RangingTeam(OrderedTeam):
    """A team in which all hear all. Replace its functions to change what happens."""

    def __init__(self, scenario=None, **functions):
        super().__init__(scenario=scenario or robots())
        self.position = in_lanes
        self.navigation = shifted()
        self.seen = lambda observer, subject, seconds, offset: offset
        self.is_heard = lambda sender, step: True
        self.fix_fraction = lambda agent, step: 0.0
        self.reading_fractions = (0.3,)
        vars(self).update(functions)
        self.nodes = {agent: self.node(agent) for agent in self.mission.ids}
        self.reports = {agent: node.launch() for agent, node in self.nodes.items()}
        self.step = 0

    @property
    def accused(self):
        """The accusations that stand, for the agents that hold any."""
        lists = {
            agent: [j for j, verdict in node.verdicts.items() if verdict == Verdict.ACCUSED]
            for agent, node in self.nodes.items()
        }
        return {agent: subjects for agent, subjects in lists.items() if subjects}

    @property
    def suspect(self):
        return [agent for agent, report in self.reports.items() if report.own_position_suspect]

    def run(self, steps):
        for _ in range(steps):
            self.step += 1
            for sender, node in self.nodes.items():
                for frame in node.broadcast(self.step):
                    for listener in self.nodes.keys() - {sender}:
                        if self.is_heard(sender, self.step):
                            self.nodes[listener].receive(frame.data)
            self.reports = {j: node.update(self._input(j)) for j, node in self.nodes.items()}
        return self

    def run_until(self, condition, limit=100):
        while not condition():
            assert self.step < limit
            self.run(1)
        return self.step

    def restart(self, agent):
        state = self.nodes[agent].snapshot()
        node = self.nodes[agent] = self.node(agent)
        node.restore(state)
        node.resume(self.step + 1)

    def order(self, action, agent):
        for frame in self.signed(self.step, action, agent):
            for node in self.nodes.values():
                node.take_order(frame)

    def _input(self, agent):
        fraction = self.fix_fraction(agent, self.step)
        seconds = self._seconds(fraction)
        navigation = self.navigation(agent, seconds, self.position(agent, seconds))
        return StepInput(
            self.step,
            None,
            None,
            navigation=navigation,
            navigation_fraction=fraction,
            timed_readings=tuple(self._readings(agent)),
        )

    def _readings(self, observer):
        if (sensor := self.mission.relative_sensors.get(observer)) is None:
            return
        for seconds in map(self._seconds, self.reading_fractions):
            for subject in self.nodes.keys() - {observer}:
                ends = self.position(observer, seconds), self.position(subject, seconds)
                if offset := self.seen(observer, subject, seconds, Offset.between(*ends)):
                    yield TimedReading(seconds, subject, dict(sensor.measure(offset)))

    def _seconds(self, fraction):
        return (self.step - 1 + fraction) * self.mission.spec.step_seconds


def circling(agent, seconds):
    """Each vehicle circles at 20 m/s, on a radius that takes 0.8 g."""
    angle = 0.4 * seconds + agent
    return Position(200 * agent + 50 * math.cos(angle), 50 * math.sin(angle), 30.0)
