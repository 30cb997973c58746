"""These tests run the first seeds of `skyjury faults`, and its command line."""

import itertools
from collections import Counter
from typing import get_args

import pytest

from agentd.common.defaults import Attack
from agentd.inference.rules import RULES
from agentd.protocol.messages import Encoding
from skyjury.faults.cases import Kind
from skyjury.faults.coverage import NEEDS_PEERS, PASSES
from skyjury.faults.injectors import Damage
from skyjury.faults.invariants import Invariant, SafetyChecker
from skyjury.faults.run import run_seed
from support.programs import skyjury

QUICK_SEEDS = range(60)


def test_the_first_seeds_have_no_violation_and_cover_every_fault():
    results = [run_seed(seed) for seed in QUICK_SEEDS]
    assert [result for result in results if result.violations] == []
    covered = sum((result.covered for result in results), Counter())
    expected = {
        "traitors": [*get_args(Attack), "turning late", "beyond f"],
        "method": [*map(" ".join, itertools.product(["sdht", "adht"], RULES)), "witness min"],
        "hypotheses": ["joint", "factored", "open", "named"],
        "flights": ["with a sensor", "with radios alone"],
        "orders": ["excuse", "reinstate", "retask", "revoke", "handed to one"],
        "teams": list(Kind),
        "grid readings": [
            "exact",
            "exact and mostly missed",
            "from outside with strays and dropouts",
        ],
        "ranging sensors": ["range", "range-bearing", "gaussian", "none"],
        "ranging vehicles": ["on a flight", "with no mission"],
        "ranging claims": ["paced", "in every step"],
        "false positions": [
            "spoofed by a jump",
            "spoofed by a drift",
            "claimed by a traitor",
            "suspected by the vehicle itself",
        ],
        "convictions": ["neither route fits", "invalid belief", "signed twice", "adopted"],
        "accept": ["anyone", "contacts"],
        "links": ["by range", "by schedule"],
        "encoding": get_args(Encoding),
        "messages": ["whole", "in fragments"],
        "state at a start": list(Damage),
        "crashes": ["good", "traitor", "restarted at once"],
        "frames": ["lost", "duplicated", "corrupted"],
    }
    assert [
        (h, name) for h, names in expected.items() for name in names if not covered[h, name]
    ] == []
    must_converge = [
        r
        for r in results
        if r.covered[PASSES]
        and r.covered["teams", Kind.ROUTES]
        and not r.covered["hypotheses", "open"]
    ]
    assert must_converge == [result for result in results if result.steps_to_converge is not None]
    assert covered[PASSES] > len(results) / 2
    assert covered[NEEDS_PEERS] > len(results) / 4


def test_the_safety_floor_counts_the_local_belief_that_a_reinstatement_leaves(monkeypatch):
    """Under joint hypotheses, that can be lower than any which is reported."""
    assert run_seed(992).violations == {}
    monkeypatch.setattr(SafetyChecker, "note_local_belief", lambda *_: None)
    assert Invariant.SAFETY in run_seed(992).violations


def test_proof_against_one_traitor_does_not_keep_an_agent_from_accusing_another():
    """An agent that holds the proof can know of the second traitor only from its peers."""
    result = run_seed(29704)
    assert result.violations == {}
    assert result.covered["convictions", "signed twice"]
    assert result.covered["hypotheses", "joint"]
    assert result.steps_to_converge is not None


def test_a_seed_gives_the_same_run_with_new_keys():
    for seed in range(3):
        first, second = run_seed(seed), run_seed(seed)
        assert (first.step, first.steps_to_converge) == (second.step, second.steps_to_converge)
        for feature in [("frames", "delivered"), ("updates", "in case one")]:
            assert first.covered[feature] == second.covered[feature]


def test_workers_run_the_seeds_asked_for():
    steps = sum(run_seed(seed).step for seed in (2, 3, 4))
    result = skyjury("faults", "--first", "2", "--seeds", "3", "--workers", "2")
    assert result.stderr == ""
    assert result.stdout.startswith(f"No violation in seeds 2 to 4: {steps} steps")


@pytest.mark.parametrize("arguments", ["--seeds 0", "--seed -1", "--seed 1 --first 0"])
def test_bad_options_are_refused_in_a_sentence(arguments):
    assert "--seed" in skyjury("faults", *arguments.split(), status=2).stderr.splitlines()[-1]
