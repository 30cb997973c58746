"""What a run leaves behind, field by field. See docs/run-directory.md."""

from msgspec import UNSET, Struct, UnsetType, field

from agentd.cells import Cell, Readings
from agentd.inference.verdicts import Verdict
from agentd.report import Grounds

FORMAT = 1


class Record(Struct, kw_only=True):
    """One agent at one step. JSON writes the logarithm of zero as null."""

    step: int
    agent: int
    position: Cell
    observation: Readings | None
    heard: list[tuple[int, int]]
    belief_in_truth: float
    local_belief_in_truth: float
    verdicts: dict[int, Verdict]
    case_one: int
    suspicion: list[float]
    grounds: dict[int, Grounds] | UnsetType = UNSET
    log_local: list[float | None] | UnsetType = UNSET
    log_actual: list[float | None] | UnsetType = UNSET


class AgentSummary(Struct, kw_only=True):
    id: int
    pid: int | None = None
    belief_in_truth: float = 0.0
    accused: list[int] = field(default_factory=list)
    cleared: list[int] = field(default_factory=list)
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
    settled_step: int | None
    verdict_step: int | None
    false_verdicts: int
    agents: list[AgentSummary]
    radio: RadioSummary


class Manifest(Struct, kw_only=True):
    """Marks a directory as a run's, and gives the format of the files in it."""

    kind: str
    format: int
    skyjury: str
    """The version that wrote it."""
