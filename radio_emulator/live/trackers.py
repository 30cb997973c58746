"""Nodes that real autopilots place. Each change of place becomes a `fix` event.

So the air, the sensors and the page need know nothing of autopilots, and a run that has stored its
events can be simulated again.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING

from agentd.basics.cells import Point, cell_of
from agentd.basics.errors import InputError, SkyjuryError
from agentd.mavlink.source import Source, check_mavlink_support
from agentd.mission.geography.earth import Earth, Place
from agentd.mission.geography.terrain import MAX_COORDINATE
from radio_emulator.truth.events import EventSpec

if TYPE_CHECKING:
    from agentd.mavlink.autopilot import Autopilot
    from agentd.mavlink.tlog import TelemetryLog

_POLL_SECONDS = 0.1


class Trackers:
    def __init__(
        self,
        sources: Mapping[int, Source],
        earth: Earth | None,
        step_seconds: float,
        *,
        whole_cells: bool,
    ) -> None:
        """A log is read now, and goes by the mission's time."""
        self._earth, self._step_seconds, self._whole_cells = earth, step_seconds, whole_cells
        self._live: dict[int, Autopilot] = {}
        self._logs: dict[int, TelemetryLog] = {}
        self._latest: dict[int, Point | None] = {}
        check_sources(sources, earth)
        for node, source in sources.items():
            from agentd.mavlink import autopilot, tlog  # here, since they need the extra

            if source.kind == "log":
                self._logs[node] = tlog.TelemetryLog(source)
            else:
                self._live[node] = autopilot.Autopilot(source, autopilot.EMULATOR, step_seconds)

    def __bool__(self) -> bool:
        return bool(self._live or self._logs)

    @property
    def warnings(self) -> list[str]:
        return [warning for recorded in self._logs.values() for warning in recorded.warnings]

    @property
    def logged_steps(self) -> int:
        """After these, no log has any news."""
        seconds = max((recorded.seconds for recorded in self._logs.values()), default=0.0)
        return math.floor(seconds / self._step_seconds) + 2

    @property
    def live_nodes(self) -> Collection[int]:
        return self._live.keys()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        if not self._live:
            yield
            return
        from agentd.mavlink.autopilot import following

        async with following(self._live.values()):
            yield

    async def until_all_have_a_fix(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while any(autopilot.lack for autopilot in self._live.values()):  # noqa: ASYNC110
                    await asyncio.sleep(_POLL_SECONDS)
                return
        lacks = (f"{each.source}: {each.lack}" for each in self._live.values() if each.lack)
        raise SkyjuryError(f"no position has come in {seconds:g} s; {'; '.join(lacks)}")

    def fixes(self, step: int) -> list[EventSpec]:
        """For a step that is opening: the nodes that are no longer where they were."""
        seconds = (step - 1) * self._step_seconds
        places = {node: recorded.place(seconds) for node, recorded in self._logs.items()}
        places |= {node: autopilot.place for node, autopilot in self._live.items()}
        points = {node: place and self._point(place) for node, place in places.items()}
        changed = {n: to for n, to in points.items() if self._latest.get(n, ()) != to}
        self._latest = points
        return [EventSpec(step=step, action="fix", agent=n, to=to) for n, to in changed.items()]

    def losses(self, step: int) -> list[EventSpec]:
        """For a time from which there is no record of where they are."""
        return [EventSpec(step=step, action="fix", agent=n) for n in (*self._live, *self._logs)]

    def tell(self, node: int, accused: Collection[int]) -> None:
        self._live[node].voice.show(accused)

    def _point(self, place: Place) -> Point:
        assert self._earth is not None
        x, y = (min(max(-MAX_COORDINATE, at), MAX_COORDINATE) for at in self._earth.point(place))
        return cell_of((x, y)) if self._whole_cells else (round(x, 3), round(y, 3))


def check_sources(sources: Mapping[int, Source], earth: Earth | None) -> None:
    if not sources:
        return
    check_mavlink_support()
    if earth is None:
        raise InputError("an autopilot needs to know where the grid is; add world.origin")
    live = [source for source in sources.values() if source.kind != "log"]
    for source in live:
        systems = [other.system for other in live if other.line == source.line]
        if len(systems) > 1 and (None in systems or systems.count(source.system) > 1):
            raise InputError(
                f"{source.line} is named for several vehicles; give each its own system id, as in "
                f"{source.line},system=2"
            )
