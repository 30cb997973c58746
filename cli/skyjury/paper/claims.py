"""Each claim of the paper, set against the sweeps.

A claim that one thing beats another is reproduced if the sign test over teams agrees at the 5%
level. A claim that one is never worse is reproduced only if no team is an exception.
"""

from collections.abc import Mapping

from skyjury.output.tables import Table
from skyjury.paper.experiments import HIGH_SIGMA, LOW_SIGMA
from skyjury.sweep.findings import Findings, settled_step, show_difference, show_median
from skyjury.sweep.row import Results
from skyjury.sweep.statistics import CONFIDENCE, Paired, median, or_never, paired

_SOONER, _FEWER = ("sooner", "later"), ("fewer", "more")


def claims(sweeps: Mapping[str, Findings]) -> Table:
    algorithms, rules = sweeps["algorithms"], sweeps["rules"]
    twelves = sweeps["collusion"].results(())
    speed = algorithms.compare(("sdht",), ("adht",))
    case_one = algorithms.compare(("sdht",), ("adht",), lambda r: r.case_one_updates)
    low, high = (rules.compare((s, "min"), (s, "average")) for s in (LOW_SIGMA, HIGH_SIGMA))
    sharing = paired([(or_never(r.local_settled_step), settled_step(r)) for r in twelves])
    alone = sum(r.local_settled_step is not None for r in twelves)
    rows: list[list[object]] = [
        [
            "ADHT settles no later than SDHT.",
            _measured("ADHT", speed, _SOONER),
            judge(speed, lower=True, always=True),
        ],
        [
            "ADHT enters case one more often.",
            _measured("ADHT's count", case_one, _FEWER),
            judge(case_one, lower=False),
        ],
        [
            "The average rule does better under high noise.",
            _measured(f"At sigma {HIGH_SIGMA}, average", high, _SOONER),
            judge(high, lower=True),
        ],
        [
            "The average rule does worse under low noise.",
            _measured(f"At sigma {LOW_SIGMA}, average", low, _SOONER),
            judge(low, lower=False),
        ],
        [
            "Sharing beats local belief alone.",
            f"{_measured('Actual belief', sharing, _SOONER)} Local beliefs settled in {alone}.",
            judge(sharing, lower=True),
        ],
        ["Two colluding liars fail.", *_collusion(twelves)],
    ]
    return Table(
        f"The paper's claims, each on {len(twelves):,} random teams",
        ["claim", "measured", "verdict"],
        rows,
        note="Brackets hold a 95% confidence interval. ∞ is where only one of the two settled.",
    )


def baselines(title: str, findings: Findings) -> Table:
    algorithms = findings.design.axes[1].values
    columns = [[findings.results((liars, a)) for a in algorithms] for liars in ("0", "1")]
    rows: list[list[object]] = [
        [
            algorithm + ("" if arms[0][0].resilient else " (not resilient)"),
            *(cell for arm in arms for cell in _settling([r.settled_step for r in arm])),
        ]
        for algorithm, *arms in zip(algorithms, *columns, strict=True)
    ]
    pooled = ([r.pooled_settled_step for r in arms[0]] for arms in columns)
    rows.append(["pooled (the limit)", *(cell for steps in pooled for cell in _settling(steps))])
    return Table(
        f"{title}: median settling step",
        ["algorithm", "no liar", "never settled", "one fixed liar", "never settled"],
        rows,
    )


def judge(comparison: Paired, *, lower: bool, always: bool = False) -> str:
    """`lower` is the claim's direction: that the second of each pair is below the first."""
    agree, disagree = comparison.lower, comparison.higher
    if not lower:
        agree, disagree = disagree, agree
    if always and not disagree:
        return "reproduced"
    if comparison.p_value > 1 - CONFIDENCE:
        return "not reproduced: no clear difference"
    if disagree > agree:
        return "not reproduced: the reverse holds"
    return "reproduced on the whole, but not for every team" if always else "reproduced"


def _measured(subject: str, comparison: Paired, words: tuple[str, str]) -> str:
    return (
        f"{subject}: {words[0]} in {comparison.lower}, the same in {comparison.equal}, "
        f"{words[1]} in {comparison.higher}. Median difference "
        f"{show_difference(comparison.difference)}; sign test p = {comparison.p_value:.1g}."
    )


def _collusion(results: list[Results]) -> tuple[str, str]:
    settled = sum(r.settled_step is not None for r in results)
    misled = sum(r.false_verdicts > 0 for r in results)
    measured = (
        f"{settled} of {len(results)} teams settled within {results[0].steps} steps, at a median "
        f"of {show_median(median(map(settled_step, results)))}. {misled} held a false verdict."
    )
    if misled:
        return measured, "not reproduced"
    return measured, "reproduced" if settled == len(results) else "nobody misled; not all settled"


def _settling(steps: list[int | None]) -> tuple[str, int]:
    return show_median(median(map(or_never, steps))), steps.count(None)
