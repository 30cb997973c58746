"""These tests cover the order of the trace, the sums of the summary, and the score."""

import pytest
from msgspec.structs import replace

from agentd.agent.report import FlightStatus, Grounds, StepInput
from agentd.common.errors import InputError
from agentd.inference.verdicts import Verdict
from radio_emulator.radio.counters import RadioCounters
from radio_emulator.run.formats import Record
from radio_emulator.run.recorder import Recorder, RunCounts
from radio_emulator.run.score import RunSetup, Score
from radio_emulator.world import World
from support.scenarios import bundled, run_scenario
from support.team import Team


def scored(history, *overrides):
    """Score a team whose good agents all have these pairs of a belief and changed verdicts."""
    scenario = bundled("five", *overrides)
    score = Score(RunSetup.of_scenario(scenario))
    for step, (belief, verdicts) in enumerate(history):
        fields = dict.fromkeys(Record.__struct_fields__) | {"belief_in_truth": belief}
        fields |= {"step": step, "verdicts": verdicts}
        score.add(step, [Record(**fields | {"agent": agent}) for agent in scenario.good_agents])
    return score


@pytest.mark.parametrize(
    ("beliefs", "settled_step"), [([0.1, 1, 0.98, 0.99, 1], 3), ([0.1, 1, 1, 0.5], None)]
)
def test_a_team_has_settled_only_from_the_step_after_its_last_lapse(beliefs, settled_step):
    assert scored([(belief, {}) for belief in beliefs]).settled_step == settled_step


def test_a_wrong_verdict_counts_once_for_each_pair_even_if_it_is_withdrawn():
    changes = [{3: "accused"}, {1: "accused"}, {1: "undecided"}, {1: "accused"}, {1: "cleared"}, {}]
    score = scored([(0.5, verdicts) for verdicts in changes])
    assert (len(score.false_verdicts), score.verdict_step) == (4, 4)


def test_clearing_an_adversary_becomes_wrong_when_it_turns():
    history, turning = [(0.5, {3: "cleared"}), (0.5, {}), (0.5, {})], "adversaries.0.from_step=2"
    assert len(scored(history[:2], turning).false_verdicts) == 0
    assert len(scored(history, turning).false_verdicts) == 4


def test_a_team_with_no_good_agent_never_settles():
    everyone = ", ".join(f"{{agent={n}, attack='silent'}}" for n in range(5))
    summary = run_scenario(bundled("five", "steps=2", f"adversaries=[{everyone}]")).summary
    assert (summary.agents, summary.settled_step, summary.verdict_step) == ([], None, None)


def test_an_adversary_flies_its_own_route_from_wherever_it_is_when_it_turns():
    world = World(bundled("five", "adversaries.0.from_step=3", "adversaries.0.route=[[2, 2]]"))
    path = [world.cell(3, step) for step in range(7)]
    assert path == [(0, 1), (1, 1), (1, 0), (2, 0), (2, 1), (2, 2), (2, 2)]


def test_the_trace_has_every_agent_at_every_step_in_order():
    records = run_scenario(bundled("five", "steps=3", "agents.0.id=77")).records
    expected = [(step, agent) for step in range(4) for agent in (1, 2, 3, 4, 77)]
    assert [(record.step, record.agent) for record in records] == expected


def test_bytes_sent_include_the_headers_of_fragments():
    whole = run_scenario(bundled("five", "steps=10")).summary.radio
    split = run_scenario(bundled("five", "steps=10", "radio.frame_bytes=200")).summary.radio
    assert (whole.messages_sent, whole.bytes_sent, whole.offered) == (50, 50 * 336, 50 * 4)
    assert (split.messages_sent, split.bytes_sent, split.offered) == (50, 50 * 359, 50 * 4 * 2)


def test_every_delivered_message_is_either_heard_or_rejected():
    radio = "radio.duplicate=0.3", "radio.corrupt=0.3", "radio.jitter_ms=300"
    summary, records = run_scenario(bundled("five", "adversaries=[]", *radio))
    rejected = sum(sum(agent.rejected.values()) for agent in summary.agents)
    assert 0 < rejected == summary.radio.delivered - sum(len(record.heard) for record in records)


def test_a_step_is_recorded_once_every_agent_that_is_expected_has_gone_past_it():
    scenario, team, steps = bundled("five"), Team(), []
    recorder = Recorder(scenario, World(scenario), steps.append, full=False)
    for node in map(team.node, range(3)):
        recorder.add(node.launch())
        recorder.add(node.update(StepInput(1, None, None)))
    recorder.stop_expecting(3)
    recorder.stop_expecting(3)
    assert steps == []
    recorder.expect(4, 1)
    assert [[(r.step, r.agent) for r in records] for records in steps] == [[(0, 0), (0, 1), (0, 2)]]
    recorder.stop_expecting(4)
    assert recorder.recorded_step == 1


def test_the_summary_adds_up_what_each_step_reports():
    scenario, node = bundled("five"), Team().node(0)
    recorder = Recorder(scenario, World(scenario), lambda records: None, full=False)
    for agent in range(1, 5):
        recorder.stop_expecting(agent)
    recorder.add(node.launch())
    recorder.add(node.update(StepInput(1, None, None)), late=True)
    recorder.add(node.update(StepInput(2, (0, 0), {1: (1, 1), 2: (9, 9), 3: (1, 0)})))
    recorder.add(replace(node.update(StepInput(3, (0, 0), {})), collapsed=3, impossible_readings=0))
    agent = recorder.summarise(RadioCounters()).agents[0]
    assert (agent.late_steps, agent.missed_readings) == (1, 1)
    assert (agent.impossible_readings, agent.collapsed_beliefs) == (2, 3)


def test_a_report_can_carry_the_changes_of_an_earlier_one():
    blank, grounds = Team().node(0).launch(), Grounds(1, True, [])
    earlier = replace(
        blank,
        verdicts={1: Verdict.CLEARED, 3: Verdict.ACCUSED},
        grounds={3: grounds},
        flight_status={3: FlightStatus.OFF_MISSION},
    )
    later = replace(blank, step=2, verdicts={1: Verdict.UNDECIDED}).with_changes_of(earlier)
    assert (later.step, later.verdicts) == (2, {1: "undecided", 3: "accused"})
    assert (later.grounds, later.flight_status) == ({3: grounds}, {3: "off_mission"})


def test_a_verdict_that_comes_after_its_step_goes_into_the_next_record_once():
    scenario, team, records = bundled("five"), Team(), []
    recorder = Recorder(scenario, World(scenario), records.extend, full=False)
    for agent in (0, 2, 3, 4):
        recorder.stop_expecting(agent)
    recorder.add(team.node(1).launch())
    recorder.stop_expecting(1)
    blank = team.node(0).launch()
    accusation = {3: Verdict.ACCUSED}
    for step, verdicts in enumerate([accusation, {}, accusation]):
        recorder.add(replace(blank, step=step, verdicts=verdicts))
    assert [(r.step, r.verdicts) for r in records if r.agent == 0] == [(1, accusation), (2, {})]


def test_a_run_is_not_resumed_from_the_trace_of_another_team():
    scenario = bundled("five", "steps=1")
    stranger = replace(run_scenario(scenario).records[0], verdicts={9: Verdict.ACCUSED})
    recorder = Recorder(scenario, World(scenario), len, full=False)
    with pytest.raises(InputError, match="step 0 of the trace is not of this team"):
        recorder.restore(RunCounts.zero(scenario.good_agents), [[stranger]])
