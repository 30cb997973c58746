"""Positions and readings from the vehicle's own software, parsed and sorted into steps.

A step takes only what was sensed during it. An older position is stale: the sensor's window would
be in the wrong place, and one wrong reading of "nothing" is enough for a false verdict. This module
does no I/O and reads no clock.
"""

import codecs
import math
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from agentd.agent.report import StepInput
from agentd.common.geometry import Box, Cell, Latitude, Longitude, Position, cell_of
from agentd.mission.limits import MAX_STEPS
from agentd.mission.model import Mission
from agentd.mission.sensors import Observation, sightings
from agentd.mission.spec import NOWHERE

MAX_STEPS_EARLY = 256
NO_STEP = 0
"""The step of an input that has not been assigned to one yet. Real steps count from 1."""
TIME_HINT = "; give the time in Unix seconds, by this machine's clock"

_DEGREES_HINT = '; a cell is whole numbers, and degrees are {"lat": 52.1, "lon": 4.4}'
_NOTHING = StepInput(NO_STEP, None, None)

_Axis = Annotated[float, Meta(ge=-1e7, le=1e7)]
_CellAxis = Annotated[int, Meta(ge=-(10**9), le=10**9)]
_WholeCell = tuple[_CellAxis, _CellAxis]


class SensingError(Exception):
    """What the vehicle's software has sent cannot be used."""


class UntimelySensingError(SensingError):
    """The input is valid, but it belongs to a step that has closed or is too far ahead."""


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
    """The body of `POST /sensing`. With neither a step nor a time, it describes this moment."""

    position: _WholeCell | _Place | None = None
    readings: dict[int, _WholeCell | _Place] | str | None = None
    unwatched: tuple[int, ...] = ()
    step: Annotated[int, Meta(ge=1, le=MAX_STEPS)] | None = None
    time: Annotated[float, Meta(ge=0, le=1e10)] | None = None


def parse_sensing(body: bytes, mission: Mission, agent: int) -> tuple[StepInput, float | None]:
    """Return the input in a body of `POST /sensing`, and its time in Unix seconds if it has one.

    The input's step is NO_STEP unless the body names one. Raise SensingError for a bad body.
    """
    sent = _decode(body)
    if sent.position is None and sent.readings is None:
        raise SensingError("give a position, readings, or both")
    if sent.step is not None and sent.time is not None:
        raise SensingError("give a step or a time, and not both")
    readings = None if sent.readings is None else _readings(sent.readings, mission)
    if problem := mission.excuse_error(sent.unwatched):
        raise SensingError(f"unwatched: {problem}")
    if sent.position is None:
        located = StepInput(NO_STEP, None if mission.spec.world else NOWHERE[0], None)
    else:
        located = locate(_in_metres(sent.position, "this vehicle", mission), mission, agent)
    step = sent.step or NO_STEP
    return replace(located, step=step, readings=readings, unwatched=sent.unwatched), sent.time


def locate(position: Position, mission: Mission, agent: int) -> StepInput:
    """Return an input that holds the vehicle's own position. Only a flight may leave the grid."""
    cell = cell_of(position.in_cells(mission.spec.cell_metres))
    if agent not in mission.corridors:
        return StepInput(NO_STEP, _on_grid(cell, mission), None)
    is_on_grid = _grid(mission).contains(cell)
    return StepInput(NO_STEP, cell if is_on_grid else None, None, navigation=position)


def _decode(body: bytes) -> _Body:
    try:
        return msgspec.json.decode(body.removeprefix(codecs.BOM_UTF8), type=_Body, strict=False)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        problem = str(error)[:200]
        if "$.time" in str(error):
            problem += TIME_HINT
        elif "`float` -" in str(error):
            problem += _DEGREES_HINT
        raise SensingError(problem) from None


def _in_metres(sent: Cell | _Place, name: str, mission: Mission) -> Position:
    spec = mission.spec
    match sent:
        case (x, y):
            return Position(x * spec.cell_metres, y * spec.cell_metres)
        case _Place(lat=None, lon=None, rel_alt=None, x=float(east), y=float(north)):
            return Position(east, north, sent.z)
        case _Place(lat=float(latitude), lon=float(longitude), x=None, y=None, z=None):
            if not spec.local_frame:
                raise SensingError("the mission has no world.origin, so give cells and not degrees")
            position = spec.local_frame.position((latitude, longitude), sent.rel_alt)
            if spec.is_far_off_the_grid(position.in_cells(spec.cell_metres)):
                raise SensingError(
                    f"{name} is off the grid by over 20 km; are lat and lon swapped?"
                )
            return position
    raise SensingError(f"give the position of {name} as lat, lon and rel_alt, or as x, y and z")


def _grid(mission: Mission) -> Box:
    return Box(*map(range, mission.spec.grid_size))


def _on_grid(cell: Cell, mission: Mission) -> Cell:
    if mission.spec.world is None:
        if cell != NOWHERE[0]:
            raise SensingError("the mission has no grid, so leave out the position")
    elif not _grid(mission).contains(cell):
        last = [side - 1 for side in mission.spec.grid_size]
        raise SensingError(f"{list(cell)} is off the grid, which runs from [0, 0] to {last}")
    return cell


def _readings(sent: dict[int, Cell | _Place] | str, mission: Mission) -> Observation:
    """Return the readings as cells, leaving out vehicles that were seen beyond the grid's edge."""
    named = sent if isinstance(sent, str) else dict.fromkeys(sent, NOWHERE[0])
    if problem := mission.problem.observation_error(named):
        raise SensingError(problem)
    if isinstance(sent, str):
        return sent
    if sent and not mission.spec.sensor:
        raise SensingError("the mission has no [sensor], so it has no use for readings")
    cells = {
        j: cell_of(_in_metres(at, f"agent {j}", mission).in_cells(mission.spec.cell_metres))
        if isinstance(at, _Place)
        else _on_grid(at, mission)
        for j, at in sent.items()
    }
    return {j: cell for j, cell in cells.items() if _grid(mission).contains(cell)}


class _Candidate(NamedTuple):
    """An input that competes with others for its step. The one with the lowest rank is used."""

    rank: tuple[bool, float]
    """Whether it lacks an altitude, and then its distance in steps from the middle of its step."""
    sample: StepInput


class ReadingBuffer:
    """Collects the samples that arrive for each open step, and combines them into its input.

    Of a step's positions, and of its readings, the one nearest to the middle of the step is used,
    because that allows the most clock error.
    """

    def __init__(self, mission: Mission, agent: int) -> None:
        self._spec = mission.spec
        self._agent = agent
        self._positions: dict[int, _Candidate] = {}
        self._readings: dict[int, _Candidate] = {}

    def put(self, sample: StepInput, at_steps: float, open_steps: range) -> int | None:
        """Add a sample taken `at_steps` after the start. Return its step, if that step is open."""
        step = math.floor(at_steps) + 1
        if step not in open_steps[:MAX_STEPS_EARLY]:
            return None
        distance = abs(at_steps - (step - 0.5))
        if sample.position or sample.navigation:
            lacks_altitude = sample.navigation is None or sample.navigation.z is None
            _keep_best(self._positions, step, _Candidate((lacks_altitude, distance), sample))
        if sample.readings is not None:
            _keep_best(self._readings, step, _Candidate((False, distance), sample))
        return step

    def take(self, step: int) -> StepInput:
        """Return the input of a step, and forget that step and all earlier ones."""
        located = _pop_through(self._positions, step)
        observed = _pop_through(self._readings, step)
        position = observed.position or located.position
        readings = observed.readings
        if position is None:
            readings = None
        elif not (self._spec.sensor or self._spec.problem):  # With no sensor, nothing is missed.
            readings = {}
        elif readings is not None and self._spec.observes_self:
            # No sensor sees its own vehicle, and to the model that would be a reading of nothing.
            readings = {self._agent: position} | sightings(readings)
        return StepInput(step, position, readings, observed.unwatched, located.navigation)


def _keep_best(candidates: dict[int, _Candidate], step: int, new: _Candidate) -> None:
    if step not in candidates or new.rank <= candidates[step].rank:
        candidates[step] = new


def _pop_through(candidates: dict[int, _Candidate], step: int) -> StepInput:
    """Return the sample chosen for a step, and remove the candidates up to that step."""
    sample = candidates[step].sample if step in candidates else _NOTHING
    for closed in [each for each in candidates if each <= step]:
        del candidates[closed]
    return sample
