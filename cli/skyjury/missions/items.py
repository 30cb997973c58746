"""A mission as MAVLink has it: a list of commands, whichever file they came from."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Literal, NamedTuple

from agentd.basics.errors import InputError
from agentd.mission.geography.earth import Earth, Place

Airframe = Literal["copter", "plane", "vtol"]


class Command(IntEnum):
    WAYPOINT = 16
    LOITER_FOR_EVER = 17
    LOITER_TURNS = 18
    LOITER_TIME = 19
    RETURN = 20
    LAND = 21
    TAKE_OFF = 22
    LOITER_TO_ALTITUDE = 31
    SPLINE = 82
    VTOL_TAKE_OFF = 84
    VTOL_LAND = 85
    DELAY = 93
    JUMP = 177
    CHANGE_SPEED = 178
    SET_HOME = 179
    TAG = 600
    JUMP_TO_TAG = 601
    VTOL_TRANSITION = 3000


ROUTE = {16, 17, 18, 19, 21, 22, 31, 82, 84, 85}
"""Fence, camera and return rows have coordinates too, but nobody flies to those."""

ABOVE_SEA = {0, 5}
_IN_DEGREES, _AS_INTEGERS = {0, 2, 3, 5, 6, 10, 11}, {5, 6, 11}
_NORTH_EAST_DOWN, _EAST_NORTH_UP = 1, 4
_FENCES, _RALLY_POINT = range(5000, 5005), 5100


class Item(NamedTuple):
    where: str
    """In its file, as in "line 4"."""
    number: int | None
    """By which a jump names it."""
    frame: int
    command: int
    parameters: tuple[float, ...]
    """All seven. The last three are usually latitude, longitude and altitude. NaN is none."""

    def parameter(self, n: int) -> float:
        """From 1, as MAVLink counts them."""
        return 0.0 if math.isnan(value := self.parameters[n - 1]) else value

    @property
    def altitude(self) -> float:
        return -self.parameter(7) if self.frame == _NORTH_EAST_DOWN else self.parameter(7)


@dataclass
class MissionFile:
    path: Path
    items: list[Item]
    home: Item | None = None
    airframe: Airframe | None = None
    is_for_ardupilot: bool = False
    """As far as the file says."""
    speeds: dict[Airframe, float] = field(default_factory=dict)
    """As a copter and as a plane, if the file says."""
    left_out: list[str] = field(default_factory=list)

    def waypoints(self) -> list[Place]:
        """In the file's order, without home, and with no jump followed."""
        places = [self.place_of(item) for item in self.items if item.command in ROUTE]
        if not (found := [place for place in places if place]):
            raise InputError(f"{self.path}: {self._what_it_holds()}; give a mission with a route")
        return found

    def place_of(self, item: Item) -> Place | None:
        """None means wherever the vehicle is."""
        first, second = item.parameter(5), item.parameter(6)
        if item.frame in (_NORTH_EAST_DOWN, _EAST_NORTH_UP):
            if item is self.home or not (home := self.home and self.place_of(self.home)):
                raise self.error(item, "it is in metres from home, but no home is given; add one")
            east_north = (second, first) if item.frame == _NORTH_EAST_DOWN else (first, second)
            if math.hypot(*east_north) > 1e6:
                raise self.error(item, "it is over 1,000 km from home")
            return Earth(home).place(east_north)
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

    def error(self, item: Item, problem: str) -> InputError:
        return InputError(f"{self.path}: {item.where}: {problem}")

    def _what_it_holds(self) -> str:
        commands = {item.command for item in self.items}
        if commands.intersection(_FENCES):
            return "it holds a geofence, and no waypoints"
        return "it holds only rally points" if _RALLY_POINT in commands else "it has no waypoints"
