"""What a run leaves behind, field by field. See docs/reference/files.md."""

from collections.abc import Callable
from typing import Annotated

from msgspec import UNSET, DecodeError, Meta, Struct, UnsetType, field, json

from agentd.agent.report import FlightStatus, Grounds
from agentd.common.geometry import Cell, Position
from agentd.inference.verdicts import Verdict
from agentd.mission.sensors import Observation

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
    provenance: Provenance | UnsetType = field(default=UNSET, name="flight")
    thinned: Thinning | UnsetType = UNSET

    @property
    def is_merged(self) -> bool:
        """Whether the run was merged from flight logs."""
        return self.provenance is not UNSET

    @property
    def is_thinned(self) -> bool:
        return self.thinned is not UNSET

    @property
    def every(self) -> int:
        return self.thinned.every if self.thinned else 1
