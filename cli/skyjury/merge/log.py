"""One file's flight log: whose it is, and its entries in order, with the damage left out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from agentd.basics.errors import InputError
from agentd.documents.schema import BadKey, build
from agentd.field.flight_log import Entry, Opening
from agentd.inference.verdicts import Verdict
from agentd.mission.model import Mission
from agentd.mission.spec import MissionSpec
from agentd.report import Grounds
from skyjury.merge.lines import pieces
from skyjury.merge.parsing import Damaged, LaterFormat, decode, vet

Warn = Callable[[str], None]

_MOST_WARNINGS = 5  # of each file


class NoOpening(InputError):
    """The file is no flight log, or nothing in it says whose it is."""


@dataclass(frozen=True)
class Log:
    path: Path
    agent: int
    start_ns: int
    sortie: str
    mission: Mission

    @classmethod
    def open(cls, path: Path) -> "Log":
        opening = _first_opening(path)
        try:
            mission = Mission(build(MissionSpec, opening.mission))
        except BadKey as error:
            raise InputError(f"{path}: in its mission, {error}; or leave this log out") from None
        if opening.agent not in mission.index:
            raise InputError(f"{path}: its mission has no agent {opening.agent}; leave it out")
        if not 0 <= opening.start_ns < 2**63:
            raise InputError(f"{path}: its `start_ns` is not a time; leave it out")
        return cls(path, opening.agent, opening.start_ns, opening.sortie, mission)

    def is_opened_by(self, line: Opening) -> bool:
        return (line.agent, line.start_ns, line.sortie) == (self.agent, self.start_ns, self.sortie)


class Logged(NamedTuple):
    line: int
    entry: Entry
    in_doubt: bool = False
    """Whether a change of verdict may have been lost just before it."""


class Reader:
    """One pass over a log. The counts are whole once `entries` has ended."""

    def __init__(self, log: Log, warn: Warn = lambda _: None) -> None:
        self.log, self._warn = log, warn
        self.damaged_lines = self._openings = self._repeats = 0
        self._last_step = -1

    @property
    def restarts(self) -> int:
        return max(0, self._openings - 1)

    def entries(self) -> Iterator[Logged]:
        """In order of step. Of a step that was closed twice, the first."""
        verdicts: dict[int, Verdict] = {}
        grounds: dict[int, Grounds] = {}
        in_doubt = False
        for line, entry, _ in self._without_leaps():
            # What a repeated step changed still holds at the next new one.
            verdicts, grounds = verdicts | entry.verdicts, grounds | entry.grounds
            in_doubt |= entry.step != self._last_step + 1
            if entry.step <= self._last_step:
                self._repeats += 1
                continue
            entry.verdicts, entry.grounds, self._last_step = verdicts, grounds, entry.step
            yield Logged(line, entry, in_doubt)
            verdicts, grounds, in_doubt = {}, {}, False
        self._sum_up()

    def _without_leaps(self) -> Iterator[Logged]:
        """One wrong digit in a step would otherwise hide every step up to it."""
        held, held_since = None, 0
        for logged in self._sound():
            if held:
                step, restarted = held.entry.step, self._openings > held_since
                if not restarted and self._last_step < logged.entry.step < step:
                    self._skip(held.line, f"step {step:,} is out of order")
                else:
                    yield held
            held, held_since = logged, self._openings
        if held:
            yield held

    def _sound(self) -> Iterator[Logged]:
        foreign = False
        for number, text in pieces(self.log.path):
            try:
                if isinstance(line := decode(text), Opening):
                    foreign = not self.log.is_opened_by(line)
                    self._openings += not foreign
                if foreign:
                    raise Damaged("it is another vehicle's or sortie's, and needs its own file")
                if isinstance(line, Entry):
                    vet(line, self.log.mission)
                    self._openings = max(1, self._openings)  # the first may be damaged
                    yield Logged(number, line)
            except Damaged as damage:
                foreign |= isinstance(damage, LaterFormat)
                self._skip(number, str(damage))

    def _skip(self, line: int, cause: str) -> None:
        self.damaged_lines += 1
        if self.damaged_lines <= _MOST_WARNINGS:
            self._warn(f"{self.log.path}: line {line:,} is damaged, and left out: {cause}")

    def _sum_up(self) -> None:
        if self.damaged_lines > _MOST_WARNINGS:
            self._warn(f"{self.log.path}: in all, {self.damaged_lines:,} lines are left out")
        if self._repeats:
            self._warn(
                f"{self.log.path}: {self._repeats:,} of its entries go back to an earlier step, as "
                "after a clock was set back; the first entry of each step is kept"
            )


def _first_opening(path: Path) -> Opening:
    """If the very first is damaged, that of a restart will do."""
    cause, has_steps = "it is empty", False
    for n, piece in enumerate(pieces(path)):
        try:
            if isinstance(line := decode(piece.text), Opening):
                return line
            cause, has_steps = cause if n else "it begins with a step", True
        except LaterFormat as error:
            raise InputError(f"{path}: {error}; upgrade it, or leave this log out") from None
        except Damaged as damage:
            cause = cause if n else f"line {piece.line:,}: {damage}"
    if has_steps:
        raise NoOpening(
            f"{path} has lost its opening line ({cause}); put before it the first line of another "
            "vehicle's log, with `agent` changed"
        )
    raise NoOpening(f"{path} is not a flight log ({cause}); name a vehicle's flight-*.jsonl")
