"""Position and readings from the vehicle's own software, sorted into steps. No I/O, no clock.

A step takes only what was sensed during it. An older position is stale: the window of the sensor
would be in the wrong place, and one wrong "nothing" is enough for a false verdict.
"""

import codecs
import math
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from agentd.common.geometry import (
    Box,
    Cell,
    Latitude,
    Longitude,
    Observation,
    Position,
    cell_of,
    sightings,
)
from agentd.mission.limits import MAX_STEPS
from agentd.mission.model import Mission
from agentd.mission.spec import NOWHERE
from agentd.testbed.messages import Sensing

MAX_STEPS_EARLY = 256
TIME_HINT = "; give the time in Unix seconds, by this machine's clock"

_DEGREES_HINT = '; a cell is whole numbers, and degrees are {"lat": 52.1, "lon": 4.4}'


class BadSensing(Exception):
    """What the vehicle's software has sent cannot be used."""

    def __init__(self, problem: str, *, is_untimely: bool = False) -> None:
        super().__init__(problem)
        self.is_untimely = is_untimely


class Sensed(msgspec.Struct, frozen=True, kw_only=True):
    """With neither a step nor a time, it is of this moment."""

    position: Cell | None = None
    navigation: Position | None = None
    """The position in full, for a vehicle on a flight. It may be off the grid."""
    readings: Observation | None = None
    unwatched: tuple[int, ...] = ()
    step: int | None = None
    time: float | None = None


_Axis = Annotated[float, Meta(ge=-1e7, le=1e7)]
_CellAxis = Annotated[int, Meta(ge=-(10**9), le=10**9)]
_WholeCell = tuple[_CellAxis, _CellAxis]


class _Place(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A position in degrees or in metres, with the keys of a CSV track."""

    lat: Latitude | None = None
    lon: Longitude | None = None
    rel_alt: _Axis | None = None
    alt: float | None = None
    """Sensors give this above the sea or above the ellipsoid, so it is not used."""
    x: _Axis | None = None
    y: _Axis | None = None
    z: _Axis | None = None


class _Body(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Of `POST /sensing`."""

    position: _WholeCell | _Place | None = None
    readings: dict[int, _WholeCell | _Place] | str | None = None
    unwatched: tuple[int, ...] = ()
    step: Annotated[int, Meta(ge=1, le=MAX_STEPS)] | None = None
    time: Annotated[float, Meta(ge=0, le=1e10)] | None = None


class _Candidate(NamedTuple):
    rank: tuple[bool, float]
    """Whether it lacks an altitude, and its distance in steps from the middle of its step."""
    sensed: Sensed


def parse_sensed(body: bytes, mission: Mission, agent: int) -> Sensed:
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
    if sent.position is None:
        where = Sensed(position=None if mission.spec.world else NOWHERE[0])
    else:
        where = locate(_in_metres(sent.position, "this vehicle", mission), mission, agent)
    return msgspec.structs.replace(
        where, readings=readings, unwatched=sent.unwatched, step=sent.step, time=sent.time
    )


def locate(position: Position, mission: Mission, agent: int) -> Sensed:
    """Return a vehicle's own position as a step takes it. Only a flight may leave the grid."""
    cell = cell_of(position.in_cells(mission.spec.cell_metres))
    if agent not in mission.corridors:
        return Sensed(position=_on_grid(cell, mission))
    return Sensed(position=cell if _grid(mission).holds(cell) else None, navigation=position)


def _in_metres(sent: Cell | _Place, name: str, mission: Mission) -> Position:
    spec = mission.spec
    match sent:
        case (x, y):
            return Position(x * spec.cell_metres, y * spec.cell_metres)
        case _Place(lat=None, lon=None, rel_alt=None, x=float(east), y=float(north)):
            return Position(east, north, sent.z)
        case _Place(lat=float(latitude), lon=float(longitude), x=None, y=None, z=None):
            if not spec.earth:
                raise BadSensing("the mission has no world.origin, so give cells and not degrees")
            position = spec.earth.position((latitude, longitude), sent.rel_alt)
            if spec.is_far_off_the_grid(position.in_cells(spec.cell_metres)):
                raise BadSensing(f"{name} is off the grid by over 20 km; are lat and lon swapped?")
            return position
    raise BadSensing(f"give the position of {name} as lat, lon and rel_alt, or as x, y and z")


def _grid(mission: Mission) -> Box:
    return Box(*map(range, mission.spec.grid_size))


def _on_grid(cell: Cell, mission: Mission) -> Cell:
    if not _grid(mission).holds(cell):
        last = [side - 1 for side in mission.spec.grid_size]
        raise BadSensing(f"{list(cell)} is off the grid, which runs from [0, 0] to {last}")
    return cell


def _readings(sent: dict[int, Cell | _Place] | str, mission: Mission) -> Observation:
    """A real sensor sees past the grid's edge. To the model, a vehicle out there is not seen."""
    named = sent if isinstance(sent, str) else dict.fromkeys(sent, NOWHERE[0])
    if objection := mission.problem.objection_to(named):
        raise BadSensing(objection)
    if isinstance(sent, str):
        return sent
    if sent and not mission.spec.sensor:
        raise BadSensing("the mission has no [sensor], so it has no use for readings")
    cells = {
        j: cell_of(_in_metres(at, f"agent {j}", mission).in_cells(mission.spec.cell_metres))
        if isinstance(at, _Place)
        else _on_grid(at, mission)
        for j, at in sent.items()
    }
    return {j: cell for j, cell in cells.items() if _grid(mission).holds(cell)}


class ReadingBuffer:
    """Of a step's reports, the nearest to its middle stands: it allows the most clock error."""

    def __init__(self, mission: Mission, agent: int) -> None:
        self._spec, self._agent = mission.spec, agent
        self._positions: dict[int, _Candidate] = {}
        self._readings: dict[int, _Candidate] = {}

    def put(self, sensed: Sensed, at_steps: float, open_steps: range) -> int | None:
        """Gives the step that it counts for, if that is among those still open."""
        step = math.floor(at_steps) + 1
        if step not in open_steps[:MAX_STEPS_EARLY]:
            return None
        distance = abs(at_steps - (step - 0.5))
        if sensed.position or sensed.navigation:
            lacks_altitude = sensed.navigation is None or sensed.navigation.z is None
            _offer(self._positions, step, _Candidate((lacks_altitude, distance), sensed))
        if sensed.readings is not None:
            _offer(self._readings, step, _Candidate((False, distance), sensed))
        return step

    def take(self, step: int) -> Sensing:
        """Return what was sensed in a step, and forget it and anything earlier."""
        place, report = (
            held[step].sensed if step in held else Sensed()
            for held in (self._positions, self._readings)
        )
        self._positions = {later: p for later, p in self._positions.items() if later > step}
        self._readings = {later: r for later, r in self._readings.items() if later > step}
        position, readings = report.position or place.position, report.readings
        if position is None:
            readings = None
        elif not (self._spec.sensor or self._spec.problem):  # With no sensor, nothing is missed.
            readings = {}
        elif readings is not None and self._spec.sight.observe_self:
            # No sensor sees its own vehicle, and to the model that would be a reading of nothing.
            readings = {self._agent: position} | sightings(readings)
        return Sensing(step, position, readings, report.unwatched, navigation=place.navigation)


def _offer(held: dict[int, _Candidate], step: int, new: _Candidate) -> None:
    if step not in held or new.rank <= held[step].rank:
        held[step] = new
