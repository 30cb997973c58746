"""Factored hypotheses, the witness rule and contacts: what lets a team grow."""

import json
import runpy
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

from skyjury.planning.check import check
from skyjury.planning.conditions import Outcome
from support.programs import ROOT, assert_right_verdicts, sets, skyjury, summary_of, verify_trace
from support.scenarios import (
    BAD_RADIO,
    COMPACT,
    FACTORED,
    NOISY_SENSOR,
    UNEQUAL_TEAM,
    WITNESS,
    bundled,
    outages,
    random_team,
    run_scenario,
)
from support.team import Team

verify = runpy.run_path(ROOT / "tools/verify_trace.py")["verify"]
METHODS = [
    ("factored", "sdht", "min"),
    ("factored", "adht", "min"),
    ("factored", "adht", "average"),
    ("factored", "witness", "min"),
    ("joint", "witness", "min"),
]


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize(("hypotheses", "algorithm", "rule"), METHODS)
@pytest.mark.parametrize("seed", range(200, 205))
def test_random_teams_agree_with_the_equations(seed, hypotheses, algorithm, rule):
    team = random_team(seed)
    method = {"hypotheses": hypotheses, "algorithm": algorithm, "rule": rule, "encoding": "exact"}
    scenario = team.with_mission(inference=replace(team.spec.inference, **method))
    summary, records = run_scenario(scenario, full=True)
    _, case_ones = verify(scenario.to_document(), json.loads(msgspec.json.encode(records)))
    assert case_ones == sum(agent.case_one_updates for agent in summary.agents)


@pytest.mark.long
@pytest.mark.parametrize("method", [(FACTORED,), (FACTORED, WITNESS)], ids=str)
def test_real_processes_agree_with_the_equations_and_the_simulator(method):
    overrides = sets(*method, *UNEQUAL_TEAM, *BAD_RADIO, "inference.accept=contacts", "steps=60")
    skyjury("run", "five", *overrides, "--record", "full", "--clock", "lockstep", "--out", "run")
    skyjury("sim", "five", *overrides, "--record", "full", "--out", "sim")
    assert verify_trace("run").startswith("240 updates agree")
    assert skyjury("export", "run").stdout == skyjury("export", "sim").stdout


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(("name", "step"), [("twelve", 55), ("paper-twelve", 113)])
def test_the_factored_witness_rule_settles_when_the_reference_model_does(name, step):
    summary, _ = run_scenario(bundled(name, FACTORED, WITNESS, "steps=130"))
    assert (summary.settled_step, summary.false_verdicts) == (step, 0)


def test_with_a_noisy_sensor_it_takes_under_half_the_steps_of_joint_adht():
    summary, _ = run_scenario(bundled("twelve", FACTORED, WITNESS, *NOISY_SENSOR, "steps=160"))
    assert summary.settled_step < 159 / 2


@pytest.mark.long
def test_a_signed_compact_message_of_twelve_takes_at_most_140_bytes():
    radio = run_scenario(bundled("twelve", FACTORED, WITNESS, COMPACT)).summary.radio
    assert radio.bytes_sent / radio.messages_sent <= 140


def test_a_verdict_survives_a_crash_and_the_evidence_goes_on_from_where_it_was():
    scenario = bundled("five", FACTORED, WITNESS, outages((0, 30, 31)))
    before, after = run_scenario(scenario, full=True).of(0)[29:31]
    assert (before.step, after.step, after.verdicts) == (29, 31, {})
    assert after.log_evidence[7] == before.log_evidence[7] < -100


def test_an_agent_that_accepts_contacts_refuses_a_well_signed_stranger():
    team = Team("inference.accept=contacts", "agents.4.radio_range=0")
    assert team.mission.contacts_of(0) == {1, 2, 3}
    assert team.outcome(team.frames(1, 0) + team.frames(4, 0)) == ([(1, 0)], {"not_a_contact": 1})


@pytest.mark.long
def test_a_hundred_settle_although_four_traitors_lend_each_other_their_keys():
    result = skyjury(
        "sim", "hundred", *sets("adversaries.*.attack=wormhole", "steps=140"), "--json"
    )
    assert_right_verdicts(summary := json.loads(result.stdout), compromised=(11, 18, 81, 88))
    assert summary["settled_step"] <= 130
    assert sum(agent["rejected"]["not_a_contact"] for agent in summary["agents"]) > 0
    assert "warning" not in result.stderr
    (run,) = Path().glob("runs/*")
    skyjury("report", run)
    assert {"spreading.csv", "belief.csv"} <= {path.name for path in run.glob("figures/*")}


@pytest.mark.long
def test_accepting_anyone_the_same_attack_misleads_them_and_the_user_is_warned_first():
    overrides = sets("adversaries.*.attack=wormhole", "inference.accept=anyone", "steps=30")
    result = skyjury("sim", "hundred", *overrides, "--json")
    assert json.loads(result.stdout)["false_verdicts"] > 96
    assert result.stderr.startswith("warning: f = 2, but every agent accepts messages from more")


def test_too_many_traitors_among_one_agents_contacts_get_a_warning():
    assert bundled("hundred").warnings() == []
    (warning,) = bundled("hundred", "inference.f=0").warnings()
    assert "has more adversaries than that among its contacts" in warning


@pytest.mark.long
def test_a_thousand_pass_check():
    assert check(bundled("thousand")).outcome == Outcome.PASS


def test_a_generated_team_past_the_joint_limit_passes_and_its_traitors_are_apart():
    skyjury("generate", "--agents", 30, "--traitors", 3, "--set", "steps=150", "--out", "team.toml")
    assert skyjury("check", "team.toml").stdout.startswith("pass")
    summary = summary_of("sim", "team.toml", "--set", "steps=1")
    assert (len(summary["agents"]), len(summary["compromised"])) == (27, 3)
