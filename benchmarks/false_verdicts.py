"""Measure the rate of false verdicts, both when the assumptions hold and when one is broken.

    python benchmarks/false_verdicts.py [SEEDS]

The team is `five` with every link up and a weak sensor, so that beliefs wander and lies spread.
"""

import sys
from typing import get_args

import numpy as np

import skyjury
from agentd.common.defaults import Attack

TEAM = {
    "steps": 40,
    "radio.range": 9,
    "sensor.miss": 0.3,
    "sensor.clutter": 0.2,
    "sensor.sigma": 1.5,
}
METHODS = {
    "joint ADHT": {},
    "factored witness": {"inference.hypotheses": "factored", "inference.algorithm": "witness"},
    "open witness": {"inference.hypotheses": "open", "inference.algorithm": "witness"},
}
RATES = 0.2, 0.01
TRIAL_SEEDS = 10


def seeded_scenarios(changes, seeds):
    team = skyjury.load("five", TEAM | changes)
    return (skyjury.load(team, {"seed": seed}) for seed in range(seeds))


def harm(changes):
    """Return the mean logarithm of each good agent's lowest belief in any true hypothesis."""
    lows = []
    for scenario in seeded_scenarios(changes, TRIAL_SEEDS):
        result = skyjury.simulate(scenario, full=True)
        beliefs = result.log_actual.reshape(len(result.steps), len(result.agents), -1)
        beliefs = beliefs[:, result.good]
        truth = scenario.mission.problem.indices(scenario.truth_at(0))
        lows.append(beliefs[:, :, truth].min(axis=(0, 2)).mean())
    return np.mean(lows)


def false_verdict_shares(changes, seeds):
    """Return a table cell for each rate, with the share of runs that have any false verdict."""
    counts = (
        sum(
            skyjury.simulate(scenario, every=100).summary.false_verdicts > 0
            for scenario in seeded_scenarios(
                changes | {"inference.false_verdict_rate": rate}, seeds
            )
        )
        for rate in RATES
    )
    return " | ".join(f"{count / seeds:.1%}" for count in counts)


def broken_assumptions(attack):
    pair = [{"agent": agent, "attack": attack} for agent in (1, 3)]
    framing = [{"agent": agent, "attack": "fixed", "accuse": [0]} for agent in (1, 3)]
    return {
        "The true `miss` is 0.5": {"sensor.true_miss": 0.5},
        "The true `sigma` is 3": {"sensor.true_sigma": 3},
        "The true `miss` is 0.9": {"sensor.true_miss": 0.9},
        "Told `miss = 0`, and it is 0.02": {"sensor.miss": 0, "sensor.true_miss": 0.02},
        "*f* + 1 liars": {"adversaries": pair},
        "*f* + 1 liars that frame agent 0": {"adversaries": framing},
    }


def main(seeds):
    print(f"| method | attack | case | seeds | rate {RATES[0]} | rate {RATES[1]} |")
    print("|---|---|---|---|---|---|")
    for name, method in METHODS.items():
        harms = {a: harm(method | {"adversaries.0.attack": a}) for a in get_args(Attack)}
        print({attack: round(float(log), 3) for attack, log in harms.items()}, file=sys.stderr)
        # If several attacks do the same harm, `oppose` is chosen.
        worst = min(harms, key=lambda attack: (harms[attack], attack != "oppose"))
        for case, changes in ({"The assumptions hold": {}} | broken_assumptions(worst)).items():
            count = seeds // 10 if changes else seeds
            shares = false_verdict_shares(method | {"adversaries.0.attack": worst} | changes, count)
            print(f"| {name} | `{worst}` | {case} | {count:,} | {shares} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
