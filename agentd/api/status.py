"""What a daemon's API says, field by field. See docs/reference/http.md."""

from typing import Literal

from msgspec import Struct

from agentd.basics.cells import Cell
from agentd.inference.verdicts import Verdict
from agentd.report import Grounds

Phase = Literal["waiting", "flying", "finished"]
Difference = Literal["mission", "roster", "start"]


class Check(Struct, frozen=True):
    go: bool
    detail: str


class Peer(Struct, frozen=True, kw_only=True):
    """As its beacons show it."""

    id: int
    seconds_ago: float
    clock_error_seconds: float
    """Its clock less ours. Time on the way makes it seem behind."""
    differs_in: Difference | None


class Condition(Struct, frozen=True, kw_only=True):
    """What only the flight knows: the testbed's, or the field's."""

    checks: dict[str, Check]
    warnings: list[str] = []
    peers: list[Peer] = []
    position: Cell | None = None
    time: float | None = None
    """Unix seconds, on the clock that the steps follow."""


class Status(Condition, frozen=True, kw_only=True):
    format: int = 1
    skyjury: str
    agent: int
    team: list[int]
    mission: str
    roster: str
    start: str | None
    phase: Phase
    step: int
    steps: int
    step_seconds: float
    ready: bool
    accused: list[int]
    excused: list[int] = []


class Finding(Struct, frozen=True, kw_only=True, omit_defaults=True):
    subject: int
    hypothesis: str | None = None
    """The subject's name, if it is a hypothesis."""
    verdict: Verdict
    grounds: Grounds | None


class Suspicion(Struct, frozen=True, kw_only=True):
    """The probability that the subject is compromised or, if it is a hypothesis, true."""

    subject: int
    actual: float
    local: float
