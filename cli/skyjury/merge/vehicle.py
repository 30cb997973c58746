"""One vehicle's part of a merged run: its logs' entries as records, and what they add up to."""

import heapq
import itertools
from collections import deque
from collections.abc import Iterator, Sequence

from agentd.common.outputs import checksum_of
from agentd.field.flight_log import Entry
from agentd.orders.order import Action
from radio_emulator.recording.flight import Flight
from radio_emulator.recording.formats import LoggedRadio, LogSummary, Record
from radio_emulator.recording.tally import (
    Verdicts,
    blank_summary,
    count_record,
    count_report,
    state_verdicts,
)
from skyjury.merge.beliefs import belief_in, implied_verdicts, local_belief_in
from skyjury.merge.log import Log
from skyjury.merge.reader import Logged, Reader, Warn


def usable_copies(logs: list[Log], warn: Warn) -> list[Log]:
    """Return those of one agent's logs that may speak for it, with the most complete first.

    Several logs may be copies or parts of one, and a traitor may have made some of them. Once the
    agent has signed a log, no unsigned one counts, unless that log says that it continues it.
    """
    if signed := [log for log in logs if log.key]:
        continued = {log.continues for log in signed}
        strays = [log for log in logs if not log.key and checksum_of(log.path) not in continued]
        for log in strays:
            warn(
                f"left out: {log.path} says that it is agent {log.agent}'s, but is unsigned, "
                f"and that agent has signed {signed[0].path}"
            )
        logs = [log for log in logs if log not in strays]
    elif contradiction := _first_contradiction(logs):
        warn(f"left out: {contradiction}; neither is signed, so name only the one that you trust")
        return []
    return sorted(logs, key=_incompleteness) if logs[1:] else logs


def _first_contradiction(logs: Sequence[Log]) -> str | None:
    steps = _by_step([Reader(log) for log in logs]) if logs[1:] else ()
    return next(filter(None, map(_contradiction, steps)), None)


def _contradiction(copies: list[tuple[Log, Logged]]) -> str | None:
    """Return how the copies of one step differ. A step that a restart closed again may differ."""
    (log, first), *others = copies
    for other_log, other in others:
        if first.entry.offset == other.entry.offset and _story(first.entry) != _story(other.entry):
            return (
                f"{log.path} (line {first.line:,}) and {other_log.path} (line {other.line:,}) "
                f"both claim to be agent {log.agent}'s, but differ at step {first.entry.step:,}"
            )
    return None


def _incompleteness(log: Log) -> tuple[int, int]:
    reader = Reader(log)
    deque(reader.entries(), maxlen=0)
    return -reader.sound_entries, reader.damaged_lines


class Vehicle:
    def __init__(self, flight: Flight, logs: Sequence[Log], warn: Warn) -> None:
        """`logs` are as `usable_copies` gives them."""
        self._flight, self.id, self._warn = flight, logs[0].agent, warn
        self._readers = [Reader(log, warn) for log in logs]
        self._verdicts = Verdicts()
        self.orders: dict[tuple[Action, int, int | None], int] = {}
        """The first step that shows each order, by its action, its agent and its time."""
        self.summary = blank_summary(self.id)
        self.coverage = LogSummary(
            agent=self.id,
            first_step=0,
            last_step=0,
            signed=any(log.key for log in logs),
            verified=self.id in flight.provenance.verified,
        )

    def records(self, radio: LoggedRadio) -> Iterator[Record]:
        """`summary` and `coverage` are whole once these have ended. It adds to `radio`."""
        is_consistent = True
        for copies in _by_step(self._readers):
            if is_consistent and (contradiction := _contradiction(copies)):
                self._warn(f"{contradiction}; it has signed both, and the more complete is taken")
                is_consistent = False
            _, entry, in_doubt = min(
                (logged for _, logged in copies), key=lambda c: (c.entry.offset, c.in_doubt)
            )
            if in_doubt:
                entry.verdicts |= implied_verdicts(entry, self._flight.mission)
            self._note_orders(entry)
            record = self._record(entry)
            self._count(entry, record)
            radio.messages_sent += entry.messages_sent
            radio.bytes_sent += entry.bytes_sent
            yield record
        self._sum_up()

    def _note_orders(self, entry: Entry) -> None:
        """A log in format 1 lists no orders, but only who is excused."""
        orders: list[tuple[Action, int, int | None]]
        orders = [(order.action, order.agent, order.time_ns) for order in entry.orders]
        if entry.agent is None:
            orders = [(Action.EXCUSE, agent, None) for agent in entry.excused]
        for action, agent, time_ns in orders:
            if agent in self._flight.mission.index:
                self.orders.setdefault((action, agent, time_ns), entry.step)

    def _record(self, entry: Entry) -> Record:
        flight = self._flight
        truth = flight.truth_at(entry.step) if flight.has_truth else None
        record = Record(
            step=entry.step,
            agent=self.id,
            position=entry.position,
            observation=entry.observation,
            heard=entry.heard,
            belief_in_truth=None if truth is None else belief_in(truth, entry, flight.mission),
            local_belief_in_truth=(
                None if truth is None else local_belief_in(truth, entry, flight.mission)
            ),
            verdicts={},
            case_one=entry.case_one,
            suspicion=entry.suspicion,
        )
        if flight.mission.corridors:
            record.position_metres, record.flight_status = entry.position_metres, {}
        self._verdicts.fill_in(record, entry)
        return record

    def _count(self, entry: Entry, record: Record) -> None:
        count_record(self.summary, record)
        count_report(self.summary, entry, entry.late)
        self.summary.belief_in_truth = record.belief_in_truth
        if not self.coverage.records:
            self.coverage.first_step = record.step
        self.coverage.last_step = record.step
        self.coverage.records += 1

    def _sum_up(self) -> None:
        state_verdicts(self.summary, self._verdicts, self._flight)
        # A copy must not count twice, but an upgrade has left a file of each format.
        signed = [reader for reader in self._readers if reader.log.key]
        unsigned = [reader for reader in self._readers if not reader.log.key]
        formats = [readers for readers in (signed, unsigned) if readers]
        self.summary.restarts = sum(max(r.openings for r in readers) for readers in formats) - 1
        self.coverage.damaged_lines = sum(readers[0].damaged_lines for readers in formats)


def _by_step(readers: Sequence[Reader]) -> Iterator[list[tuple[Log, Logged]]]:
    """What each log has for each step in turn."""

    def step(pair: tuple[Log, Logged]) -> int:
        return pair[1].entry.step

    streams = (zip(itertools.repeat(reader.log), reader.entries()) for reader in readers)
    return (list(same) for _, same in itertools.groupby(heapq.merge(*streams, key=step), step))


def _story(entry: Entry) -> tuple[object, ...]:
    place = entry.position, entry.position_metres
    return place, entry.observation, entry.heard, entry.suspicion, entry.likeliest
