"""What the API tells of a run, as plain data. No reading and no frame's content is among it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from msgspec.structs import asdict

from agentd.mission.geography.terrain import ObstacleSpec
from radio_emulator.air.accounts import Counters
from radio_emulator.air.sky import Sky
from radio_emulator.medium import Medium
from radio_emulator.truth.events import EventSpec

Json = dict[str, Any]


class Scene(ABC):
    def __init__(self, sky: Sky, medium: Medium | None) -> None:
        """A replay has no medium."""
        self.sky, self._medium = sky, medium

    @property
    @abstractmethod
    def steps(self) -> range:
        """Those that can be shown. The last is the present."""

    @abstractmethod
    def setup(self) -> Json:
        """What stays the same throughout."""

    @abstractmethod
    def counters_at(self, step: int) -> Counters | None: ...

    @abstractmethod
    def absent_at(self, step: int) -> set[int]:
        """The nodes that have no program running."""

    def state(self, step: int) -> Json:
        sky, absent = self.sky, self.absent_at(step)
        conditions = sky.timeline.conditions(step)
        return {
            "step": step,
            "nodes": [
                {
                    "id": node,
                    "position": None if math.isnan(x) else (x, y),
                    "up": node not in absent,
                }
                for node, (x, y) in zip(sky.nodes, sky.positions(step).tolist(), strict=True)
            ],
            "links": self.links(step),
            "partition": conditions.partition and conditions.partition.groups,
            "jams": [{"centre": jam.centre, "radius": jam.radius} for jam in conditions.jams],
            "counters": self.counters_at(step),
        }

    def links(self, step: int) -> list[Json]:
        return [
            {"sender": sender, "listener": link.listener}
            | {key: value for key, value in asdict(link).items() if value}
            for sender, link in self.sky.all_links(step)
        ]

    def counters(self) -> Counters | None:
        """As they stand now."""
        if self._medium is None:
            return self.counters_at(self.steps[-1])
        return self._medium.balance().counters(self.steps[-1])

    def events(self) -> list[EventSpec]:
        return self.sky.timeline.events

    def why(self, listener: int, sender: int, step: int) -> Json:
        barrier, detail = self.sky.explain(sender, listener, step)
        absent = [node for node in (sender, listener) if node in self.absent_at(step)]
        if absent and not barrier:
            reason, detail = "dead_node", f"Node {absent[0]} has no program running. {detail}"
        else:
            reason = barrier.value if barrier else ""
        ledger = self._medium and self._medium.ledger
        return {
            "step": step,
            "listener": listener,
            "sender": sender,
            "can_hear": not reason,
            "reason": reason or None,
            "detail": detail,
            "so_far": ledger.of(sender, listener) if ledger else None,
        }

    def _describe(
        self,
        name: str,
        steps: int | None,
        size: tuple[int, int] | None,
        obstacles: Sequence[ObstacleSpec],
    ) -> Json:
        sky, radio = self.sky, self.sky.radio
        return {
            "name": name,
            "steps": steps,
            "step_seconds": sky.step_ns / 1e9,
            "size": size,
            "cell_metres": sky.cell_metres,
            "obstacles": [obstacle.corners for obstacle in obstacles],
            "propagation": radio.model,
            "preset": None if radio.preset == "none" else radio.preset,
            "nodes": [
                {"id": node, "radio_range": reach.cells if radio.goes_by_distance else None}
                for node, reach in sky.reaches.items()
            ],
        }
