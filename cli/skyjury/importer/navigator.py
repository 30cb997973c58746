"""Stepping through a mission's commands as an autopilot does, to find the legs that it flies.

Where ArduPilot and PX4 differ and the file does not say which it is for, the legs that only one of
them flies are optional. Speeds and waits are kept for simulated vehicles, and are never judged.
"""

import itertools
import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import astuple, dataclass
from functools import cached_property

from agentd.common.errors import InputError
from agentd.common.geometry import Place
from agentd.mission.flight_plan import MAX_LEGS, MAX_SPEED, MIN_SPEED
from skyjury.importer.items import (
    ABOVE_SEA,
    ABOVE_TERRAIN,
    LANDINGS,
    LOITERS,
    ROUTE,
    TAKE_OFFS,
    Command,
    Item,
)
from skyjury.importer.itinerary import (
    SAME_PLACE_METRES,
    Course,
    Itinerary,
    Leg,
    metres_between,
    with_spline_bulges,
)

# Lengths are in metres, and speeds in metres a second.
_HOVER_SPEED, _CRUISE_SPEED = 10.0, 20.0  # ArduCopter's default, and our guess for wings
_COPTER_CIRCLE, _WING_CIRCLE = 10.0, 80.0  # ArduCopter's CIRCLE_RADIUS, and PX4's NAV_LOITER_RAD
_LOWEST_RETURN = 15.0  # ArduCopter's RTL_ALT
_METRES_PER_METRE_CLIMBED = 10  # a wing's shallow climb, of about 6 degrees
_FASTEST_TURN_SECONDS = 18.0  # ArduCopter's CIRCLE_RATE is 20 degrees a second
_GUESSED_ALTITUDE = 30.0
_IN_THE_AIR = 5.0  # above home, and more than a barometer drifts on the ground
_FAR_BELOW_HOME = 150
_LONGEST, _LONGEST_WAIT_SECONDS = 100_000, 1e9

_FIXED_WING_STATE = 4  # of MAV_VTOL_STATE
_LAST_NAVIGATION = 95  # commands up to this one decide where the vehicle goes
_ALSO_STEER = {192, 224, 42702, 42703}  # reposition, set the current item, and scripts


@dataclass
class _Vehicle:
    """What the commands so far have made of the vehicle."""

    place: Place
    home: Place
    altitude: float = 0.0
    """Metres above home."""
    is_altitude_a_guess: bool = False
    is_airborne: bool = False
    has_landed: bool = False
    is_on_wings: bool = False
    speed: float | None = None
    """The speed that the mission has set, if it has."""


class Navigator:
    """One pass through a mission's items, which follows their jumps and collects legs.

    `speed` is the vehicle's own, in metres a second. With `is_renumbered`, a jump names a row by
    its place in the file, as ground stations upload it, and otherwise by the index written in it.
    With `resets_jumps`, a jump that has used up its repeats counts afresh when it is next reached,
    as in recent ArduPilot. In older ArduPilot and in PX4 it is passed over from then on.
    """

    def __init__(
        self,
        itinerary: Itinerary,
        speed: float | None,
        *,
        is_renumbered: bool = True,
        resets_jumps: bool = False,
    ) -> None:
        self.reached: set[int] = set()
        self.ends_loitering = False
        self.renumbered_jump: Item | None = None  # the first that `is_renumbered` matters to
        self.used_up_jump: Item | None = None  # the first that `resets_jumps` matters to
        self._itinerary, self._file, self._own_speed = itinerary, itinerary.file, speed
        self._airframe = itinerary.airframe
        self._is_renumbered, self._resets_jumps = is_renumbered, resets_jumps
        home = itinerary.home
        self._vehicle = _Vehicle(home, home, is_on_wings=self._airframe == "plane")
        self._legs: list[Leg] = []
        self._lap_start: int | None = None
        self._jump_visits: Counter[int] = Counter()
        self._legs_before: dict[Hashable, int] = {}  # by the whole state at an endless jump
        backwards = list(enumerate(self._file.items))[::-1]  # so the first of two alike stands
        self._by_number: dict[float | None, int] = {item.number: n for n, item in backwards}
        self._by_uploaded_number: dict[float | None, int] = {
            item.uploaded_number: n for n, item in backwards
        }
        self._by_tag: dict[float | None, int] = {
            item.parameter(1): n for n, item in backwards if item.command == Command.TAG
        }

    def run(self) -> Course:
        """Return the legs of the whole mission."""
        if self._file.start_altitude > _IN_THE_AIR:  # a pilot took it up before its mission began
            self._vehicle.altitude, self._vehicle.is_airborne = self._file.start_altitude, True
            self._vehicle.is_on_wings = self._airframe != "copter"
            self._add_leg(radius=self._circle_at_home())
        return self._run_from(0)

    def run_from_the_air(self, first: int) -> Course:
        """Return the legs of a vehicle that comes to that item from some unknown altitude."""
        vehicle = self._vehicle
        vehicle.is_airborne, vehicle.is_on_wings = True, self._airframe != "copter"
        vehicle.altitude, vehicle.is_altitude_a_guess = _GUESSED_ALTITUDE, True
        return self._run_from(first)

    def add_rally_point(self, item: Item) -> None:
        if place := self._file.place_of(item):
            self._take_altitude(item)
            self._allow_return_to(place, self._vehicle.altitude)

    def _run_from(self, first: int) -> Course:
        index: int | None = first
        for _ in range(10 * MAX_LEGS):
            if index is None or index >= len(self._file.items):
                return with_spline_bulges(self._course(), self._itinerary.home)
            index = self._obey(index, self._file.items[index])
            if len(self._legs) > MAX_LEGS:
                break
        problem = f"with its jumps it has more than the limit of {MAX_LEGS:,} legs"
        raise InputError(f"{self._file.path}: {problem}; repeat them less often, or for ever")

    def _course(self) -> Course:
        legs, start = self._legs, self._lap_start
        if start is None:
            return Course(legs, [])
        # A loop is known for one only on its second round, and need be written only once.
        while 0 < start < len(legs) and legs[start - 1] == legs[-1]:
            start -= 1
            legs.pop()
        lap = legs[start:]
        if len({leg.to for leg in lap if leg.to}) < 2 and len({leg.altitude for leg in lap}) < 2:
            self.ends_loitering = self._vehicle.is_airborne
            return Course(legs, [])
        return Course(legs[:start], lap)

    def _obey(self, index: int, item: Item) -> int | None:
        """Carry out one item. Return the index of the next, or None if the mission ends."""
        if self._vehicle.has_landed and not self._goes_on_after_landing(item):
            return None
        self.reached.add(index)
        if item.command in (Command.JUMP, Command.JUMP_TO_TAG):
            return self._jump(index, item)
        if item.command == Command.RETURN:
            return index + 1 if self._return(index) else None
        if item.command in TAKE_OFFS:
            self._take_off(item)
        elif item.command in LANDINGS:
            self._land(item)
        elif item.command == Command.PLACE_PAYLOAD:
            self._place_payload(item)
        elif item.command in ROUTE:
            self._fly_to(item)
        else:
            self._obey_without_place(item)
        self.ends_loitering = item.command == Command.LOITER_FOR_EVER
        return None if self.ends_loitering else index + 1

    def _obey_without_place(self, item: Item) -> None:
        """Carry out an item that names no place to fly to."""
        vehicle = self._vehicle
        match item.command:
            case Command.CONTINUE_TO_ALTITUDE:
                self._climb_straight_ahead(item)
            case Command.DELAY:
                if item.parameter(1) > 0:  # or else it waits for a time of day
                    self._add_leg(hold_seconds=self._checked_wait(item, item.parameter(1)))
            case Command.CHANGE_SPEED:
                self._change_speed(item)
            case Command.VTOL_TRANSITION if self._airframe == "vtol":
                vehicle.is_on_wings, vehicle.speed = item.parameter(1) == _FIXED_WING_STATE, None
            case Command.SET_HOME:
                given = None if item.parameter(1) == 1 else self._file.place_of(item)
                vehicle.home = given or vehicle.place
                self._allow_return_to(vehicle.home, _LOWEST_RETURN)
            case command if command <= _LAST_NAVIGATION or command in _ALSO_STEER:
                self._itinerary.warn(
                    f"{item.where} is command {command}, whose course is unknown; a vehicle "
                    "that leaves its line there will be accused"
                )

    def _goes_on_after_landing(self, item: Item) -> bool:
        """Return whether a vehicle that has landed may carry out this item."""
        if item.command in (Command.LANDING_START, Command.RETURN, *LANDINGS):
            return False
        if item.command in ROUTE - TAKE_OFFS:  # PX4's rotors take off for it without being told
            return self._airframe != "plane" and self._file.autopilot != "ardupilot"
        return True

    def _take_off(self, item: Item) -> None:
        vehicle, autopilot = self._vehicle, self._file.autopilot
        is_vertical = self._airframe != "plane" or item.command == Command.VTOL_TAKE_OFF
        if is_vertical:
            before = vehicle.altitude
            self._take_altitude(item)
            # A patrol may jump back to its take-off, for which ArduCopter never descends.
            self._add_leg(optional=vehicle.is_airborne and vehicle.altitude < before)
        else:
            self._climb_straight_ahead(item)
        vehicle.is_airborne, vehicle.has_landed = True, False
        if item.command == Command.VTOL_TAKE_OFF and self._airframe == "vtol":
            vehicle.is_on_wings = True
        # ArduPilot ignores the coordinates. PX4 flies to them, but its planes turn away as soon as
        # they have the altitude.
        place = self._file.place_of(item)
        if not place or autopilot == "ardupilot":
            return
        if self._itinerary.home_radius or metres_between(vehicle.place, place) > SAME_PLACE_METRES:
            self._add_leg(place, optional=autopilot is None or not is_vertical)

    def _climb_straight_ahead(self, item: Item) -> None:
        """Climb on wings along whatever heading the vehicle has, which the file does not say."""
        before = self._vehicle.altitude
        self._take_altitude(item)
        metres = abs(self._vehicle.altitude - before) * _METRES_PER_METRE_CLIMBED
        if not self._legs:
            metres += self._itinerary.home_radius
        self._add_leg(radius=min(metres, _LONGEST))

    def _fly_to(self, item: Item) -> None:
        """Fly to a waypoint, a spline's end or a loiter."""
        vehicle = self._vehicle
        self._take_altitude(item)
        if not vehicle.is_airborne and self._airframe != "plane" and vehicle.altitude > 0:
            self._add_leg(optional=True)  # PX4 climbs first, and a pilot may do either
        vehicle.is_airborne, vehicle.has_landed = True, False
        is_spline = item.command == Command.SPLINE
        if is_spline and self._airframe != "copter":
            self._itinerary.warn("only copters fly splines, so its splines are taken as straight")
        radius = self._radius(item)
        self._add_leg(
            self._file.place_of(item),
            radius=radius,
            hold_seconds=self._checked_wait(item, self._hold_seconds(item, radius)),
            is_spline=is_spline and self._airframe == "copter",
        )

    def _radius(self, item: Item) -> float:
        """Return the radius of the circle that the vehicle may be in at an item's place."""
        has_wings, radius = self._airframe != "copter", 0.0
        if item.command == Command.WAYPOINT and has_wings:
            radius = max(item.parameter(2), abs(item.parameter(3)))  # to accept it, and to pass it
        elif item.command == Command.WAYPOINT and self._file.autopilot != "ardupilot":
            radius = max(item.parameter(2), 0.0)
        elif item.command in LOITERS and has_wings:
            given = item.parameter(2 if item.command == Command.LOITER_TO_ALTITUDE else 3)
            radius = max(abs(given), _WING_CIRCLE)  # some loiters use the autopilot's own
        elif item.command == Command.LOITER_TURNS:
            radius = abs(item.parameter(3)) or _COPTER_CIRCLE
        if radius > _LONGEST:
            raise self._file.error(item, f"its radius of {radius:g} m is past the limit of 100 km")
        return radius

    def _hold_seconds(self, item: Item, radius: float) -> float:
        if item.command == Command.LOITER_TURNS:
            turn_seconds = max(_FASTEST_TURN_SECONDS, math.tau * radius / self._speed())
            return abs(item.parameter(1)) * turn_seconds
        is_waypoint = item.command in (Command.WAYPOINT, Command.SPLINE)
        if item.command == Command.LOITER_TIME or (is_waypoint and not self._vehicle.is_on_wings):
            return max(0.0, item.parameter(1))
        return 0.0

    def _checked_wait(self, item: Item, seconds: float) -> float:
        if seconds > _LONGEST_WAIT_SECONDS:
            raise self._file.error(item, f"its wait of {seconds:g} s is past the limit of 10⁹ s")
        return seconds

    def _place_payload(self, item: Item) -> None:
        """Fly to the place, descend until the payload touches the ground, and climb back."""
        self._fly_to(item)
        vehicle = self._vehicle
        arrival = vehicle.altitude, vehicle.is_altitude_a_guess
        if 0 < (deepest := item.parameter(1)) < vehicle.altitude:
            vehicle.altitude -= deepest
        else:  # it goes down to the ground, whose height at that place is unknown
            vehicle.altitude, vehicle.is_altitude_a_guess = min(0.0, vehicle.altitude), True
        self._add_leg()
        vehicle.altitude, vehicle.is_altitude_a_guess = arrival
        self._add_leg()

    def _land(self, item: Item) -> None:
        vehicle, place = self._vehicle, self._file.place_of(item)
        if self._airframe == "plane" and item.command == Command.LAND:
            vehicle.altitude, vehicle.is_altitude_a_guess = 0.0, False
            if item.altitude:  # the runway may lie below home
                self._take_altitude(item)
                vehicle.altitude = min(0.0, vehicle.altitude)
            self._touch_down(place)
            return
        glides = self._airframe != "copter"  # a VTOL may lose its height on the way in
        if place:
            self._add_leg(place, optional=glides)
        vehicle.is_altitude_a_guess = vehicle.altitude < 0  # the ground is somewhere below that
        vehicle.altitude = min(0.0, vehicle.altitude)
        self._touch_down(place if glides else None)

    def _touch_down(self, place: Place | None, *, optional: bool = False) -> None:
        self._add_leg(place, optional=optional)
        vehicle = self._vehicle
        vehicle.is_airborne, vehicle.has_landed = False, not optional
        vehicle.is_on_wings = self._airframe == "plane"

    def _return(self, index: int) -> bool:
        """Fly home and land. Return whether the mission may go on after that.

        ArduPlane and PX4 leave the mission for their return mode. ArduCopter stays in it, and
        carries on with the items that follow.
        """
        vehicle = self._vehicle
        later = (item.command for item in itertools.islice(self._file.items, index + 1, None))
        following = next((each for each in later if each in {*ROUTE, Command.LANDING_START}), None)
        goes_on = (
            following in ROUTE - LANDINGS
            and self._airframe == "copter"
            and self._file.autopilot != "px4"
        )
        vehicle.speed, vehicle.altitude = None, max(vehicle.altitude, _LOWEST_RETURN)
        self._add_leg(vehicle.home, radius=self._circle_at_home(), optional=goes_on)
        vehicle.altitude, vehicle.is_altitude_a_guess = 0.0, False
        self._touch_down(None, optional=goes_on)
        return goes_on

    def _allow_return_to(self, place: Place, altitude: float) -> None:
        point = Leg(to=place, altitude=altitude, speed=0.0, radius=self._circle_at_home())
        if point not in self._itinerary.rally_points:
            self._itinerary.rally_points.append(point)

    def _circle_at_home(self) -> float:
        return 0.0 if self._airframe == "copter" else _WING_CIRCLE

    def _take_altitude(self, item: Item) -> None:
        """Give the vehicle an item's altitude, in metres above home."""
        vehicle, altitude, elevation = self._vehicle, item.altitude, self._file.home_elevation
        if abs(altitude) > _LONGEST:
            raise self._file.error(item, f"its altitude of {altitude:g} m is past the limit")
        is_literal = self._file.autopilot == "px4" and not math.isnan(item.parameters[6])
        if not altitude and not is_literal:  # ArduPilot takes 0 to mean "no change"
            if not vehicle.is_airborne:
                vehicle.altitude, vehicle.is_altitude_a_guess = _GUESSED_ALTITUDE, True
            return
        vehicle.is_altitude_a_guess = item.frame in ABOVE_TERRAIN
        if item.frame in ABOVE_SEA and elevation is None:
            self._itinerary.warn(
                "it has altitudes above the sea and no elevation for its home, so they are not "
                "judged; give that with --home LAT,LON,ELEVATION"
            )
            vehicle.is_altitude_a_guess, altitude = True, altitude - self._guessed_elevation
        elif item.frame in ABOVE_SEA and elevation is not None:
            altitude -= elevation
            if altitude < -_FAR_BELOW_HOME:
                self._itinerary.warn(
                    f"it has altitudes above the sea that are over {_FAR_BELOW_HOME} m below its "
                    f"home, at {elevation:g} m; were they meant to count from home?"
                )
        vehicle.altitude = altitude

    @cached_property
    def _guessed_elevation(self) -> float:
        """An elevation for home that keeps a simulated vehicle above the ground."""
        route = (item for item in self._file.items if item.command in ROUTE - LANDINGS)
        altitudes = (item.altitude for item in route if item.frame in ABOVE_SEA and item.altitude)
        return min(altitudes, default=_GUESSED_ALTITUDE) - _GUESSED_ALTITUDE

    def _change_speed(self, item: Item) -> None:
        kind, speed = item.parameter(1), item.parameter(2)
        if kind in (2, 3):  # these are the speeds of a climb and of a descent
            return
        if speed > 0 and not MIN_SPEED <= speed <= MAX_SPEED:
            raise self._file.error(item, f"{speed:g} m/s is not a speed that can be flown")
        if speed > 0:
            self._vehicle.speed = speed
        elif speed == -2 or self._file.autopilot == "px4":
            self._vehicle.speed = None

    def _speed(self) -> float:
        if self._vehicle.is_on_wings:
            usual = self._file.cruise_speed or _CRUISE_SPEED
        else:
            usual = self._file.hover_speed or _HOVER_SPEED
        speed = self._vehicle.speed or self._own_speed or usual
        if not MIN_SPEED <= speed <= MAX_SPEED:
            raise InputError(f"{self._file.path}: {speed:g} m/s cannot be flown; give --speed")
        return speed

    def _jump(self, index: int, item: Item) -> int | None:
        target, repeats = self._target_of(item), item.parameter(2)
        if repeats >= 0:
            return target if self._takes_counted_jump(index, item) else index + 1
        state = index, astuple(self._vehicle), frozenset(self._jump_visits.items())
        if state in self._legs_before:
            self._lap_start = self._legs_before[state]
            return None
        self._legs_before[state] = len(self._legs)
        return target

    def _takes_counted_jump(self, index: int, jump: Item) -> bool:
        repeats, visits = int(jump.parameter(2)), self._jump_visits[index]
        if visits > repeats > 0:
            self.used_up_jump = self.used_up_jump or jump
        elif visits == repeats and self._resets_jumps:
            del self._jump_visits[index]
        elif repeats:
            self._jump_visits[index] += 1
        return visits < repeats

    def _target_of(self, jump: Item) -> int:
        """Return the index of the item that a jump goes to."""
        name = jump.parameter(1)
        if jump.command == Command.JUMP_TO_TAG:
            readings = [self._by_tag]
        elif self._is_renumbered:
            readings = [self._by_uploaded_number, self._by_number]
        else:
            readings = [self._by_number, self._by_uploaded_number]
        targets = [indices[name] for indices in readings if name in indices]
        if not targets:
            raise self._file.error(jump, f"it jumps to {name:g}, which is none of its commands")
        if targets[0] != targets[-1]:
            self.renumbered_jump = self.renumbered_jump or jump
        return targets[0]

    def _add_leg(
        self,
        to: Place | None = None,
        *,
        radius: float = 0.0,
        hold_seconds: float = 0.0,
        optional: bool = False,
        is_spline: bool = False,
    ) -> None:
        """Add a leg that ends at the vehicle's altitude, at `to` or over the same place."""
        vehicle = self._vehicle
        vehicle.place = to or vehicle.place
        self._legs.append(
            Leg(
                to=to,
                altitude=vehicle.altitude,
                above_terrain=vehicle.is_altitude_a_guess,
                speed=self._speed(),
                hold_seconds=hold_seconds,
                radius=radius,
                optional=optional,
                is_spline=is_spline,
            )
        )
