"""Nodes whose positions come from real autopilots, live or from their logs.

Each change of position becomes a `fix` event. The radio, the sensors and the page therefore know
nothing of autopilots, and a run that has stored its events can be simulated again.
"""

import asyncio
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import TYPE_CHECKING, Self

from msgspec.structs import replace

from agentd.common.errors import InputError, SkyjuryError
from agentd.common.geometry import LocalFrame, Position, cell_of
from agentd.mavlink.recordings import RecordedTrack, read_track
from agentd.mavlink.source import AutopilotSource, check_mavlink_support
from agentd.mission.coverage import MAX_COORDINATE
from agentd.mission.spec import MissionSpec
from radio_emulator.events import FixEvent

if TYPE_CHECKING:  # Live autopilots need the optional pymavlink, so they are imported where used.
    from agentd.mavlink.autopilot import Autopilot

_POLL_SECONDS = 0.1


class AutopilotPositions:
    """The positions that the nodes' autopilots give. It is false if no node has an autopilot."""

    def __init__(
        self,
        sources: Mapping[int, AutopilotSource],
        frame: LocalFrame | None,
        cell_metres: float,
        step_seconds: float,
        *,
        on_routes: Collection[int] = (),
        claimants: Collection[int] = (),
        is_precise: bool = False,
        tracks: Mapping[int, RecordedTrack] = {},
    ) -> None:
        """Logs are read at once. They and any `tracks` are played back on the mission's clock.

        The fixes of nodes `on_routes` are whole cells, and those of `claimants` have altitudes.
        Relative sensors need fixes that are precise: to the millimetre, and true to their time.
        """
        check_sources(sources, frame)
        self._cell_metres = cell_metres
        self._step_seconds = step_seconds
        self._on_routes = on_routes
        self._claimants = claimants
        self._is_precise = is_precise
        self._digits = 3 + (max(0, math.ceil(math.log10(cell_metres))) if is_precise else 0)
        self._latest: dict[int, FixEvent] = {}
        self._logs = {n: read_track(s, frame) for n, s in sources.items() if s.kind == "log"}
        self._logs |= tracks
        self._live: dict[int, Autopilot] = {}
        if live := {node: source for node, source in sources.items() if source.kind != "log"}:
            from agentd.mavlink.autopilot import EMULATOR_COMPONENT, create_autopilots

            autopilots = create_autopilots(live.values(), EMULATOR_COMPONENT, step_seconds, frame)
            self._live = dict(zip(live, autopilots, strict=True))

    @classmethod
    def for_team(
        cls,
        sources: Mapping[int, AutopilotSource],
        spec: MissionSpec,
        tracks: Mapping[int, RecordedTrack] = {},
    ) -> Self:
        return cls(
            sources,
            spec.local_frame,
            spec.cell_metres,
            spec.step_seconds,
            on_routes={agent.id for agent in spec.agents if not spec.makes_claims(agent)},
            claimants={agent.id for agent in spec.agents if spec.makes_claims(agent)},
            is_precise=any(sensor.is_relative for sensor in spec.sensors.values()),
            tracks=tracks,
        )

    def __bool__(self) -> bool:
        return bool(self._live or self._logs)

    @property
    def warnings(self) -> list[str]:
        return [warning for track in self._logs.values() for warning in track.warnings]

    @property
    def logged_steps(self) -> int:
        """The number of steps after which no log gives a new position."""
        seconds = max((track.seconds for track in self._logs.values()), default=0.0)
        return math.floor(seconds / self._step_seconds) + 2

    def open(self) -> AbstractAsyncContextManager[None]:
        """Return a context in which the live autopilots are followed."""
        if not self._live:
            return nullcontext()
        from agentd.mavlink.autopilot import follow_autopilots

        return follow_autopilots(self._live.values())

    async def wait_for_fixes(self, seconds: float) -> None:
        """Wait until every live autopilot has a position, or raise SkyjuryError."""
        try:
            async with asyncio.timeout(seconds):
                while self._no_fix_reasons():  # noqa: ASYNC110
                    await asyncio.sleep(_POLL_SECONDS)
        except TimeoutError:
            reasons = "; ".join(self._no_fix_reasons())
            raise SkyjuryError(f"no position has come in {seconds:g} s; {reasons}") from None

    def fixes(self, step: int) -> list[FixEvent]:
        """Return a fix for each node that has moved since the last call, as a step opens."""
        seconds = (step - 1) * self._step_seconds
        fixes = {node: self._logged_fix(node, seconds) for node in self._logs}
        fixes |= {node: self._fix(node, each.position) for node, each in self._live.items()}
        changed = [fix for node, fix in fixes.items() if fix != self._latest.get(node)]
        self._latest = fixes
        return [replace(fix, step=step) for fix in changed]

    def lost_fixes(self, step: int) -> list[FixEvent]:
        """Return the events that make every node's position unknown from that step."""
        return [FixEvent(step=step, agent=node) for node in (*self._live, *self._logs)]

    def show_verdicts(
        self,
        accused_by: Callable[[int], Collection[int]],
        suspects_own_position: Callable[[int], bool],
    ) -> None:
        """Show each live vehicle's ground station what that vehicle has concluded."""
        for node, autopilot in self._live.items():
            autopilot.show_verdicts(
                accused_by(node), own_position_suspect=suspects_own_position(node)
            )

    def _no_fix_reasons(self) -> list[str]:
        return [f"{a.source}: {a.no_fix_reason}" for a in self._live.values() if a.no_fix_reason]

    def _logged_fix(self, node: int, seconds: float) -> FixEvent:
        track = self._logs[node]
        if self._is_precise and (fresh := track.fresh_fix(seconds, self._step_seconds)):
            fraction = min(round((fresh.seconds - seconds) / self._step_seconds, 4), 0.9999)
            return replace(self._fix(node, fresh.position), fraction=fraction or None)
        fix = self._fix(node, track.at(seconds))
        return replace(fix, stale=True) if self._is_precise and fix.to else fix

    def _fix(self, node: int, position: Position | None) -> FixEvent:
        """Return the event, dated step 0, that puts a node at a position or makes it unknown."""
        if position is None:
            return FixEvent(step=0, agent=node)
        x, y = map(_clamp, position.in_cells(self._cell_metres))
        rounded = round(x, self._digits), round(y, self._digits)
        to = cell_of((x, y)) if node in self._on_routes else rounded
        altitude = None
        if node in self._claimants and position.z is not None:
            altitude = round(_clamp(position.z), 3 if self._is_precise else 2)
        return FixEvent(step=0, agent=node, to=to, altitude_metres=altitude)


def _clamp(coordinate: float) -> float:
    return min(max(-MAX_COORDINATE, coordinate), MAX_COORDINATE)


def check_sources(sources: Mapping[int, AutopilotSource], frame: LocalFrame | None) -> None:
    """Check the live sources. A log is checked as it is read."""
    if not (live := [source for source in sources.values() if source.kind != "log"]):
        return
    check_mavlink_support()
    if frame is None:
        raise InputError("an autopilot needs to know where the grid is; add world.origin")
    for source in live:
        systems = [other.system for other in live if other.connection == source.connection]
        if len(systems) > 1 and (None in systems or systems.count(source.system) > 1):
            raise InputError(
                f"{source.connection} is named for several vehicles; give each its own system "
                f"id, as in {source.connection},system=2"
            )
