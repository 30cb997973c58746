"""The summary names each false verdict, and each traitor that was missed."""

import json
from pathlib import Path

import msgspec

from agentd.inference.verdicts import Verdict
from radio_emulator.run.formats import AgentSummary, LogSummary, Record, Summary, WrongVerdict
from radio_emulator.run.score import RunSetup, Score, ScoreState
from skyjury.terminal.text import describe
from support.programs import sets, skyjury
from support.scenarios import bundled, run_scenario


def scored(changes, *overrides, scenario="five", score=None):
    """Score the verdicts that are given by step, and then by agent."""
    score = score or Score(RunSetup.of_scenario(bundled(scenario, *overrides)))
    for step, by_agent in changes.items():
        blank = dict.fromkeys(Record.__struct_fields__) | {"step": step}
        score.add(
            step, [Record(**blank | {"agent": i, "verdicts": v}) for i, v in by_agent.items()]
        )
    return score


def printed(wrong, missed=None, good=(0, 1, 2, 4), compromised=(3,), **fields):
    """Return the lines that follow the count of false verdicts."""
    radio = run_scenario(bundled("five", "steps=1")).summary.radio
    summary = Summary(
        steps=9,
        records=0,
        compromised=list(compromised),
        settled_step=None,
        verdict_step=None,
        false_verdicts=7,
        wrong_verdicts=wrong,
        missed_traitors=missed or {},
        agents=[AgentSummary(id=agent, rejected={}) for agent in good],
        radio=radio,
        **fields,
    )
    lines = [line for line in describe(summary) if "frames offered" not in line]
    return lines[lines.index("False verdicts: 7.") + 1 :]


def test_each_false_verdict_is_named_with_its_first_step_and_whether_it_stands():
    score = scored(
        {
            2: {0: {1: "accused"}, 4: {3: "cleared"}},
            3: {0: {1: "undecided"}, 2: {1: "accused", 3: "accused"}},
            5: {0: {1: "accused"}},
            6: {0: {1: "cleared", 3: "accused"}},
        }
    )
    assert len(score.false_verdicts) == 3
    assert printed(score.wrong_verdicts(), score.missed_traitors()) == [
        "  Agent 2 wrongly accused agent 1 from step 3; that still stands.",
        "  Agent 4 wrongly cleared agent 3 from step 2; that still stands.",
        "  Agent 0 wrongly accused agent 1 from step 2; that was withdrawn.",
        "Missed: agent 3, by agents 1, 4.",
    ]


def test_a_verdict_on_a_traitor_that_turns_late_is_judged_by_the_truth_of_its_step():
    changes = {1: {0: {3: "cleared"}, 1: {3: "accused"}}, 4: {}, 5: {}}
    score = scored(changes, "adversaries.0.from_step=4")
    assert printed(score.wrong_verdicts()) == [
        "  Agent 1 wrongly accused agent 3 from step 1, before it turned; that still stands.",
        "  Agent 0 wrongly cleared agent 3 from step 4; that still stands.",
    ]


def test_a_named_hypothesis_is_given_by_its_name_and_no_liar_counts_as_missed():
    scenario = bundled("intrusion")
    names = scenario.spec.problem.hypotheses
    truth, agent = names.index(scenario.truth.hypothesis), scenario.good_agents[0]
    score = scored({7: {agent: {truth: "ruled_out"}}}, scenario="intrusion")
    assert scenario.truth.adversaries
    assert printed(score.wrong_verdicts(), score.missed_traitors()) == [
        f'  Agent {agent} wrongly ruled out "{names[truth]}" from step 7; that still stands.'
    ]


def test_a_restored_score_keeps_the_step_that_a_thinned_trace_has_left_out():
    turning = "adversaries.0.from_step=4"
    whole = scored({1: {0: {3: "cleared"}}, 4: {}, 10: {}}, turning)
    thinned = scored({1: {0: {3: "cleared"}}, 10: {}}, turning)
    thinned.restore(msgspec.json.decode(msgspec.json.encode(whole.state()), type=ScoreState))
    scored({11: {}}, score=thinned)
    assert [each.from_step for each in thinned.wrong_verdicts()] == [{0: 4}]


def test_what_rests_on_an_unverified_log_is_marked():
    wrong = WrongVerdict(subject=1, verdict=Verdict.ACCUSED, from_step={0: 2}, standing=[0])
    logs = [LogSummary(agent=i, first_step=0, last_step=9, verified=i > 0) for i in (0, 1, 2, 4)]
    assert printed([wrong], {3: [1]}, logs=logs) == [
        "  Agent 0 wrongly accused agent 1 from step 2; that still stands. [unverified]",
        "Missed: agent 3, by agent 1.",
    ]


def test_a_team_of_a_thousand_that_is_wholly_misled_takes_a_screen():
    good, traitors = range(960), range(960, 1000)
    steps = {agent: 5 + agent % 50 for agent in good}
    wrong = [
        WrongVerdict(subject=j, verdict=Verdict.ACCUSED, from_step=steps, standing=list(good))
        for j in range(100)
    ]
    lines = printed(wrong, {j: list(good[j - 960 :]) for j in traitors}, good, traitors)
    assert len(lines) == 34
    assert lines[0].endswith(
        "15 and 944 more wrongly accused agent 0 from between steps 5 and 54; that still stands."
    )
    assert lines[16] == "  summary.json has 80,640 more, of which 80,640 still stand."
    assert lines[17] == "Missed: agent 960, by every good agent."
    assert lines[-1].endswith("991 and 8 more, by those that summary.json lists.")


def test_sim_prints_and_stores_the_same_facts_and_says_nothing_if_all_is_well():
    on_its_plan = sets(
        f"adversaries.0.route={list(map(list, bundled('five').spec.agents[3].route))}"
    )
    output = skyjury("sim", "five", *on_its_plan, "--out", "run").stdout
    summary = json.loads(Path("run/summary.json").read_text())
    [wrong] = summary["wrong_verdicts"]
    assert (wrong["subject"], wrong["verdict"], wrong["standing"]) == (3, "cleared", [0, 1, 2, 4])
    assert (summary["false_verdicts"], summary["missed_traitors"]) == (4, {"3": [0, 1, 2, 4]})
    for step in wrong["from_step"].values():
        assert f"wrongly cleared agent 3 from step {step}; that still stands." in output
    assert "Missed: agent 3, by every good agent." in output
    right = json.loads(skyjury("sim", "five", "--json").stdout)
    assert not {"wrong_verdicts", "missed_traitors"} & right.keys()
