"""Nodes that real autopilots place. Each change of place becomes a `fix` event."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING

from msgspec.structs import replace

from agentd.common.errors import InputError, SkyjuryError
from agentd.common.geometry import LocalFrame, Position, cell_of
from agentd.mavlink.recordings import RecordedTrack, read_track
from agentd.mavlink.source import AutopilotSource, check_mavlink_support
from agentd.mission.coverage import MAX_COORDINATE
from agentd.mission.spec import MissionSpec
from agentd.testbed.clock import MissionClock
from radio_emulator.events import FixEvent
from radio_emulator.radio.medium import Arrival, Medium, Send

# MERGED:
# Handing over the medium's frames in real time, each when it is due.


class Relay:
    def __init__(
        self,
        medium: Medium,
        clock: MissionClock,
        deliver: Callable[[Arrival], None],
        send: Send | None = None,
    ) -> None:
        self._send = send
        self._medium, self._clock, self._deliver = medium, clock, deliver
        self._woken = asyncio.Event()

    def wake(self) -> None:
        """After a frame has been sent, or the clock's pace has changed."""
        self._woken.set()

    def flush(self) -> None:
        for arrival in self._medium.arrivals(self._clock.now_ns, self._send):
            self._deliver(arrival)

    async def run(self) -> None:
        while True:
            self._woken.clear()
            self.flush()
            due_ns = self._medium.next_due_ns
            seconds = None if due_ns is None else self._clock.seconds_until(due_ns + 1)
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._woken.wait()


# MERGED:
# Nodes that real autopilots place. Each change of place becomes a `fix` event.
#
# So the air, the sensors and the page need know nothing of autopilots, and a run that has stored
# its
# events can be simulated again.

if TYPE_CHECKING:
    from agentd.mavlink.autopilot import Autopilot

_POLL_SECONDS = 0.1


class AutopilotPositions:
    def __init__(
        self,
        sources: Mapping[int, AutopilotSource],
        earth: LocalFrame | None,
        cell_metres: float,
        step_seconds: float,
        *,
        on_routes: Collection[int] = (),
        on_flights: Collection[int] = (),
    ) -> None:
        """A log is read now, and goes by the mission's time.

        The fixes of nodes `on_routes` are whole cells. Those of nodes `on_flights` have altitudes.
        """
        self._cell_metres, self._step_seconds = cell_metres, step_seconds
        self._on_routes, self._on_flights = on_routes, on_flights
        self._live: dict[int, Autopilot] = {}
        self._logs: dict[int, RecordedTrack] = {}
        self._latest: dict[int, FixEvent] = {}
        check_sources(sources, earth)
        for node, source in sources.items():
            if source.kind == "log":
                self._logs[node] = read_track(source, earth)
        if live := {node: source for node, source in sources.items() if source.kind != "log"}:
            from agentd.mavlink.autopilot import EMULATOR_COMPONENT, create_autopilots

            autopilots = create_autopilots(live.values(), EMULATOR_COMPONENT, step_seconds, earth)
            self._live = dict(zip(live, autopilots, strict=True))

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
        from agentd.mavlink.autopilot import follow_autopilots

        async with follow_autopilots(self._live.values()):
            yield

    async def until_all_have_a_fix(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while any(autopilot.no_fix_reason for autopilot in self._live.values()):  # noqa: ASYNC110
                    await asyncio.sleep(_POLL_SECONDS)
                return
        reasons = (
            f"{each.source}: {each.no_fix_reason}"
            for each in self._live.values()
            if each.no_fix_reason
        )
        raise SkyjuryError(f"no position has come in {seconds:g} s; {'; '.join(reasons)}")

    def fixes(self, step: int) -> list[FixEvent]:
        """For a step that is opening: the nodes that are no longer where they were."""
        seconds = (step - 1) * self._step_seconds
        positions = {node: track.at(seconds) for node, track in self._logs.items()}
        positions |= {node: autopilot.position for node, autopilot in self._live.items()}
        fixes = {node: self._fix(node, position) for node, position in positions.items()}
        changed = [fix for node, fix in fixes.items() if fix != self._latest.get(node)]
        self._latest = fixes
        return [replace(fix, step=step) for fix in changed]

    def losses(self, step: int) -> list[FixEvent]:
        """For a time from which there is no record of where they are."""
        return [FixEvent(step=step, agent=n) for n in (*self._live, *self._logs)]

    def tell(self, node: int, accused: Collection[int]) -> None:
        self._live[node].show_verdicts(accused)

    def _fix(self, node: int, position: Position | None) -> FixEvent:
        """Return the event, dated step 0, that puts a node at a position or makes it unknown."""
        if position is None:
            return FixEvent(step=0, agent=node)
        x, y = map(_within_limits, position.in_cells(self._cell_metres))
        to = cell_of((x, y)) if node in self._on_routes else (round(x, 3), round(y, 3))
        altitude = None
        if node in self._on_flights and position.z is not None:
            altitude = round(_within_limits(position.z), 2)
        return FixEvent(step=0, agent=node, to=to, altitude_metres=altitude)


def trackers_for(sources: Mapping[int, AutopilotSource], spec: MissionSpec) -> AutopilotPositions:
    """Return the trackers of a team's agents."""
    return AutopilotPositions(
        sources,
        spec.local_frame,
        spec.cell_metres,
        spec.step_seconds,
        on_routes={agent.id for agent in spec.agents if not agent.flight},
        on_flights={agent.id for agent in spec.agents if agent.flight},
    )


def _within_limits(coordinate: float) -> float:
    return min(max(-MAX_COORDINATE, coordinate), MAX_COORDINATE)


def check_sources(sources: Mapping[int, AutopilotSource], earth: LocalFrame | None) -> None:
    """Check the live sources. A log is checked as it is read."""
    if not (live := [source for source in sources.values() if source.kind != "log"]):
        return
    check_mavlink_support()
    if earth is None:
        raise InputError("an autopilot needs to know where the grid is; add world.origin")
    for source in live:
        systems = [other.system for other in live if other.connection == source.connection]
        if len(systems) > 1 and (None in systems or systems.count(source.system) > 1):
            raise InputError(
                f"{source.connection} is named for several vehicles; give each its own system "
                f"id, as in {source.connection},system=2"
            )
