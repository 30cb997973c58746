"""Position and readings from the vehicle's own software, sorted into steps. No I/O, no clock.

A step takes only what was sensed during it. An older position is stale: the window of the sensor
would be in the wrong place, and one wrong "nothing" is enough for a false verdict.
"""

import codecs
import math
from typing import Annotated, Generic, NamedTuple, TypeVar

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from agentd.cells import Cell, Observation, sightings
from agentd.mission.limits import MAX_STEPS
from agentd.mission.model import Mission
from agentd.mission.spec import NOWHERE

MAX_STEPS_EARLY = 256
TIME_HINT = "; give the time in Unix seconds, by this machine's clock"

T = TypeVar("T")


class BadSensing(Exception):
    """What the vehicle's software has sent cannot be used."""

    def __init__(self, problem: str, *, is_untimely: bool = False) -> None:
        super().__init__(problem)
        self.is_untimely = is_untimely


class Sensed(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The body of `POST /sensing`. With neither a step nor a time, it is of this moment."""

    position: Cell | None = None
    readings: Observation | None = None
    step: Annotated[int, Meta(ge=1, le=MAX_STEPS)] | None = None
    time: Annotated[float, Meta(ge=0, le=1e10)] | None = None


class _Candidate(NamedTuple, Generic[T]):
    steps_from_middle: float
    value: T


def parse_sensed(body: bytes, mission: Mission) -> Sensed:
    try:
        sensed = msgspec.json.decode(body.removeprefix(codecs.BOM_UTF8), type=Sensed, strict=False)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise BadSensing(str(error)[:200] + TIME_HINT * ("$.time" in str(error))) from None
    if sensed.position is None and sensed.readings is None:
        raise BadSensing("give a position, readings, or both")
    if sensed.step is not None and sensed.time is not None:
        raise BadSensing("give a step or a time, and not both")
    if sensed.readings is not None and (objection := mission.problem.objection_to(sensed.readings)):
        raise BadSensing(objection)
    if mission.spec.world is None and sensed.position is None:
        sensed = replace(sensed, position=NOWHERE[0])
    width, height = mission.spec.grid_size
    for x, y in filter(None, [sensed.position, *sightings(sensed.readings).values()]):
        if not (0 <= x < width and 0 <= y < height):
            last = f"[{width - 1}, {height - 1}]"
            raise BadSensing(f"[{x}, {y}] is off the grid, which runs from [0, 0] to {last}")
    return sensed


class Senses:
    """Of a step's reports, the nearest to its middle stands: it allows the most clock error."""

    def __init__(self, mission: Mission, agent: int) -> None:
        self._mission, self._agent = mission, agent
        self._positions: dict[int, _Candidate[Cell]] = {}
        self._readings: dict[int, _Candidate[tuple[Cell | None, Observation]]] = {}

    def put(self, sensed: Sensed, at_steps: float, open_steps: range) -> int | None:
        """Gives the step that it counts for, if that is among those still open."""
        step = math.floor(at_steps) + 1
        if step not in open_steps[:MAX_STEPS_EARLY]:
            return None
        distance = abs(at_steps - (step - 0.5))
        if sensed.position is not None:
            _offer(self._positions, step, _Candidate(distance, sensed.position))
        if sensed.readings is not None:
            _offer(self._readings, step, _Candidate(distance, (sensed.position, sensed.readings)))
        return step

    def take(self, step: int) -> tuple[Cell | None, Observation | None]:
        """Anything of an earlier step goes too."""
        place, report = self._positions.get(step), self._readings.get(step)
        self._positions = {later: p for later, p in self._positions.items() if later > step}
        self._readings = {later: r for later, r in self._readings.items() if later > step}
        position, readings = report.value if report else (None, None)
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
