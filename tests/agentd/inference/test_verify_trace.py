"""The simulator against tools/verify_trace.py, an independent version of the equations."""

import json
import runpy

import msgspec
import pytest

from support.programs import ROOT, sets, skyjury, summary_of, verify_trace
from support.scenarios import BAD_RADIO, METHODS, UNEQUAL_TEAM, random_team, run_scenario

verify = runpy.run_path(ROOT / "tools/verify_trace.py")["verify"]


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("team", [(), (*UNEQUAL_TEAM, *BAD_RADIO)], ids=["five", "unequal"])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_update_of_a_simulation_agrees_with_the_equations(method, team):
    summary = summary_of("sim", "five", "--record", "full", "--out", "run", *sets(*method, *team))
    case_ones = sum(agent["case_one_updates"] for agent in summary["agents"])
    assert (
        verify_trace("run") == f"400 updates agree with the equations ({case_ones} in case one)\n"
    )


@pytest.mark.sampled(every=5)
@pytest.mark.parametrize("seed", range(100, 120))
def test_random_teams_agree_with_the_equations(seed):
    scenario = random_team(seed)
    summary, records = run_scenario(scenario, full=True)
    _, case_ones = verify(scenario.to_document(), json.loads(msgspec.json.encode(records)))
    assert case_ones == sum(agent.case_one_updates for agent in summary.agents)


def test_the_verifier_notices_a_wrong_belief():
    skyjury("sim", "five", "--record", "full", "--out", "run", "--set", "steps=3")
    records = [json.loads(line) for line in skyjury("export", "run").stdout.splitlines()]
    records[-1]["log_actual"][0b11101] -= 0.001
    assert "mismatch: agent 4, step 3" in verify_trace("run", "\n".join(map(json.dumps, records)))
