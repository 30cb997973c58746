"""A mission as MAVLink has it: a list of commands, whichever kind of file they came from."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Literal, NamedTuple

from agentd.common.errors import InputError
from agentd.common.geometry import LocalFrame, Place
from agentd.mission.flight_plan import Airframe

Autopilot = Literal["ardupilot", "px4"]


class Command(IntEnum):
    """The values of MAV_CMD that have a bearing on where a vehicle flies."""

    WAYPOINT = 16
    LOITER_FOR_EVER = 17
    LOITER_TURNS = 18
    LOITER_TIME = 19
    RETURN = 20
    LAND = 21
    TAKE_OFF = 22
    CONTINUE_TO_ALTITUDE = 30
    LOITER_TO_ALTITUDE = 31
    SPLINE = 82
    VTOL_TAKE_OFF = 84
    VTOL_LAND = 85
    DELAY = 93
    PLACE_PAYLOAD = 94
    JUMP = 177
    CHANGE_SPEED = 178
    SET_HOME = 179
    LANDING_START = 189
    TAG = 600
    JUMP_TO_TAG = 601
    VTOL_TRANSITION = 3000
    RALLY_POINT = 5100


TAKE_OFFS = {Command.TAKE_OFF, Command.VTOL_TAKE_OFF}
LANDINGS = {Command.LAND, Command.VTOL_LAND}
LOITERS = {
    Command.LOITER_FOR_EVER,
    Command.LOITER_TURNS,
    Command.LOITER_TIME,
    Command.LOITER_TO_ALTITUDE,
}
ROUTE = {Command.WAYPOINT, Command.SPLINE, Command.PLACE_PAYLOAD, *TAKE_OFFS, *LANDINGS, *LOITERS}
"""The commands whose coordinates are flown to. Fences, cameras and returns have some too."""

# These are values of MAV_FRAME.
SEA_FRAME, HOME_FRAME = 0, 3
ABOVE_SEA, ABOVE_TERRAIN = {0, 5}, {10, 11}
_IN_DEGREES, _AS_INTEGERS = {0, 2, 3, 5, 6, 10, 11}, {5, 6, 11}
_NORTH_EAST_DOWN, _EAST_NORTH_UP = 1, 4

_FENCE_COMMANDS = range(5000, 5005)


class Item(NamedTuple):
    """One command of a mission."""

    where: str
    """Its place in its file, for messages, as in "line 4"."""
    frame: int
    command: int
    parameters: tuple[float, ...]
    """There are seven, and the last three are usually latitude, longitude and altitude."""
    number: int | None = None
    """The number that the file gives it, by which a jump names it."""
    uploaded_number: int | None = None
    """Its number after a ground station has renumbered a waypoint file's rows in order."""
    autocontinue: bool = True

    def parameter(self, n: int) -> float:
        """Return the parameter that MAVLink numbers `n`, from 1. One that is unset is 0."""
        value = self.parameters[n - 1]
        return 0.0 if math.isnan(value) else value

    @property
    def altitude(self) -> float:
        """Metres above the sea, the terrain or home, as its frame says."""
        return -self.parameter(7) if self.frame == _NORTH_EAST_DOWN else self.parameter(7)


@dataclass
class MissionFile:
    """What a file says about one vehicle's mission. What it does not say is None."""

    path: Path
    items: list[Item]
    home: Place | None = None
    home_elevation: float | None = None
    """Metres above the sea."""
    start: Place | None = None
    start_altitude: float = 0.0
    """Where a log shows that the vehicle went into its mission, and its metres above home."""
    rally_points: list[Item] = field(default_factory=list)
    airframe: Airframe | None = None
    autopilot: Autopilot | None = None
    hover_speed: float | None = None
    cruise_speed: float | None = None
    """These two are a plan's estimates, in metres a second, on rotors and on wings."""
    has_geofence: bool = False
    warnings: list[str] = field(default_factory=list)
    """What its reader found doubtful. Each names the file."""

    def waypoints(self) -> list[Place]:
        """Return the route's places in the file's order, without home and following no jump."""
        places = [self.place_of(item) for item in self.items if item.command in ROUTE]
        if not any(places):
            raise InputError(f"{self.path}: {self._what_it_holds()}; give a mission with a route")
        return [place for place in places if place]

    def place_of(self, item: Item) -> Place | None:
        """Return an item's latitude and longitude, or None if it means "where the vehicle is"."""
        first, second = item.parameter(5), item.parameter(6)
        if item.frame in (_NORTH_EAST_DOWN, _EAST_NORTH_UP):
            if not self.home:
                raise self.error(item, "it is in metres from home, but no home is given; add one")
            east_north = (second, first) if item.frame == _NORTH_EAST_DOWN else (first, second)
            if math.hypot(*east_north) > 1e6:
                raise self.error(item, "it is over 1,000 km from home")
            return LocalFrame(self.home).place(east_north)
        if item.frame not in _IN_DEGREES:
            raise self.error(item, f"frame {item.frame} is no place on the map; use a global one")
        if item.frame in _AS_INTEGERS and max(abs(first), abs(second)) > 10_000:
            first, second = first / 1e7, second / 1e7
        is_half_given = math.isnan(item.parameters[4]) != math.isnan(item.parameters[5])
        if is_half_given and (first or second):
            raise self.error(item, "it has only one of a latitude and a longitude")
        if not (abs(first) <= 90 and abs(second) <= 180):
            raise self.error(item, f"{first:g}, {second:g} is not a latitude and a longitude")
        return (first, second) if first or second else None

    def set_home(self, item: Item) -> None:
        """Take home from an item. Ground stations write 0 for an elevation that they lack."""
        self.home = self.place_of(item)
        if self.home and item.frame in ABOVE_SEA and item.altitude:
            self.home_elevation = item.altitude

    def error(self, item: Item, problem: str) -> InputError:
        return InputError(f"{self.path}: {item.where}: {problem}")

    def _what_it_holds(self) -> str:
        commands = {item.command for item in self.items}
        if commands.intersection(_FENCE_COMMANDS):
            return "it holds a geofence, and no waypoints"
        if Command.RALLY_POINT in commands:
            return "it holds only rally points"
        return "it has no waypoints"
