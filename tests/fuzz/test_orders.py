"""These tests fuzz orders that are damaged on the way, or signed by a faulty program."""

import zlib

from agentd.agent.orders import Action, Order, Task
from agentd.agent.report import StepInput
from agentd.common.geometry import Position
from agentd.common.schema import build, to_document
from agentd.mission.flight_plan import FlightSpec
from support import flights
from support.fuzz import JSON
from support.team import OrderedTeam

team = OrderedTeam(scenario=flights.team(flights.SENSOR, {"radio.frame_bytes": 120}))
TASK = Task(flight=build(FlightSpec, flights.BOX), handover_seconds=1)


def test_no_damaged_frame_is_taken_or_keeps_the_true_order_out(fuzz):
    frames = team.signed(5, Action.RETASK, 1, TASK)
    for mutator in fuzz.cases(20, 2000):
        node = team.node()
        for _ in range(20):
            if (damaged := fuzz.given(mutator.damage(mutator.choice(frames)))) not in frames:
                node.receive(damaged)
        assert not node.orders.held
        for frame in mutator.sample(frames, len(frames)):
            node.receive(frame)
        assert node.mission.corridors[1].flight == TASK.flight
        fuzz.outcomes.update(node.update(StepInput(1, None, None)).rejected)
    fuzz.assert_reached("malformed", "bad_signature")


def test_whatever_the_operator_signs_is_obeyed_or_refused(fuzz, monkeypatch):
    header = Order(5, Action.RETASK, 1).encode()
    for mutator in fuzz.cases(200, 20_000):
        body = header + zlib.compress(mutator.mutate(to_document(TASK), JSON))
        body = fuzz.given(mutator.damage(body) if mutator.random() < 0.2 else body)
        monkeypatch.setattr(Order, "encode", lambda _, body=body: body)
        node = team.node_with_orders((5, Action.RETASK, 1), agent=1)
        fuzz.outcomes["obeyed" if node.orders.held else "refused"] += 1
        for step in range(1, 5):
            report = node.update(StepInput(step, (10, 10), {}, (), Position(100, 100 * step, 30)))
            assert (report.evidence <= 0).all()
        team.node(1).restore(node.snapshot())
    fuzz.assert_reached("obeyed", "refused")
