"""One vehicle's part of a merged run: its logs' entries as records, and what they add up to."""

import heapq
import itertools
from collections.abc import Iterator, Sequence

from agentd.basics.errors import InputError
from agentd.field.flight_log import Entry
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
from skyjury.merge.log import Log, Logged, Reader, Warn


def refuse_contradictions(logs: Sequence[Log]) -> None:
    """Several logs of one agent may be copies or parts of one. None is signed, so none wins."""
    if len(logs) == 1:
        return
    for (log, first), *others in _by_step([Reader(log) for log in logs]):
        for other_log, other in others:
            if _story(first.entry) != _story(other.entry):
                raise InputError(
                    f"{log.path} (line {first.line:,}) and {other_log.path} (line {other.line:,}) "
                    f"both claim to be agent {log.agent}'s, but differ at step "
                    f"{first.entry.step:,}; leave out the one that you trust less"
                )


class Vehicle:
    def __init__(self, flight: Flight, logs: Sequence[Log], warn: Warn) -> None:
        self._flight, self.id = flight, logs[0].agent
        self._readers = [Reader(log, warn) for log in logs]
        self._verdicts = Verdicts()
        self.excused_since: dict[int, int] = {}
        self.summary = blank_summary(self.id)
        self.coverage = LogSummary(agent=self.id, first_step=0, last_step=0)

    def records(self, radio: LoggedRadio) -> Iterator[Record]:
        """`summary` and `coverage` are whole once these have ended. It adds to `radio`."""
        for copies in _by_step(self._readers):
            _, entry, in_doubt = min((logged for _, logged in copies), key=lambda c: c.in_doubt)
            if in_doubt:
                entry.verdicts |= implied_verdicts(entry, self._flight.mission)
            for agent in self._flight.mission.index.keys() & entry.excused:
                self.excused_since.setdefault(agent, entry.step)
            record = self._record(entry)
            self._count(entry, record)
            radio.messages_sent += entry.messages_sent
            radio.bytes_sent += entry.bytes_sent
            yield record
        self._sum_up()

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
        # Not the sums, or a copy would count twice.
        self.summary.restarts = max(reader.restarts for reader in self._readers)
        self.coverage.damaged_lines = max(reader.damaged_lines for reader in self._readers)


def _by_step(readers: Sequence[Reader]) -> Iterator[list[tuple[Log, Logged]]]:
    """What each log has for each step in turn."""

    def step(pair: tuple[Log, Logged]) -> int:
        return pair[1].entry.step

    streams = (zip(itertools.repeat(reader.log), reader.entries()) for reader in readers)
    return (list(same) for _, same in itertools.groupby(heapq.merge(*streams, key=step), step))


def _story(entry: Entry) -> tuple[object, ...]:
    place = entry.position, entry.position_metres
    return place, entry.observation, entry.heard, entry.suspicion, entry.likeliest
