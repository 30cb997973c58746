"""The operator's orders in the fault simulator: which a seed draws, and what must hold for them.

All are given before the calm, and so meet losses, partitions, crashes and damaged state. Each is
handed to one good vehicle wherever the good ones can pass it on among themselves.
"""

import random
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from nacl.signing import SigningKey

from agentd.agent.node import Node
from agentd.agent.orders import Action, scope_of
from agentd.common.schema import build
from agentd.inference.beliefs import LogProbs
from agentd.inference.verdicts import Verdict
from agentd.mission.flight_plan import FlightSpec
from radio_emulator.events import (
    Event,
    ExcuseEvent,
    FixEvent,
    MoveEvent,
    ReinstateEvent,
    ReleaseEvent,
    RetaskEvent,
    RevokeEvent,
    SimulatedOperator,
)
from radio_emulator.run.formats import Record
from radio_emulator.scenario import Scenario
from skyjury.faults.flights import FAR_CORNER, draw_flight
from skyjury.faults.invariants import Invariant, Violation, period_of
from skyjury.simulator import Simulation

_SHARE_OF_ROUTES, _SHARE_OF_FLIGHTS = 0.3, 0.7
_DETOUR_STEPS = 8
_NEW_MISSIONS_CELLS = 20  # They lie this far north of the old, so a vehicle has to fly to its own.
# A peer that is met once a lap gets one frame at random each time. So that bad luck is never taken
# for a bug, each frame is allowed this many laps for each hop, times the number of frames.
_LAPS_A_FRAME = 20


def with_orders(scenario: Scenario, calm_step: int) -> Scenario:
    """Add orders to some scenarios. They have their own draws, and so change no other."""
    rng = random.Random(f"orders {scenario.truth.seed}")
    if rng.random() >= (_SHARE_OF_FLIGHTS if scenario.spec.has_flights else _SHARE_OF_ROUTES):
        return scenario
    can_relay = _are_connected(scenario)

    def order(kind: Callable[..., Event], agent: int, earliest: int = 1, **keys: Any) -> Event:
        step = rng.randrange(earliest, calm_step)
        via = rng.choice(scenario.good_agents) if can_relay else None
        return kind(step=step, agent=agent, via=via, **keys)

    traitors = sorted(scenario.compromised_at(scenario.spec.steps))
    if scenario.spec.has_flights and not scenario.spec.sensor:
        traitors = []  # With its claims ignored, nothing could catch one.
    events = [order(RevokeEvent, agent) for agent in traitors if rng.random() < 0.4]
    if scenario.spec.has_flights:
        on_their_own = {
            event.subject for event in scenario.truth.events if isinstance(event, FixEvent)
        }
        free = [agent for agent in scenario.good_agents if agent not in on_their_own]
        strayed, retasked, back_step = rng.choice(free), rng.choice(free), 1 + _DETOUR_STEPS
        events += [
            MoveEvent(step=1, agent=strayed, to=FAR_CORNER, altitude_metres=20),
            ReleaseEvent(step=back_step, agent=strayed),
            order(ExcuseEvent, rng.choice(free)),
            order(ReinstateEvent, strayed, back_step),
        ]
        if rng.random() < 0.7:
            home = scenario.mission.corridors[retasked].flight.home
            flight = build(
                FlightSpec, draw_flight(rng, north_cells=_NEW_MISSIONS_CELLS) | {"home": list(home)}
            )
            events.append(order(RetaskEvent, retasked, back_step, flight=flight))
    elif not scenario.spec.problem:
        actions: list[Callable[..., Event]] = [ReinstateEvent]
        if scenario.spec.inference.hypotheses == "open":
            actions.append(ExcuseEvent)
        for _ in range(rng.randint(1, 3)):
            events.append(order(rng.choice(actions), rng.choice(scenario.mission.ids)))
    return scenario.with_truth(events=(*scenario.truth.events, *events))


def _are_connected(scenario: Scenario) -> bool:
    """Return whether every good agent hears every other, by way of good ones if not directly."""
    good = set(scenario.good_agents)
    heard = {agent: {agent, *(scenario.mission.contacts_of(agent) & good)} for agent in good}
    for between in good:
        for senders in heard.values():
            senders |= heard[between] if between in senders else set()
    return all(senders == good for senders in heard.values())


class OrderChecks:
    def __init__(self, scenario: Scenario, simulation: Simulation, calm_step: int) -> None:
        self._good, self._simulation, self._calm_step = scenario.good_agents, simulation, calm_step
        self._given = simulation.world.timeline.orders
        self._before: list[tuple[Node, LogProbs, int]] = []
        self.settled_step: int | None = None if self._given else calm_step
        """The step of the calm from which every good agent has held every order."""

        # The same orders, as a traitor could sign them, and as signed for a sortie a second later.
        mission, timeline = scenario.mission, simulation.world.timeline
        forger = SimulatedOperator(SigningKey.generate(), mission, timeline)
        self._false_frames = [
            frame
            for signer, start_ns in ((forger, 0), (simulation.operator, 10**9))
            for agent in self._good
            for order in signer.hand_over(
                agent,
                calm_step,
                scope_of(mission.digest, simulation.roster.digest, start_ns),
                set(),
            )
            for frame in order.frames
        ]
        frames = len(set(self._false_frames)) // 2
        laps = _LAPS_A_FRAME * frames * len(self._good)
        self._deadline = min(scenario.spec.steps, calm_step + laps * period_of(scenario.mission))

    def open_step(self) -> None:
        """Remember how each good agent stands, before it can take any order in this step."""
        nodes = (node for agent, node in self._simulation.nodes.items() if agent in self._good)
        self._before = [(node, node.local_marginals, len(node.orders.held)) for node in nodes]

    def local_beliefs_after_fresh_starts(self) -> Iterator[LogProbs]:
        """Yield each local belief that a reinstatement left before this step's readings."""
        for node, factors, count in self._before:
            mission, fresh = node.mission, factors.copy()
            for order, _, _ in list(node.orders.held.values())[count:]:
                if order.action == Action.REINSTATE:
                    row = mission.index[order.agent]
                    fresh[row] = mission.prior_marginals[row]
                    yield mission.hypotheses.belief_from(fresh)

    def judge(self, step: int, records: list[Record]) -> Iterator[Violation]:
        """Yield the violations after a step."""
        nodes = {j: node for j, node in self._simulation.nodes.items() if j in self._good}
        if step == 0:
            yield from self._try_false_orders(nodes)
        for record in (record for record in records if record.agent in nodes):
            yield from self._judge_obedience(nodes[record.agent], record)
        if self.settled_step is None and step >= self._calm_step:
            lacking = [j for j, node in nodes.items() if len(node.orders.held) < len(self._given)]
            if not lacking:
                self.settled_step = step + 1
            elif step >= self._deadline:
                yield Violation(Invariant.DELIVERY, f"agents {lacking} still lack an order")

    def _try_false_orders(self, nodes: Mapping[int, Node]) -> Iterator[Violation]:
        for agent, node in nodes.items():
            for frame in self._false_frames:
                node.receive(frame)
            if node.orders.held:
                detail = f"agent {agent} took an order that was forged, or was of another sortie"
                yield Violation(Invariant.AUTHORITY, detail)

    def _judge_obedience(self, node: Node, record: Record) -> Iterator[Violation]:
        earlier = (each.order for each in node.orders.held.values() if each.step < record.step - 1)
        ignored = {order.agent for order in earlier if order.action == Action.REVOKE}
        for sender in ignored.intersection(sender for sender, _ in record.heard):
            detail = f"agent {node.id} accepted a message of agent {sender}, which is revoked"
            yield Violation(Invariant.OBEDIENCE, detail)
        in_sequence = (held.order for _, held in sorted(node.orders.held.items()))
        latest = {each.agent: each.action for each in in_sequence if each.action != Action.REVOKE}
        for subject, action in latest.items():
            if action == Action.EXCUSE and node.verdicts[subject] != Verdict.UNDECIDED:
                detail = f"agent {node.id} has a verdict on agent {subject}, which is excused"
                yield Violation(Invariant.OBEDIENCE, detail)
