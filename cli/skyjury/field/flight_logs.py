"""One pass over a flight log: its entries in order, without what is damaged or forged."""

import io
import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TextIO

import msgspec
from nacl.signing import VerifyKey

from agentd.agent.flight_log import (
    FORMAT,
    OPENING_KIND,
    UNSIGNED_FORMAT,
    Entry,
    Opening,
    is_signed_by,
)
from agentd.agent.report import Grounds
from agentd.common.documents import MAX_RUN_SCENARIO_BYTES
from agentd.common.errors import InputError, explain
from agentd.common.schema import build
from agentd.inference.verdicts import Verdict
from agentd.mission.model import Mission
from agentd.mission.sensors import sightings
from agentd.mission.spec import MissionSpec
from agentd.protocol.frames import Reason, Roster, Sortie

# MERGED:
# The lines of a log that may have lost power, been saved by an editor, or be hostile.

# An opening holds the whole mission with its defaults written out, as a run's scenario does.
_LONGEST_LINE = MAX_RUN_SCENARIO_BYTES
_BLANK = "\0\x1a\ufeff \t\n"  # a filesystem pads with NUL what it had no time to write
_STARTS = '{"kind":"step"', f'{{"kind":"{OPENING_KIND}"'


class Piece(NamedTuple):
    line: int
    text: str
    """What should be one JSON object."""


def pieces(path: Path) -> Iterator[Piece]:
    """One for each line that is not blank, and two where a restart has continued a torn line."""
    try:
        with path.open("rb") as file:
            head = file.peek()[:4]  # four NULs are padding, and no part of a wide character
            encoding = json.detect_encoding(head) if any(head) else "utf-8"
            with io.TextIOWrapper(file, encoding, errors="replace") as text:
                for number, line in enumerate(_lines(text), start=1):
                    cut = max(0, *map(line.rfind, _STARTS))
                    parts = (part.strip(_BLANK) for part in (line[:cut], line[cut:]))
                    yield from (Piece(number, part) for part in parts if part)
    except OSError as error:
        raise InputError(f"cannot read {explain(error)}") from None
    except UnicodeError:
        raise InputError(f"{path}: this is not a text file") from None


def _lines(text: TextIO) -> Iterator[str]:
    """Of one that is too long only the end is kept, which is where a restart would have written."""
    while line := text.readline(_LONGEST_LINE):
        more = line
        while len(more) == _LONGEST_LINE and not more.endswith("\n"):
            more = text.readline(_LONGEST_LINE)
            line = (line + more)[-_LONGEST_LINE:]
        yield line


# MERGED:
# One line of a flight log, decoded and checked against the mission.

_LONGEST_ENTRY = 2**20  # decoded, a line takes many times its length
_FARTHEST = 2**31  # a real vehicle may stray off the grid, but not so far
_ROUNDING = 1e-6
_REASONS = {reason.value for reason in Reason}


class Damaged(Exception):
    """Says what is wrong with a line."""


class LaterFormat(Damaged):
    def __init__(self, number: int) -> None:
        super().__init__(f"it is in format {number}, and this Skyjury reads formats up to {FORMAT}")


class _Header(msgspec.Struct):
    """What every format begins with."""

    kind: str
    format: int = FORMAT


_HEADER = msgspec.json.Decoder(_Header, strict=False)
_LINE = msgspec.json.Decoder(Opening | Entry, strict=False)


def decode(text: str) -> Opening | Entry:
    try:
        header = _HEADER.decode(text)
        if header.kind == OPENING_KIND and header.format > FORMAT:
            raise LaterFormat(header.format)
        if header.kind != OPENING_KIND and len(text) > _LONGEST_ENTRY:
            raise Damaged("it is longer than the limit of 1 MB")
        line: Opening | Entry = _LINE.decode(text)
    except (msgspec.DecodeError, RecursionError) as error:
        raise Damaged(str(error)[:200]) from None
    return line


def vet(entry: Entry, mission: Mission) -> None:
    """Raises Damaged for what no daemon on this mission would write."""
    _vet_names(entry, mission)
    _vet_beliefs(entry, mission)
    cells = (entry.position, *sightings(entry.observation).values())
    if any(abs(coordinate) > _FARTHEST for cell in cells for coordinate in cell or ()):
        raise Damaged("it has a cell that is far off the grid")
    if entry.step > mission.spec.steps:
        raise Damaged(f"step {entry.step:,} is past the mission's last, {mission.spec.steps:,}")
    if not all(0 <= grounds.step <= mission.spec.steps for grounds in entry.grounds.values()):
        raise Damaged("it has a verdict from a step that the mission lacks")
    # A later release may know more reasons, and a hostile log could name them without end.
    if unknown := entry.rejected.keys() - _REASONS:
        entry.rejected["unknown"] = min(2**36, sum(map(entry.rejected.pop, unknown)))


def _vet_names(entry: Entry, mission: Mission) -> None:
    named = set(sightings(entry.observation))
    named.update(() if mission.spec.problem else (*entry.verdicts, *entry.grounds))
    named.update(sender for sender, _ in entry.heard)
    named.update(peer for grounds in entry.grounds.values() for peer in grounds.peers)
    if strangers := named - mission.index.keys():
        raise Damaged(f"it names agent {min(strangers)}, which the mission lacks")
    if not mission.has_subjects(entry.verdicts, entry.grounds):
        raise Damaged("it has a verdict that this mission cannot give")
    if not entry.flight_status.keys() <= mission.corridors.keys():
        raise Damaged("it has the flight status of an agent that is on no flight")
    if mission.problem.observation_error(entry.observation or {}):
        raise Damaged("it has an observation that this mission cannot give")


def _vet_beliefs(entry: Entry, mission: Mission) -> None:
    if not len(entry.suspicion) == len(entry.local_suspicion) == len(mission.subjects):
        kind = "hypotheses" if mission.spec.problem else "agents"
        raise Damaged(f"its suspicions are not of {len(mission.subjects)} {kind}")
    listed = dict(entry.likeliest)
    if (
        len(listed) < len(entry.likeliest)
        or max(listed, default=0) >= mission.hypotheses.shape[1]
        or sum(listed.values()) > 1 + _ROUNDING
    ):
        raise Damaged("`likeliest` is not part of a belief")


# MERGED:
# One file's flight log: whose it says it is, of which sortie, and whether that is signed.


@dataclass(frozen=True)
class Log:
    path: Path
    agent: int
    start_ns: int
    sortie: str
    mission: Mission
    roster: Roster | None
    """The roster under which it is signed, as the log itself gives it. Format 1 has none."""
    continues: str | None = None

    @classmethod
    def open(cls, path: Path) -> "Log":
        """Raises InputError for a file that has no opening, or one that cannot be used."""
        opening, roster = _first_opening(path)
        try:
            mission = Mission(build(MissionSpec, opening.mission))
        except InputError as error:
            raise InputError(f"{path}: in its mission, {error}") from None
        if opening.agent not in mission.index:
            raise InputError(f"{path}: its mission has no agent {opening.agent}")
        if not 0 <= opening.start_ns < 2**63:
            raise InputError(f"{path}: its `start_ns` is not a time")
        if roster and (
            roster.agents.keys() != mission.index.keys()
            or Sortie(mission.digest, roster, opening.start_ns).digest.hex() != opening.sortie
        ):
            raise InputError(f"{path}: its mission and roster are not those of its sortie")
        start_ns, continues = opening.start_ns, opening.continues if roster else None
        return cls(path, opening.agent, start_ns, opening.sortie, mission, roster, continues)

    @property
    def key(self) -> VerifyKey | None:
        return self.roster.agents[self.agent] if self.roster else None

    def is_opened_by(self, line: Opening) -> bool:
        theirs = line.format <= UNSIGNED_FORMAT, line.agent, line.start_ns, line.sortie
        return theirs == (not self.key, self.agent, self.start_ns, self.sortie)

    def has_signed(self, text: str) -> bool:
        key = self.key
        return key is not None and is_signed_by(text.encode(), key, bytes.fromhex(self.sortie))

    def of_same_sortie(self, path: Path) -> "Log | None":
        """Return the log in a file that has lost its opening, if a teammate has signed a line."""
        with suppress(InputError):
            for piece in pieces(path):
                with suppress(Damaged):
                    agent = decode(piece.text).agent
                    if agent is not None and agent in self.mission.index:
                        log = replace(self, path=path, agent=agent, continues=None)
                        if log.has_signed(piece.text):
                            return log
        return None


def _first_opening(path: Path) -> tuple[Opening, Roster | None]:
    """Return the first opening that is sound. If the very first is not, a restart's will do."""
    cause, is_a_log, remedy = "it is empty", False, ""
    for n, piece in enumerate(pieces(path)):
        try:
            line, is_a_log = decode(piece.text), True
            if isinstance(line, Opening):
                return line, _signers(line, piece.text)
            cause = cause if n else "it begins with a step"
            if line.agent is None:
                remedy = "put before it the first line of another's log, with `agent` changed"
        except LaterFormat as error:
            raise InputError(f"{path}: {error}; upgrade it") from None
        except Damaged as damage:
            cause = cause if n else f"line {piece.line:,}: {damage}"
    if not is_a_log:
        raise InputError(f"{path} is not a flight log ({cause}); name a vehicle's flight-*.jsonl")
    remedy = remedy or "if it is a teammate's, merge it together with another log of its sortie"
    raise InputError(f"{path} has lost its opening line ({cause}); {remedy}")


def _signers(opening: Opening, text: str) -> Roster | None:
    """Return the roster in an opening, once its agent's key in that roster has been checked."""
    if opening.format <= UNSIGNED_FORMAT and not opening.roster:
        return None
    try:
        agents = {agent: VerifyKey(bytes.fromhex(key)) for agent, key in opening.roster.items()}
        operator = VerifyKey(bytes.fromhex(opening.operator_key)) if opening.operator_key else None
        if is_signed_by(text.encode(), agents[opening.agent], bytes.fromhex(opening.sortie)):
            return Roster(agents, operator)
    except (ValueError, KeyError):
        raise Damaged("its roster or its sortie cannot be read") from None
    raise Damaged(f"it is not signed by agent {opening.agent}")


# MERGED:
# One pass over a flight log: its entries in order, without what is damaged or forged.

Warn = Callable[[str], None]

_MOST_WARNINGS = 5  # of each file


class Logged(NamedTuple):
    line: int
    entry: Entry
    in_doubt: bool = False
    """Whether a change of verdict may have been lost just before it."""


class Reader:
    """The counts are whole once `entries` has ended."""

    def __init__(self, log: Log, warn: Warn = lambda _: None) -> None:
        self.log, self._warn = log, warn
        self.sound_entries = self.damaged_lines = self._repeats = 0
        self.openings = 0
        """How often the daemon took up the sortie."""
        self._last_step = self._highest_offset = -1

    def entries(self) -> Iterator[Logged]:
        """In order of step. Of a step that was closed twice, the first."""
        verdicts: dict[int, Verdict] = {}
        grounds: dict[int, Grounds] = {}
        in_doubt = False
        offset, step = 0 if self.log.key else -1, -1  # These are of the entry before.
        for line, entry, _ in self._without_leaps():
            is_repeat = entry.step <= self._last_step
            # Only a later run of the daemon closes a step again, so this line has been moved.
            if self.log.key and is_repeat and (entry.offset, entry.step) <= (offset, step):
                self._skip(line, f"step {entry.step:,} is out of order")
                continue
            in_doubt |= entry.step != self._last_step + 1 or entry.offset != offset
            offset, step = entry.offset, entry.step
            self.sound_entries += 1
            # What a repeated step changed still holds at the next new one.
            verdicts, grounds = verdicts | entry.verdicts, grounds | entry.grounds
            if is_repeat:
                self._repeats += 1
                continue
            entry.verdicts, entry.grounds, self._last_step = verdicts, grounds, entry.step
            yield Logged(line, entry, in_doubt)
            verdicts, grounds, in_doubt = {}, {}, False
        self._sum_up()

    def _without_leaps(self) -> Iterator[Logged]:
        """One wrong digit in a step would otherwise hide every step up to it."""
        held, held_since = None, 0
        for logged in self._signed() if self.log.key else self._unsigned():
            if held:
                step, restarted = held.entry.step, self.openings > held_since
                if not restarted and self._last_step < logged.entry.step < step:
                    self._skip(held.line, f"step {step:,} is out of order")
                else:
                    yield held
            held, held_since = logged, self.openings
        if held:
            yield held

    def _signed(self) -> Iterator[Logged]:
        for number, text in pieces(self.log.path):
            try:
                line = decode(text)
                if line.agent != self.log.agent or not self.log.has_signed(text):
                    raise Damaged(f"agent {self.log.agent} did not sign it in this sortie")
                if line.offset > self._highest_offset:  # so a copy of an opening is no restart
                    self.openings, self._highest_offset = self.openings + 1, line.offset
                if isinstance(line, Entry):
                    vet(line, self.log.mission)
                    yield Logged(number, line)
            except Damaged as damage:
                self._skip(number, str(damage))

    def _unsigned(self) -> Iterator[Logged]:
        foreign = False
        for number, text in pieces(self.log.path):
            try:
                if isinstance(line := decode(text), Opening):
                    foreign = not self.log.is_opened_by(line)
                    self.openings += not foreign
                if foreign:
                    raise Damaged("it is another vehicle's or sortie's, and needs its own file")
                if isinstance(line, Entry):
                    vet(line, self.log.mission)
                    line.offset = -1  # It was written before any signed line.
                    self.openings = max(1, self.openings)  # the first may be damaged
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
