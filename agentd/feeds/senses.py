"""Position and readings from the vehicle's own software, sorted into steps. No I/O, no clock.

A step takes only what was sensed during it. An older position is stale: the window of the sensor
would be in the wrong place, and one wrong "nothing" is enough for a false verdict.
"""

import codecs
import math
from typing import Annotated, Generic, NamedTuple, TypeVar

import msgspec
from msgspec import Meta

from agentd.basics.cells import Box, Cell, Observation, cell_of, sightings
from agentd.mission.geography.earth import Latitude, Longitude, Place
from agentd.mission.limits import MAX_STEPS
from agentd.mission.model import Mission
from agentd.mission.spec import NOWHERE

MAX_STEPS_EARLY = 256
TIME_HINT = "; give the time in Unix seconds, by this machine's clock"

_FARTHEST_METRES = 20_000  # past the grid, at which a reading can still be meant
_DEGREES_HINT = '; a cell is whole numbers, and degrees are {"lat": 52.1, "lon": 4.4}'

T = TypeVar("T")


class BadSensing(Exception):
    """What the vehicle's software has sent cannot be used."""

    def __init__(self, problem: str, *, is_untimely: bool = False) -> None:
        super().__init__(problem)
        self.is_untimely = is_untimely


class Sensed(msgspec.Struct, frozen=True, kw_only=True):
    """With neither a step nor a time, it is of this moment."""

    position: Cell | None = None
    readings: Observation | None = None
    unwatched: tuple[int, ...] = ()
    step: int | None = None
    time: float | None = None


class _LatLon(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    lat: Latitude
    lon: Longitude
    alt: float | None = None  # which sensors give, and nothing here needs


class _Body(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Of `POST /sensing`."""

    position: Cell | _LatLon | None = None
    readings: dict[int, Cell | _LatLon] | str | None = None
    unwatched: tuple[int, ...] = ()
    step: Annotated[int, Meta(ge=1, le=MAX_STEPS)] | None = None
    time: Annotated[float, Meta(ge=0, le=1e10)] | None = None


class _Candidate(NamedTuple, Generic[T]):
    steps_from_middle: float
    value: T


def parse_sensed(body: bytes, mission: Mission) -> Sensed:
    try:
        sent = msgspec.json.decode(body.removeprefix(codecs.BOM_UTF8), type=_Body, strict=False)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        hint = TIME_HINT if "$.time" in str(error) else _DEGREES_HINT * ("`float` -" in str(error))
        raise BadSensing(str(error)[:200] + hint) from None
    if sent.position is None and sent.readings is None:
        raise BadSensing("give a position, readings, or both")
    if sent.step is not None and sent.time is not None:
        raise BadSensing("give a step or a time, and not both")
    readings = None if sent.readings is None else _readings(sent.readings, mission)
    if objection := mission.objection_to_excusing(sent.unwatched):
        raise BadSensing(f"unwatched: {objection}")
    if isinstance(sent.position, _LatLon):
        position: Cell | None = cell_at((sent.position.lat, sent.position.lon), mission)
    else:
        position = _on_grid(sent.position, mission) if sent.position else None
    return Sensed(
        position=position or (None if mission.spec.world else NOWHERE[0]),
        readings=readings,
        unwatched=sent.unwatched,
        step=sent.step,
        time=sent.time,
    )


def cell_at(place: Place, mission: Mission) -> Cell:
    return _on_grid(_any_cell_at(place, mission), mission, f"{place[0]:.6f}, {place[1]:.6f}, or ")


def _any_cell_at(place: Place, mission: Mission) -> Cell:
    if not (earth := mission.spec.earth):
        raise BadSensing("the mission has no world.origin, so give cells and not degrees")
    return cell_of(earth.point(place))


def _on_grid(cell: Cell, mission: Mission, alias: str = "") -> Cell:
    (x, y), (width, height) = cell, mission.spec.grid_size
    if not (0 <= x < width and 0 <= y < height):
        last = f"[{width - 1}, {height - 1}]"
        raise BadSensing(f"{alias}[{x}, {y}] is off the grid, which runs from [0, 0] to {last}")
    return cell


def _readings(sent: dict[int, Cell | _LatLon] | str, mission: Mission) -> Observation:
    """A real sensor sees past the grid's edge. To the model, a vehicle out there is not seen."""
    named = sent if isinstance(sent, str) else dict.fromkeys(sent, NOWHERE[0])
    if objection := mission.problem.objection_to(named):
        raise BadSensing(objection)
    if isinstance(sent, str):
        return sent
    cells = {
        j: _any_cell_at((at.lat, at.lon), mission)
        if isinstance(at, _LatLon)
        else _on_grid(at, mission)
        for j, at in sent.items()
    }
    grid = Box(*map(range, mission.spec.grid_size))
    beyond = max(mission.spec.grid_size) + _FARTHEST_METRES / mission.spec.cell_metres
    if stray := [j for j, cell in cells.items() if max(map(abs, cell)) > beyond]:
        raise BadSensing(f"agent {stray[0]} is read far from the grid; are lat and lon swapped?")
    return {j: cell for j, cell in cells.items() if grid.holds(cell)}


class Senses:
    """Of a step's reports, the nearest to its middle stands: it allows the most clock error."""

    def __init__(self, mission: Mission, agent: int) -> None:
        self._mission, self._agent = mission, agent
        self._positions: dict[int, _Candidate[Cell]] = {}
        self._readings: dict[int, _Candidate[Sensed]] = {}

    def put(self, sensed: Sensed, at_steps: float, open_steps: range) -> int | None:
        """Gives the step that it counts for, if that is among those still open."""
        step = math.floor(at_steps) + 1
        if step not in open_steps[:MAX_STEPS_EARLY]:
            return None
        distance = abs(at_steps - (step - 0.5))
        if sensed.position is not None:
            _offer(self._positions, step, _Candidate(distance, sensed.position))
        if sensed.readings is not None:
            _offer(self._readings, step, _Candidate(distance, sensed))
        return step

    def unwatched(self, step: int) -> tuple[int, ...]:
        """Ask before `take`."""
        return self._readings[step].value.unwatched if step in self._readings else ()

    def take(self, step: int) -> tuple[Cell | None, Observation | None]:
        """Anything of an earlier step goes too."""
        place, report = self._positions.get(step), self._readings.get(step)
        self._positions = {later: p for later, p in self._positions.items() if later > step}
        self._readings = {later: r for later, r in self._readings.items() if later > step}
        position, readings = (
            (report.value.position, report.value.readings) if report else (None, None)
        )
        position = position or (place.value if place else None)
        if position is None or readings is None:
            return position, None
        # No sensor sees its own vehicle, and to the model that would be a reading of nothing.
        if self._mission.spec.sight.observe_self:
            return position, {self._agent: position} | sightings(readings)
        return position, readings


def _offer(held: dict[int, _Candidate[T]], step: int, new: _Candidate[T]) -> None:
    if step not in held or new.steps_from_middle <= held[step].steps_from_middle:
        held[step] = new
