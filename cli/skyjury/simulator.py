"""The same cores as the daemons and the emulator run, in one process and on virtual time."""

from collections.abc import Callable
from contextlib import suppress

from nacl.signing import SigningKey

from agentd.agent.node import Node, create_decoder
from agentd.agent.orders import scope_of
from agentd.agent.report import Report
from agentd.agent.state import UnusableState
from agentd.protocol.frames import Roster, Sortie
from agentd.testbed.attacks import make_node
from agentd.testbed.messages import TransmittedFrame
from radio_emulator.operator import Operator
from radio_emulator.radio.medium import Medium
from radio_emulator.run.formats import StepSink, Summary
from radio_emulator.run.recorder import Recorder
from radio_emulator.scenario import Scenario
from radio_emulator.world import World


def simulate(scenario: Scenario, sink: StepSink, *, full: bool = False) -> Summary:
    return Simulation(scenario, sink, full=full).to_the_end()


class Simulation:
    def __init__(
        self,
        scenario: Scenario,
        sink: StepSink,
        *,
        full: bool = False,
        with_suspicion: bool = False,
    ) -> None:
        mission, self._scenario = scenario.mission, scenario
        self.world = World(scenario)
        self.medium = Medium(self.world.topology)
        self._recorder = Recorder(
            scenario, self.world, sink, full=full, with_suspicion=with_suspicion
        )
        self._keys = {agent: SigningKey.generate() for agent in mission.ids}
        self.operator = Operator(SigningKey.generate(), mission, self.world.timeline)
        public_keys = {agent: key.verify_key for agent, key in self._keys.items()}
        self.roster = roster = Roster(public_keys, self.operator.public_key)
        self._scope = scope_of(mission.digest, roster.digest, start_ns=0)
        self._orders_handed: dict[int, set[int]] = {}
        self._sortie = Sortie(mission.digest, roster, start_ns=0)
        self._decoder = create_decoder(mission, self._sortie, cached_frames=2 * len(mission.ids))
        self.nodes = {agent: self._boot(agent) for agent in mission.ids}
        """Those that are alive."""
        self.disks = {outage.agent: b"" for outage in scenario.outages}
        """The state last stored by each agent that will need it."""
        for node in self.nodes.values():
            self._tell(node, node.launch())

    def to_the_end(self, after_each: Callable[[int], None] = lambda _: None) -> Summary:
        after_each(0)
        for step in range(1, self._scenario.spec.steps + 1):
            self.advance(step)
            after_each(step)
        return self.finish()

    def advance(self, step: int) -> None:
        self.kill_and_start(step)
        self.fly(step)

    def kill_and_start(self, step: int) -> None:
        for kill_step, agent, start_step in self._scenario.outages:
            if kill_step == step:
                del self.nodes[agent]
                self.medium.mark_dead(agent)
                self._recorder.stop_expecting(agent)
            if start_step == step:
                node = self.nodes[agent] = self._boot(agent)
                with suppress(UnusableState):  # it starts from the prior, as a daemon would
                    node.restore(self.disks[agent])
                self.medium.mark_alive(agent)
                self._recorder.expect(agent, node.resume(step))
                self._recorder.count_restart(agent)

    def fly(self, step: int) -> None:
        """The rest of a step, once its events have happened."""
        for node in self.nodes.values():
            for serial, frame in enumerate(node.broadcast(step)):
                self.medium.transmit(node.id, TransmittedFrame(frame, step, serial))
        for arrival in self.medium.arrivals_in(step):
            data, sender = arrival.data, arrival.sender
            for listener in arrival.listeners:
                self.nodes[listener].receive(data, sender)
        sensings = [self.world.sense(agent, step) for agent in self.nodes]
        for node, sensing in zip(self.nodes.values(), sensings, strict=True):
            if self.world.timeline.orders:
                self._hand_over_orders(node, step)
            report = node.update(sensing)
            self._tell(node, report)

    def finish(self) -> Summary:
        return self._recorder.summarise(self.medium.close())

    def _hand_over_orders(self, node: Node, step: int) -> None:
        handed = self._orders_handed[node.id]
        for order in self.operator.hand_over(node.id, step, self._scope, handed):
            for frame in order.frames:
                node.take_order(frame)

    def _boot(self, agent: int) -> Node:
        scenario, keys = self._scenario, self._keys
        self._orders_handed[agent] = set()
        lent_keys = {other: keys[other] for other in scenario.accomplices_of(agent)}
        attack_config = scenario.attack_config_for(agent)
        return make_node(
            scenario.mission,
            self._sortie,
            agent,
            keys[agent],
            attack_config,
            lent_keys,
            decoder=self._decoder,
        )

    def _tell(self, node: Node, report: Report) -> None:
        if node.id in self.disks and (state := node.checkpoint()):
            self.disks[node.id] = state
        self._recorder.add(report)
