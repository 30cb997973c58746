"""The board, as Prometheus metrics. No label takes its value from anything that a peer sends."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from agentd.api.board import Board
from agentd.api.status import Status
from agentd.report import FlightStatus
from agentd.wire.rejections import Reason

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_COUNTS = {
    "late_steps": "Updates that ended more than half a step after they were due.",
    "missed_readings": "Steps with no position, or no report from the sensor.",
    "impossible_readings": "Readings that fit no hypothesis.",
    "case_one_updates": "Updates that used peers' beliefs.",
    "messages_sent": "Beliefs sent.",
    "bytes_sent": "The bytes in their frames.",
}
_SUSPICIONS = {
    "open": "1 less the evidence that it has kept to its plan. It is no probability.",
    "named": "The chance that this hypothesis is true.",
}


class Metrics(Collector):
    def __init__(self, board: Board) -> None:
        self._board, self._registry = board, CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterable[Metric]:
        return [*self._gauges(), *self._counters()]

    def _gauges(self) -> Iterator[Metric]:
        board, status = self._board, self._board.status()
        yield GaugeMetricFamily("skyjury_step", "The last step closed.", status.step)
        yield GaugeMetricFamily("skyjury_ready", "1 if every check is go.", status.ready)
        faults = len(board.storage_faults())
        yield GaugeMetricFamily("skyjury_storage_faults", "Files that cannot be written.", faults)
        checks = {name: check.go for name, check in status.checks.items()}
        yield _gauge("check", "1 if this check is go.", "check", checks)
        suspicion = {entry.subject: entry.actual for entry in board.suspicions()}
        meaning = _SUSPICIONS.get(
            board.mission.spec.inference.hypotheses, "The chance that it is compromised."
        )
        yield _gauge("suspicion", meaning, "subject", suspicion)
        for verdict in board.mission.hypotheses.wording[:2]:
            held = {j: found.verdict == verdict for j, found in board.findings.items()}
            yield _gauge(verdict.value, f"1 while it stands {verdict.value}.", "subject", held)
        if status.flight_status:
            yield from self._flight_gauges(status)
        errors = {peer.id: peer.clock_error_seconds for peer in status.peers}
        yield _gauge("peer_clock_error_seconds", "Its clock less ours.", "peer", errors)

    def _flight_gauges(self, status: Status) -> Iterator[Metric]:
        meaning = "1 for the status that this vehicle has, and 0 for the others."
        family = GaugeMetricFamily("skyjury_flight_status", meaning, labels=["subject", "status"])
        for (subject, present), each in product(status.flight_status.items(), FlightStatus):
            family.add_metric([str(subject), each.value], each == present)
        yield family
        ages = {
            subject: (status.step - flight.claim_step) * status.step_seconds
            for subject, flight in status.flights.items()
            if flight.claim_step is not None
        }
        yield _gauge(
            "claim_age_seconds", "The age of this vehicle's latest claim.", "subject", ages
        )

    def _counters(self) -> Iterator[Metric]:
        board = self._board
        for name, meaning in _COUNTS.items():
            yield CounterMetricFamily(f"skyjury_{name}", meaning, board.counts[name])
        heard = {peer: board.heard[peer] for peer in board.mission.ids if peer != board.agent}
        yield _counter("messages_heard", "Beliefs accepted.", "peer", heard)
        rejected = {reason.value: board.rejected[reason.value] for reason in Reason}
        yield _counter("rejected", "What arrived and was refused.", "reason", rejected)


def _gauge(name: str, meaning: str, label: str, values: Mapping[Any, float]) -> Metric:
    return _filled(GaugeMetricFamily(f"skyjury_{name}", meaning, labels=[label]), values)


def _counter(name: str, meaning: str, label: str, values: Mapping[Any, float]) -> Metric:
    return _filled(CounterMetricFamily(f"skyjury_{name}", meaning, labels=[label]), values)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, values: Mapping[Any, float]) -> Metric:
    for label, value in values.items():
        family.add_metric([str(label)], value)
    return family
