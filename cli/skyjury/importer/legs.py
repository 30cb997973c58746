"""From a mission file to its itinerary: home, legs, rally points and landing sequences."""

import itertools
import math

from agentd.common.errors import InputError
from agentd.mission.flight_plan import MAX_RALLY_POINTS, Airframe
from skyjury.importer.items import LANDINGS, ROUTE, Command, Item, MissionFile
from skyjury.importer.itinerary import SAME_PLACE_METRES, Course, Itinerary, merged, metres_between
from skyjury.importer.navigator import Navigator

_UNKNOWN_HOME_METRES = 300.0
_FAR_FROM_HOME_METRES = 10_000


def itinerary_of(file: MissionFile, airframe: Airframe | None, speed: float | None) -> Itinerary:
    """Return where a mission goes. `airframe` and `speed` take the place of the file's own."""
    is_vtol = any(item.command == Command.VTOL_TAKE_OFF for item in file.items)
    airframe = airframe or file.airframe or ("vtol" if is_vtol else "copter")
    itinerary = Itinerary(file, airframe, file.home or file.waypoints()[0])
    _check_home(itinerary)
    reached = _add_course(itinerary, speed)
    reached |= _add_landing_sequences(itinerary, speed)
    rally_items = [item for item in file.items if item.command == Command.RALLY_POINT]
    for item in file.rally_points + rally_items:
        Navigator(itinerary, speed).add_rally_point(item)
    _add_notes(itinerary, reached)
    return itinerary


def _check_home(itinerary: Itinerary) -> None:
    file = itinerary.file
    to_first = metres_between(itinerary.home, file.waypoints()[0])
    if file.start and (to_start := metres_between(itinerary.home, file.start)) > SAME_PLACE_METRES:
        itinerary.home_radius = math.ceil(to_start)
    if not file.home:
        itinerary.home_radius = max(itinerary.home_radius, _UNKNOWN_HOME_METRES)
        itinerary.warn(
            f"it gives no home, so it may launch anywhere within {itinerary.home_radius:,.0f} m "
            "of its first waypoint; give the launch point with --home LAT,LON"
        )
    elif to_first > _FAR_FROM_HOME_METRES:
        itinerary.warn(
            f"its home is {to_first / 1000:,.0f} km from its first waypoint; if that is stale, "
            "give the launch point with --home LAT,LON"
        )


def _add_course(itinerary: Itinerary, speed: float | None) -> set[int]:
    """Fill in the mission's own legs, and return the indices of the items that it reaches."""
    navigator = Navigator(itinerary, speed)
    course = navigator.run()
    if not course.legs:
        raise InputError(f"{itinerary.file.path}: it ends before it has gone anywhere")
    itinerary.ends_loitering = navigator.ends_loitering
    if jump := navigator.renumbered_jump:
        both = _with_other_way(course, Navigator(itinerary, speed, is_renumbered=False))
        outcome = "both ways are allowed" if both else "only the renumbered way is allowed"
        itinerary.warn(
            f"{jump.where} jumps to {jump.parameter(1):g}, which is another row once a ground "
            f"station has renumbered the rows from 0, and {outcome}; number the rows in order"
        )
        course = both or course
    if (jump := navigator.used_up_jump) and itinerary.file.autopilot != "px4":
        both = _with_other_way(course, Navigator(itinerary, speed, resets_jumps=True))
        if not both:
            itinerary.warn(
                f"the jump at {jump.where} is reached again after its last repeat, and is then "
                "taken to be passed over. Recent ArduPilot would repeat it afresh and be accused; "
                "set bit 3 of its MIS_OPTIONS, or write the repeats out"
            )
        course = both or course
    itinerary.course = course
    return navigator.reached


def _with_other_way(course: Course, other: Navigator) -> Course | None:
    """Return a course that allows the other navigator's too, or None if there is none."""
    try:
        return merged(course, other.run())
    except InputError:  # the other way cannot be flown, or is past a limit
        return None


def _add_landing_sequences(itinerary: Itinerary, speed: float | None) -> set[int]:
    """Fill in the legs that a return may fly to land, and return their items' indices."""
    items = itinerary.file.items
    starts = [n for n, item in enumerate(items) if item.command == Command.LANDING_START]
    if not starts:  # a landing pattern that was saved as plain items begins with its circle
        starts = [
            n
            for n, (circle, landing) in enumerate(itertools.pairwise(items))
            if circle.command == Command.LOITER_TO_ALTITUDE and landing.command in LANDINGS
        ]
    if len(starts) > MAX_RALLY_POINTS:
        problem = f"it has more than the limit of {MAX_RALLY_POINTS} landing sequences"
        raise InputError(f"{itinerary.file.path}: {problem}")
    reached: set[int] = set()
    for start in starts:
        navigator = Navigator(itinerary, speed)
        legs = navigator.run_from_the_air(start).legs
        if sequence := list(itertools.dropwhile(lambda leg: not leg.to, legs)):
            itinerary.landing_sequences.append(sequence)
        reached |= navigator.reached
    return reached


def _add_notes(itinerary: Itinerary, reached: set[int]) -> None:
    file, notes = itinerary.file, itinerary.notes
    if waits := [item for item in file.items if not item.autocontinue]:
        notes.append(f"Autocontinue is off at {_listed(waits)}, and it may wait there.")
    left_out = ["the geofence"] if file.has_geofence else []
    if ignored := sorted({item.command for item in file.items}.difference(Command)):
        numbers = ", ".join(map(str, ignored))
        left_out.append(f"commands that are no part of a route (MAV_CMD {numbers})")
    skipped = (item for n, item in enumerate(file.items) if n not in reached)
    if unreached := [item for item in skipped if item.command in ROUTE]:
        left_out.append(f"waypoints that it never reaches ({_listed(unreached)})")
    if left_out:
        notes.append(f"Left out: {'; '.join(left_out)}.")


def _listed(items: list[Item]) -> str:
    return f"{items[0].where} and {len(items) - 1} more" if items[1:] else items[0].where
