"""How vehicles that mean to fly their plans really do: early or late, and off to one side.

Each vehicle draws its own errors from the seed, up to the limits in `[drift]`. No agent is told of
them, and none of them is modelled by the corridor that a flight is judged against.
"""

import math
from typing import Annotated

from msgspec import Meta

from agentd.common.geometry import Cell, Position
from agentd.common.rng import KeyedRng
from agentd.common.schema import ConfigSection
from agentd.mission.flight_plan import FlightSpec
from agentd.mission.limits import SlackCells, SlackGrowth, SlackSteps
from agentd.mission.routes import Route
from agentd.mission.spec import MissionSpec
from agentd.mission.trajectory import SimulatedFlight

# A swing to one side and back takes between these: steps on a route, and seconds on a flight.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 20, 120
_FADE_SECONDS = (
    10  # A flight's wander begins and ends gradually, so that it is still on the ground.
)

_Metres = Annotated[float, Meta(ge=0, le=10_000)]


class DriftSpec(ConfigSection, frozen=True, kw_only=True):
    """The largest error of each kind. Those in metres are for flights alone."""

    steps: SlackSteps = 0
    cells: SlackCells = 0
    growth: SlackGrowth = 0.0
    metres: _Metres = 0.0
    height_metres: _Metres = 0.0
    navigation_metres: _Metres = 0.0


class _Sway:
    """A sine wave between −1 and 1, whose period and phase come from two uniform draws."""

    def __init__(self, period_draw: float, phase: float) -> None:
        self._period = _SHORTEST_PERIOD + period_draw * (_LONGEST_PERIOD - _SHORTEST_PERIOD)
        self._phase = phase

    def at(self, time: float) -> float:
        return math.sin(math.tau * (time / self._period + self._phase))


class _Errors:
    """One vehicle's error at launch, in steps, its error in speed, as a share, and its sways."""

    def __init__(self, most: DriftSpec, rng: KeyedRng, agent: int) -> None:
        lead, haste, *draws = rng.uniforms(agent)
        self.lead, self.haste = (2 * lead - 1) * most.steps, (2 * haste - 1) * most.growth
        self.sways = [_Sway(draws[n], draws[n + 2]) for n in (0, 1)]


class DriftingRoute:
    def __init__(self, route: Route, most: DriftSpec, rng: KeyedRng, agent: int) -> None:
        self._route, self._cells, self._errors = route, most.cells, _Errors(most, rng, agent)

    def at(self, step: int, size: tuple[int, int]) -> Cell:
        errors = self._errors
        reached = step + errors.lead + errors.haste * step
        x, y = (
            min(max(0, on_route + round(self._cells * sway.at(step))), side - 1)
            for on_route, sway, side in zip(
                self._route.at(reached), errors.sways, size, strict=True
            )
        )
        return x, y


class DriftingFlight:
    def __init__(
        self,
        flight: FlightSpec,
        spec: MissionSpec,
        most: DriftSpec,
        rng: KeyedRng,
        agent: int,
        retasked_at: tuple[int, Position] | None = None,
    ) -> None:
        """A vehicle that is `retasked_at` a step and a position flies on from there at once."""
        self._errors, self._step_seconds = _Errors(most, rng, agent), spec.step_seconds
        self._launch_seconds = max(
            0.0, flight.launch_seconds - self._errors.lead * spec.step_seconds
        )
        self._most, start = most, None
        if retasked_at:
            self._launch_seconds, start = retasked_at[0] * spec.step_seconds, retasked_at[1]
        self._trajectory = SimulatedFlight(flight, spec.cell_metres, start)
        self._wander_metres = most.metres + most.cells * spec.cell_metres
        draws = rng.uniforms(agent, 1)
        self._height_sway, *self._navigation_sways = (_Sway(*draws[n : n + 2]) for n in (0, 2, 4))

    def at(self, step: int) -> Position:
        """Return where the vehicle really is."""
        seconds = step * self._step_seconds
        flown = (seconds - self._launch_seconds) * (1 + self._errors.haste)
        x, y, z = self._trajectory.at(flown)
        fade = min(max(0.0, min(flown, self._trajectory.seconds - flown) / _FADE_SECONDS), 1.0)
        east, north = _in_a_circle(self._errors.sways, seconds, fade * self._wander_metres)
        if z is not None:
            z += min(fade * self._most.height_metres, abs(z) / 4) * self._height_sway.at(seconds)
        return Position(x + east, y + north, z)

    def as_navigated(self, position: Position, step: int) -> Position:
        """Return where the vehicle's own navigation puts it, when it is really at `position`."""
        seconds, most = step * self._step_seconds, self._most.navigation_metres
        east, north = _in_a_circle(self._navigation_sways, seconds, most)
        return Position(position.x + east, position.y + north, position.z)


def _in_a_circle(sways: list[_Sway], seconds: float, radius: float) -> tuple[float, float]:
    east, north = (sway.at(seconds) for sway in sways)
    scale = radius / max(1.0, math.hypot(east, north))
    return east * scale, north * scale
