"""One pass over a flight log: its entries in order, without what is damaged or forged."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from agentd.field.flight_log import Entry, Opening
from agentd.inference.verdicts import Verdict
from agentd.report import Grounds
from skyjury.merge.lines import pieces
from skyjury.merge.log import Log
from skyjury.merge.parsing import Damaged, LaterFormat, decode, vet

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
