"""Going through a mission as an autopilot would, to learn where it goes and how long that takes."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace

from agentd.basics.errors import InputError
from agentd.mission.flight_plan import MAX_LEGS, MAX_SPEED, MIN_SPEED
from agentd.mission.geography.earth import Earth, Place
from skyjury.missions.flown import Flown, Leg
from skyjury.missions.items import ABOVE_SEA, ROUTE, Airframe, Command, Item, MissionFile

# Metres, and metres a second. A copter's are ArduCopter's defaults, and a plane's our own guess.
_SPEEDS: dict[Airframe, float] = {"copter": 10.0, "plane": 20.0}
_CLIMB, _DESCENT = 2.5, 1.5
_COPTER_CIRCLE_METRES, _FASTEST_TURN_SECONDS = 10.0, 18.0
_FAR_FROM_HOME_METRES = 10_000
_PLANE_LOITER_METRES, _USUAL_HEIGHT, _HIGHEST_LIKELY = 60.0, 30.0, 150.0

_TAKE_OFFS = Command.TAKE_OFF, Command.VTOL_TAKE_OFF
_LANDINGS = Command.LAND, Command.VTOL_LAND
_FIXED_WING_STATE, _MOST_BETWEEN = 4, 50
_LAST_NAVIGATION = 95  # commands up to this one decide where the vehicle goes
_ALSO_STEER = {192, 193, 224, 42702, 42703}  # reposition, pause, set the current item, and scripts
_CONDITIONS = 112, 114  # which hold back the commands that follow, but not the vehicle


@dataclass(frozen=True)
class _State:
    place: Place
    home: Place
    height: float = 0.0
    is_on_wings: bool = False
    speed: float | None = None
    """As the mission has set it."""
    climb: float = _CLIMB
    descent: float = _DESCENT


def fly_through(file: MissionFile, airframe: Airframe | None, speed: float | None) -> Flown:
    """Those two take the place of what the file says, but not of its changes of speed."""
    return _Pilot(file, airframe, speed).fly()


class _Pilot:
    def __init__(self, file: MissionFile, airframe: Airframe | None, speed: float | None) -> None:
        self._file, self._items, self._told_speed = file, file.items, speed
        is_vtol = any(item.command == Command.VTOL_TAKE_OFF for item in file.items)
        self._airframe = airframe or file.airframe or ("vtol" if is_vtol else "copter")
        home, first = file.home and file.place_of(file.home), file.waypoints()[0]
        self._flown = Flown(file, home or first, has_wings=self._airframe != "copter")
        self._state = _State(home or first, home or first, is_on_wings=self._airframe == "plane")
        self._jumps: Counter[int] = Counter()
        self._laps: dict[Hashable, int] = {}  # how many legs there were, by the state at a jump
        backwards = list(enumerate(file.items))[::-1]  # so that the first of two alike stands
        self._rows: dict[float | None, int] = {item.number: n for n, item in backwards}
        self._tags: dict[float | None, int] = {
            item.parameter(1): n for n, item in backwards if item.command == Command.TAG
        }
        self._ground = _ground_under(file)
        if not home:
            self._warn("it gives no home, so it is taken to launch from its first waypoint")
        elif (far := self._metres_to(first)) > _FAR_FROM_HOME_METRES:
            self._warn(f"its home is {far / 1000:,.0f} km from its first waypoint; is it stale?")

    def fly(self) -> Flown:
        reached: set[int] = set()
        index: int | None = 0
        for _ in range(10 * MAX_LEGS):
            if index is None or index >= len(self._items):
                return self._finish(reached)
            reached.add(index)
            index = self._obey(index, self._items[index])
            if len(self._flown.legs) > MAX_LEGS:
                break
        problem = f"with its jumps it has more than the limit of {MAX_LEGS:,} legs"
        raise InputError(f"{self._file.path}: {problem}; repeat them less often, or for ever")

    def _obey(self, index: int, item: Item) -> int | None:
        """Gives the next item's place in the list, or None at the end."""
        match item.command:
            case Command.JUMP | Command.JUMP_TO_TAG:
                return self._jump(index, item)
            case Command.RETURN:
                self._change(speed=None)  # a mode of its own, at the vehicle's own speed
                self._go(self._state.home, self._state.height)
                self._land()
                return None
            case Command.DELAY if item.parameter(1) < 0:
                raise self._file.error(item, "it waits for a time of day; give a wait in seconds")
            case Command.DELAY:
                self._hold(item.parameter(1))
            case command if command in ROUTE:
                return index + 1 if self._navigate(index, item) else None
            case command if command in _CONDITIONS:
                self._note_condition(index)
            case _:
                self._adjust(item)
        return index + 1

    def _navigate(self, index: int, item: Item) -> bool:
        """Whether the mission goes on after it."""
        place, height = self._file.place_of(item) or self._state.place, self._height_of(item)
        if (
            item.command in _TAKE_OFFS
            and self._file.is_for_ardupilot
            and not self._state.is_on_wings
        ):
            place = self._state.place  # it climbs where it stands
        if item.command in _LANDINGS:
            self._go(place, self._state.height)
            self._land()
            later = (each.command for each in self._items[index + 1 :] if each.command in ROUTE)
            return next(later, None) in _TAKE_OFFS
        if item.command in _TAKE_OFFS or not self._state.height:
            self._take_off(item, place, height)
        unclimbed_seconds = self._go(place, height)
        self._hold(unclimbed_seconds * (item.command == Command.LOITER_TO_ALTITUDE))
        self._loiter(item)
        if item.command == Command.LOITER_FOR_EVER:
            self._flown.repeat_from = len(self._flown.legs)
            self._flown.legs.append(Leg(None, None, 1.0))
        return item.command != Command.LOITER_FOR_EVER

    def _take_off(self, item: Item, place: Place, height: float) -> None:
        if not self._state.is_on_wings:
            self._hold(max(0.0, height - self._state.height) / self._state.climb)
            self._change(height=height)
            if item.command == Command.TAKE_OFF and (far := self._metres_to(place)) > 20:
                self._warn(
                    f"{item.where} takes off towards a point {far:,.0f} m away, and is taken to "
                    "fly there. ArduCopter would not: for that, make its coordinates 0. For a "
                    "plane, give --vehicle plane"
                )
        elif not self._state.height and place == self._state.place:
            self._warn(
                f"{item.where} does not say which way the plane takes off; give it the coordinates "
                "at which the climb will end"
            )
        if item.command == Command.VTOL_TAKE_OFF and self._airframe == "vtol":
            self._change(is_on_wings=True)

    def _loiter(self, item: Item) -> None:
        command = item.command
        radius = abs(item.parameter(2 if command == Command.LOITER_TO_ALTITUDE else 3))
        if command in (Command.WAYPOINT, Command.SPLINE):
            self._hold(0 if self._state.is_on_wings else item.parameter(1))
        elif command not in _TAKE_OFFS and (
            self._state.is_on_wings or command == Command.LOITER_TURNS
        ):
            usual = _PLANE_LOITER_METRES if self._state.is_on_wings else _COPTER_CIRCLE_METRES
            radius = radius if radius > 1 else usual
            self._flown.loiter_metres = max(self._flown.loiter_metres, radius)
        if command == Command.LOITER_TIME:
            self._hold(item.parameter(1))
        if command == Command.LOITER_TURNS:
            turn_seconds = max(_FASTEST_TURN_SECONDS, math.tau * radius / self._speed())
            self._hold(abs(item.parameter(1)) * turn_seconds)
        if command == Command.SPLINE:
            self._warn("its splines are taken as straight; raise slack_cells if they bulge far")

    def _adjust(self, item: Item) -> None:
        kind, speed = item.parameter(1), item.parameter(2)
        if item.command == Command.CHANGE_SPEED and speed > 0:
            if not MIN_SPEED <= speed <= MAX_SPEED:
                raise self._file.error(item, f"{speed:g} m/s is not a speed that can be flown")
            self._change(**{{2: "climb", 3: "descent"}.get(int(kind), "speed"): speed})
        elif item.command == Command.CHANGE_SPEED and speed == -2:
            self._change(speed=None)
        elif item.command == Command.VTOL_TRANSITION:
            self._change(is_on_wings=kind == _FIXED_WING_STATE, speed=None)
        elif item.command == Command.SET_HOME:
            self._change(home=(kind != 1 and self._file.place_of(item)) or self._state.place)
        elif item.command <= _LAST_NAVIGATION or item.command in _ALSO_STEER:
            self._warn(f"{item.where} is command {item.command}, whose course and time are unknown")

    def _note_condition(self, index: int) -> None:
        later = (item.command for item in self._items[index : index + _MOST_BETWEEN])
        if Command.CHANGE_SPEED in itertools.takewhile(lambda each: each not in ROUTE, later):
            self._warn(f"{self._items[index].where} delays a change of speed, here made at once")

    def _jump(self, index: int, item: Item) -> int | None:
        target, repeats = self._target_of(item), item.parameter(2)
        if repeats >= 0:
            self._jumps[index] = min(self._jumps[index] + 1, int(repeats) + 1)
            return target if self._jumps[index] <= repeats else index + 1
        legs, state = len(self._flown.legs), (index, self._state, *sorted(self._jumps.items()))
        if state not in self._laps:
            self._laps[state] = legs
            return target
        if self._laps[state] == legs:  # it goes round, but nowhere
            self._flown.legs.append(Leg(None, None, 1.0))
        self._flown.repeat(self._laps[state])
        return None

    def _target_of(self, jump: Item) -> int:
        name, targets = (
            jump.parameter(1),
            self._tags if jump.command != Command.JUMP else self._rows,
        )
        if name not in targets:
            raise self._file.error(jump, f"it jumps to {name:g}, which is none of its commands")
        return targets[name]

    def _go(self, place: Place, height: float) -> float:
        """A copter's steep leg is slow. A plane's is not: gives how long it has yet to climb."""
        state, metres = self._state, self._metres_to(place)
        rise = height - state.height
        vertical_seconds = max(rise / state.climb, -rise / state.descent)
        if metres > 0.1:
            is_steep = not state.is_on_wings and vertical_seconds * self._speed() > metres
            speed = max(MIN_SPEED, metres / vertical_seconds) if is_steep else self._speed()
            self._flown.legs.append(Leg(place, speed, 0.0))
        else:
            self._hold(vertical_seconds)
        self._change(place=place, height=height)
        return vertical_seconds - metres / speed if metres > 0.1 and state.is_on_wings else 0.0

    def _land(self) -> None:
        if self._airframe != "plane":
            self._hold(self._state.height / self._state.descent)
        self._change(height=0.0, is_on_wings=self._airframe == "plane")

    def _hold(self, seconds: float) -> None:
        if seconds > 0:
            self._flown.legs.append(Leg(None, None, seconds))

    def _speed(self) -> float:
        if speed := self._state.speed or self._told_speed:
            return speed
        mode: Airframe = "plane" if self._state.is_on_wings else "copter"
        speed = self._file.speeds.get(mode, _SPEEDS[mode])
        if not MIN_SPEED <= speed <= MAX_SPEED:
            raise InputError(f"{self._file.path}: {speed:g} m/s cannot be flown; give --speed")
        basis = "the plan's estimate" if mode in self._file.speeds else f"a guess, for a {mode}"
        self._warn(
            f"where it sets no speed it is flown at {speed:g} m/s, which is {basis}. The vehicle "
            "will use its own setting: give that with --speed"
        )
        return speed

    def _height_of(self, item: Item) -> float:
        """Above home. Altitude matters only for the time that it takes. 0 means no change."""
        altitude = item.altitude
        # One that would be under the ground was meant to count from it.
        if item.frame in ABOVE_SEA and altitude > self._ground:
            altitude -= self._ground
        return altitude if altitude > 0 else self._state.height or _USUAL_HEIGHT

    def _finish(self, reached: set[int]) -> Flown:
        flown = self._flown
        if not flown.legs:
            raise InputError(f"{self._file.path}: it ends before it has gone anywhere")
        flown.left_out += self._file.left_out
        if ignored := sorted({item.command for item in self._items}.difference(Command)):
            numbers = ", ".join(map(str, ignored))
            flown.left_out.append(f"commands that are no part of a route (MAV_CMD {numbers})")
        never = (item for n, item in enumerate(self._items) if n not in reached)
        if unreached := [item.where for item in never if item.command in ROUTE]:
            more = f" and {len(unreached) - 1} more" * (len(unreached) > 1)
            flown.left_out.append(f"waypoints that it never reaches ({unreached[0]}{more})")
        return flown

    def _metres_to(self, place: Place) -> float:
        return math.hypot(*Earth(self._state.place).point(place))

    def _change(self, **changes: object) -> None:
        self._state = replace(self._state, **changes)  # type: ignore[arg-type]

    def _warn(self, warning: str) -> None:
        if warning not in self._flown.warnings:
            self._flown.warnings.append(warning)


def _ground_under(file: MissionFile) -> float:
    """Above the sea. With no home to tell it, a mission that is all high up is over high ground."""
    if file.home and file.home.altitude:
        return file.home.altitude
    route = (item for item in file.items if item.command in ROUTE and item.frame in ABOVE_SEA)
    lowest = min((item.altitude for item in route if item.altitude), default=0.0)
    return lowest - _USUAL_HEIGHT if lowest > _HIGHEST_LIKELY else 0.0
