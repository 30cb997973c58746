"""The same cores as the daemons and the emulator run, in one process and on virtual time."""

from nacl.signing import SigningKey

from agentd.attacks import make_node
from agentd.node import Node
from agentd.wire.signing import Sortie
from agentd.wire.testbed import Parcel
from radio_emulator.medium import Medium
from radio_emulator.recording.formats import Summary
from radio_emulator.recording.recorder import Recorder, StepSink
from radio_emulator.scenario import Scenario
from radio_emulator.world import World


def simulate(scenario: Scenario, sink: StepSink, *, full: bool = False) -> Summary:
    simulation = Simulation(scenario, sink, full=full)
    for step in range(1, scenario.steps + 1):
        simulation.advance(step)
    return simulation.finish()


class Simulation:
    def __init__(self, scenario: Scenario, sink: StepSink, *, full: bool = False) -> None:
        self._world, self._nodes = World(scenario), _team(scenario)
        self._medium = Medium.of(scenario, self._world)
        self._recorder = Recorder(scenario, self._world, sink, full=full)
        for node in self._nodes.values():
            self._recorder.add(node.launch())

    def advance(self, step: int) -> None:
        for node in self._nodes.values():
            for serial, frame in enumerate(node.broadcast(step)):
                self._medium.transmit(node.id, Parcel(frame, step, serial))
        for delivery in self._medium.arrivals_in(step):
            self._nodes[delivery.listener].receive(delivery.data)
        for node in self._nodes.values():
            sensing = self._world.sense(node.id, step)
            self._recorder.add(node.update(step, sensing.position, sensing.readings))

    def finish(self) -> Summary:
        return self._recorder.summarise(self._medium.close())


def _team(scenario: Scenario) -> dict[int, Node]:
    mission = scenario.mission
    keys = {agent: SigningKey.generate() for agent in mission.ids}
    roster = {agent: key.verify_key for agent, key in keys.items()}
    sortie = Sortie(mission.digest, roster, start_ns=0)
    return {
        agent: make_node(mission, sortie, agent, key, scenario.orders_for(agent))
        for agent, key in keys.items()
    }
