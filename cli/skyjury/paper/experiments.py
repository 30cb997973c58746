"""What is run. The paper gives no sigma for its low and high noise, so those two are ours."""

from typing import NamedTuple

LOW_SIGMA, HIGH_SIGMA = "0.5", "5"

_FRAMING_AGENT_1 = "adversaries.0.attack=fixed", "adversaries.0.accuse=[1]"
_BASELINES = "liars=0,1", "inference.algorithm=adht,local,linear,loglinear"

RUNS = {
    "sdht": ("paper-five", "inference.algorithm=sdht"),
    "adht": ("paper-five",),
    **{
        f"{rule}-{noise}": (
            "paper-five",
            *_FRAMING_AGENT_1,
            f"inference.rule={rule}",
            f"sensor.sigma={sigma}",
        )
        for noise, sigma in (("low", LOW_SIGMA), ("high", HIGH_SIGMA))
        for rule in ("min", "average")
    },
    "twelve": ("paper-twelve",),
}
"""The paper's own cases: a bundled scenario, and its overrides."""


class Experiment(NamedTuple):
    """A sweep over random teams. They are drawn to pass `check` under the stricter arm."""

    title: str
    scenario: str
    overrides: tuple[str, ...]
    vary: tuple[str, ...]


SWEEPS = {
    "algorithms": Experiment(
        "SDHT against ADHT, on random teams of five",
        "five",
        ("inference.algorithm=sdht", "steps=400"),
        ("inference.algorithm=sdht,adht",),
    ),
    # The average rule needs five sources, so five agents must read themselves, as paper-five's do.
    "rules": Experiment(
        "The minimum against the average rule, on random teams of five",
        "paper-five",
        ("inference.rule=average", "adversaries.0.attack=fixed", "steps=200"),
        (f"sensor.sigma={LOW_SIGMA},{HIGH_SIGMA}", "inference.rule=min,average"),
    ),
    "collusion": Experiment(
        "Two colluding liars, in random teams of twelve",
        "twelve",
        ("steps=500",),
        (),
    ),
    "baselines": Experiment(
        "The baselines, with the paper's equations",
        "five",
        ("adversaries.0.attack=fixed", "steps=200"),
        _BASELINES,
    ),
    "baselines-self": Experiment(
        "The baselines, where agents read themselves too",
        "five",
        ("adversaries.0.attack=fixed", "steps=200", "sensor.observe_self=true"),
        _BASELINES,
    ),
}
