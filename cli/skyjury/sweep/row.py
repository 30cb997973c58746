"""One trial, simulated and boiled down to a row."""

from msgspec import Struct

from agentd.basics.errors import SkyjuryError
from radio_emulator.recording.formats import Record
from radio_emulator.recording.yardsticks import Yardsticks
from skyjury.output.sampling import sample_steps
from skyjury.planning.conditions import quick_check
from skyjury.planning.finding import Outcome
from skyjury.simulator import simulate
from skyjury.sweep.code import code_digest
from skyjury.sweep.design import Design, Setting, Trial

_CURVE_POINTS = 80


class Results(Struct, frozen=True, kw_only=True):
    """The columns of `results.csv`, after the seed and the varied keys."""

    name: str
    format: int
    steps: int
    records: int
    settled_step: int | None
    verdict_step: int | None
    false_verdicts: int
    local_settled_step: int | None
    pooled_settled_step: int | None
    case_one_updates: int
    compromised: str
    check: str
    resilient: bool
    messages_sent: int
    bytes_sent: int


class Curves(Struct):
    """Belief in the truth at some of the steps: the good agents' mean, and the pooled belief."""

    steps: list[int] = []
    actual: list[float] = []
    local: list[float] = []
    pooled: list[float] = []


class Row(Struct, frozen=True, kw_only=True):
    seed: int
    setting: Setting
    results: Results
    curves: Curves

    @property
    def trial(self) -> Trial:
        return Trial(self.seed, self.setting)


def run_trial(design: Design, trial: Trial) -> Row:
    if design.code != code_digest():
        raise SkyjuryError(
            "a worker has other code than this sweep began with; give every machine the same "
            "Skyjury and numpy, and change neither while it runs"
        )
    try:
        scenario = design.scenario_of(trial)
    except SkyjuryError as error:
        raise SkyjuryError(f"seed {trial.seed}: {error}") from None
    yardsticks, curves = Yardsticks(scenario), Curves()
    sampled = sample_steps(scenario.steps, _CURVE_POINTS)

    def measure(records: list[Record]) -> None:
        yardsticks.add(records)
        good = [record for record in records if record.agent in scenario.good_agents]
        if good and yardsticks.can_pool and records[0].step in sampled:
            curves.steps.append(records[0].step)
            curves.actual.append(_mean([record.belief_in_truth for record in good]))
            curves.local.append(_mean([record.local_belief_in_truth for record in good]))
            curves.pooled.append(_mean([yardsticks.pooled_belief]))

    summary, finding = simulate(scenario, measure), quick_check(scenario)
    results = Results(
        name=scenario.name,
        format=summary.format,
        steps=summary.steps,
        records=summary.records,
        settled_step=summary.settled_step,
        verdict_step=summary.verdict_step,
        false_verdicts=summary.false_verdicts,
        local_settled_step=yardsticks.local_settled_step,
        pooled_settled_step=yardsticks.pooled_settled_step,
        case_one_updates=sum(agent.case_one_updates for agent in summary.agents),
        compromised=" ".join(map(str, summary.compromised)),
        check=(finding.outcome if finding else Outcome.NOT_PROVEN).value,
        resilient=scenario.is_resilient,
        messages_sent=summary.radio.messages_sent,
        bytes_sent=summary.radio.bytes_sent,
    )
    return Row(seed=trial.seed, setting=trial.setting, results=results, curves=curves)


def _mean(beliefs: list[float | None]) -> float:
    known = [belief for belief in beliefs if belief is not None]
    return round(sum(known) / len(known), 4)
