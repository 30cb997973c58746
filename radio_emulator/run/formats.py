"""What stands for the scenario in a merged run: a real sortie has no seed and no script."""

from collections.abc import Callable
from functools import cached_property
from typing import Annotated

from msgspec import UNSET, DecodeError, Meta, Struct, UnsetType, field, json
from msgspec.structs import asdict

from agentd.agent.report import FlightStatus, Grounds
from agentd.common.geometry import Cell, Observation, Position
from agentd.inference.verdicts import Verdict
from agentd.mission.model import Mission
from agentd.mission.spec import MissionSpec

# MERGED:
# What a run leaves behind, field by field. See docs/reference/files.md.

FORMAT = 1
MERGED_FORMAT = 2
"""Of a run merged from flight logs. A reader of format 1 would take it that nobody had turned."""
THINNED_FORMAT = 3
"""A reader of format 1 would take it that an agent with no record of a step was dead."""

UNDECODABLE = DecodeError, UnicodeError, RecursionError
"""What msgspec raises for a damaged file. It recurses to skip a key that it does not know."""


def to_json(value: Struct) -> bytes:
    return json.format(json.encode(value)) + b"\n"


class Record(Struct, kw_only=True):
    """One agent at one step. JSON writes the logarithm of zero as null.

    A real vehicle can lack a position. Merged runs and open hypotheses lack a belief in the truth.
    """

    step: int
    agent: int
    position: Cell | None
    observation: Observation | None
    heard: list[tuple[int, int]]
    belief_in_truth: float | None
    local_belief_in_truth: float | None
    verdicts: dict[int, Verdict]
    case_one: int
    suspicion: list[float]
    grounds: dict[int, Grounds] | UnsetType = UNSET
    position_metres: Position | UnsetType | None = UNSET
    flight_status: dict[int, FlightStatus] | UnsetType = UNSET
    """The statuses that have changed. These two fields are for missions with flights."""
    log_local: list[float | None] | UnsetType = UNSET
    log_actual: list[float | None] | UnsetType = UNSET
    log_evidence: list[float | None] | UnsetType = UNSET


StepSink = Callable[[list[Record]], None]
"""Takes the records of each step in turn, in order of id."""


class LiveRecord(Struct):
    """The part of a record that is shown while the run goes."""

    step: int
    agent: int
    belief_in_truth: float | None
    suspicion: list[float]
    verdicts: dict[int, Verdict]

    @classmethod
    def of(cls, record: Record) -> "LiveRecord":
        return cls(*(getattr(record, name) for name in cls.__struct_fields__))


class AgentSummary(Struct, kw_only=True):
    id: int
    pid: int | None = None
    belief_in_truth: float | None = 0.0
    accused: list[int] = field(default_factory=list)
    cleared: list[int] = field(default_factory=list)
    confirmed: list[str] | UnsetType = UNSET
    ruled_out: list[str] | UnsetType = UNSET
    flight_status: dict[int, FlightStatus] | UnsetType = UNSET
    reasons: dict[int, str] | UnsetType = UNSET
    """Why it accuses each vehicle on a flight that it does."""
    case_one_updates: int = 0
    late_steps: int = 0
    restarts: int = 0
    missed_readings: int = 0
    impossible_readings: int = 0
    collapsed_beliefs: int = 0
    rejected: dict[str, int]


class RadioSummary(Struct, kw_only=True):
    messages_sent: int
    bytes_sent: int
    offered: int
    delivered: int
    dropped: dict[str, int]
    duplicated: int
    corrupted: int
    late_frames: int


class Summary(Struct, kw_only=True):
    format: int = FORMAT
    steps: int
    records: int
    compromised: list[int]
    truth: str | UnsetType = UNSET
    settled_step: int | None
    verdict_step: int | None
    false_verdicts: int
    agents: list[AgentSummary]
    radio: RadioSummary


class LoggedRadio(Struct, kw_only=True):
    """What the logs say was sent. Nobody keeps the accounts of real air."""

    messages_sent: int = 0
    bytes_sent: int = 0
    offered: None = None
    delivered: None = None
    dropped: None = None
    duplicated: None = None
    corrupted: None = None
    late_frames: None = None


class LogSummary(Struct, kw_only=True):
    """How much of the sortie one vehicle's log covers."""

    agent: int
    first_step: int
    last_step: int
    records: int = 0
    damaged_lines: int = 0
    signed: bool = False
    verified: bool = False
    """Whether it is signed by its agent's key in a roster that the operator gave."""


class MergedSummary(Struct, kw_only=True):
    """As `Summary`, with None for what nobody knows."""

    format: int = MERGED_FORMAT
    steps: int
    records: int
    compromised: list[int] | None
    truth: str | UnsetType = UNSET
    settled_step: int | None
    verdict_step: int | None
    false_verdicts: int | None
    agents: list[AgentSummary]
    radio: LoggedRadio
    logs: list[LogSummary]


class Provenance(Struct, kw_only=True):
    """Which sortie a merged run is of, and what was known of it."""

    start: str
    logged: list[int]
    verified: list[int] = field(default_factory=list)
    """The agents whose logs are signed by their keys in a roster that the operator gave."""
    compromised: list[int] | None
    truth: str | UnsetType = UNSET
    """The true one of named hypotheses."""

    @property
    def unverified(self) -> list[int]:
        """The agents whose logs someone else could have written."""
        return sorted(set(self.logged) - set(self.verified))


class Thinning(Struct, kw_only=True):
    every: Annotated[int, Meta(ge=2)]
    records: int | None = None
    """How many the trace holds, once the run has finished. The summary counts all that it made."""


class Manifest(Struct, kw_only=True):
    """Marks a directory as a run's, and gives the format of the files in it."""

    kind: str
    format: int
    skyjury: str
    """The version that wrote it."""
    flight: Provenance | UnsetType = UNSET
    thinned: Thinning | UnsetType = UNSET

    @property
    def every(self) -> int:
        return self.thinned.every if self.thinned else 1


# MERGED:
# What stands for the scenario in a merged run: a real sortie has no seed and no script.


class Flight(MissionSpec, frozen=True, kw_only=True, dict=True):
    provenance: Provenance

    @classmethod
    def of(cls, spec: MissionSpec, provenance: Provenance) -> "Flight":
        return cls(**asdict(spec), provenance=provenance)

    @cached_property
    def mission(self) -> Mission:
        public = {name: getattr(self, name) for name in MissionSpec.__struct_fields__}
        return Mission(MissionSpec(**public))

    @property
    def name(self) -> str:
        return f"sortie of {self.provenance.start}"

    @property
    def has_truth(self) -> bool:
        return (
            bool(self.provenance.truth) if self.problem else self.provenance.compromised is not None
        )

    def truth_at(self, step: int) -> set[int]:
        if self.problem is None:
            return self.compromised_at(step)
        return {
            n for n, name in enumerate(self.problem.hypotheses) if name == self.provenance.truth
        }

    def compromised_at(self, step: int) -> set[int]:
        """Those known to be. Nobody knows when they turned, so they count from the start."""
        return set(self.provenance.compromised or ())

    @cached_property
    def good_agents(self) -> list[int]:
        """Those that have left a log, and are not known to be compromised."""
        return sorted(set(self.provenance.logged) - self.compromised_at(self.steps))

    @property
    def unlogged(self) -> list[int]:
        return [agent for agent in self.mission.ids if agent not in self.provenance.logged]

    def warnings(self) -> list[str]:
        warnings, f = [], self.inference.f
        compromised = len(self.compromised_at(self.steps))
        if compromised > f and self.inference.accept == "anyone":
            warnings.append(
                f"f = {f}, but more agents than that were compromised ({compromised}), so good "
                "agents may have been misled"
            )
        if not self.good_agents:
            warnings.append("no good agent has left a log, so there are no beliefs to judge")
        return warnings
