"""Making a scenario of a team's itineraries, and telling the user what it allows and omits.

The itineraries are put on a grid that holds them all. Missions say nothing of sensors, radios or
how long to judge, so those are guessed from the kinds of vehicle and the lengths of their flights.
docs/reference/commands.md gives the reason for each guess.
"""

import itertools
import json
import math
import re
import shlex
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import TypeVar

from agentd.common.console import echo, printable
from agentd.common.errors import InputError
from agentd.common.geometry import LocalFrame, Place, Point
from agentd.common.schema import Document, Key, Override, build, to_document
from agentd.mission.flight_plan import Airframe, FlightSpec
from agentd.mission.limits import MAX_STEPS
from agentd.mission.sensors import NO_SENSOR
from agentd.mission.spec import MissionSpec
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import ScenarioFile, build_scenario
from skyjury.importer.itinerary import Itinerary, itinerary_of
from skyjury.importer.mission_file import MissionFile, read_mission
from skyjury.importer.navigator import GeoLeg
from skyjury.terminal.text import format_duration, warn

_SENSOR_METRES, _SIGMA_METRES, _RADIO_METRES = 300, 10, 1000
_WING_RANGE_FACTOR = 3  # A team with wings gets this many times those three lengths.
_GRID_SENSOR = "gaussian"
_MISS, _CLUTTER = 0.2, 0.02
_MIN_SENSOR_CELLS, _MAX_SENSOR_CELLS = 5, 1000
_COPTER_CELL_METRES, _WING_CELL_METRES = 10, 50
# The margin around the missions is a sensor's range plus a corridor's width.
_COPTER_MARGIN_METRES, _WING_MARGIN_METRES = 320, 1050
_MAX_CELLS, _MAX_DISTANCE_METRES = 5000, 500_000
_PRECISION_METRES = 0.1
_LATE_SECONDS, _SPEED_ERROR = 15, 0.2
_COPTER_WANDER_METRES, _WING_WANDER_METRES = 5, 40
_HEIGHT_WANDER_METRES, _NAVIGATION_ERROR_METRES = 3, 2
_SLOWER_THAN_ESTIMATED, _SPARE_SECONDS = 3, 300
_LAPS, _MIN_PATROL_SECONDS = 3, 1200

_SET_BY_OPTION: dict[str, Key] = {
    "--cell-metres": ("world", "cell_metres"),
    "--origin": ("world", "origin"),
    "--step-seconds": ("step_seconds",),
}
_VEHICLE_KEYS = {
    *("home", "home_radius_metres", "rally_points", "width_metres", "height_metres"),
    *("return_altitude_metres", "top_speed_metres_per_second"),
}
_NAME_IN_ERRORS = "the imported scenario"
_AIRFRAME_NAMES = {"copter": "a copter", "plane": "a plane", "vtol": "a VTOL"}
_MIN_ELEVATION, _MAX_ELEVATION = -500, 9000  # All ground is between these metres above the sea.

T = TypeVar("T")


def print_waypoints(paths: Sequence[Path], home: Sequence[str] = ()) -> None:
    """Print each mission's waypoints as JSON."""
    files = _read_files(paths, home)
    for file in files:
        for warning in file.warnings:
            warn(warning)
    echo(json.dumps([{"file": str(file.path), "waypoints": file.waypoints()} for file in files]))


def import_missions(
    paths: Sequence[Path],
    out: Path,
    *,
    force: bool = False,
    overrides: Sequence[str] = (),
    origin: str | None = None,
    cell_metres: float | None = None,
    step_seconds: float = 1.0,
    no_sensor: bool = False,
    sensor: Sequence[str] = (),
    speed: Sequence[float] = (),
    vehicle: Sequence[Airframe] = (),
    home: Sequence[str] = (),
) -> None:
    """Write the scenario of these missions to `out`, and describe it.

    `sensor`, `speed`, `vehicle` and `home` each hold nothing, one value, or one for each file.
    """
    airframes = _value_per_file(paths, vehicle, "--vehicle")
    speeds = _value_per_file(paths, speed, "--speed")
    usual = NO_SENSOR if no_sensor else _GRID_SENSOR
    sensors = [model or usual for model in _value_per_file(paths, sensor, "--sensor")]
    team = list(map(itinerary_of, _read_files(paths, home), airframes, speeds))
    if out.exists() and any(out.samefile(itinerary.setup.file.path) for itinerary in team):
        raise InputError(f"--out {out} is one of the missions; name another file")
    output = ScenarioFile(out, "import", force, warn)
    changes = [Override(text) for text in overrides]
    scenario = _scenario_of(
        team,
        changes,
        name=out.stem.encode(errors="replace").decode(),
        origin=_parse_origin(origin) if origin else None,
        cell_metres=cell_metres,
        step_seconds=step_seconds,
        sensors=sensors,
    )
    lines = [*_describe(team, scenario.spec), *_describe_guesses(scenario.spec, changes)]
    warnings = [warning for itinerary in team for warning in itinerary.setup.file.warnings]
    output.write(scenario, map(printable, [*lines, *warnings]))
    for warning in [*warnings, *scenario.warnings()]:
        warn(warning)
    name = str(out)
    echo(*lines)
    echo(f"Wrote {name}. Run it with: skyjury sim {shlex.quote(name)}")
    echo(f"Judge a recorded flight with: skyjury review {shlex.quote(name)} LOG")


def replacement_flight(old: FlightSpec, itinerary: Itinerary, frame: LocalFrame) -> FlightSpec:
    """Return a vehicle's new flight. It keeps its home, its tolerances and its rally points."""
    kept = {key: value for key, value in to_document(old).items() if key in _VEHICLE_KEYS}
    table = _flight_table(itinerary, frame)
    _widen_splines(itinerary, table, old)
    if "rally_points" in table:
        kept.pop("rally_points", None)
    return build(FlightSpec, table | kept)


def _value_per_file(paths: Sequence[Path], given: Sequence[T], option: str) -> Sequence[T | None]:
    """Return an option's value for each file, which is None if the option was not given."""
    if len(given) == len(paths):
        return given
    if len(given) > 1:
        raise InputError(f"{option}: give it once, or once for each of the {len(paths)} files")
    return [given[0] if given else None for _ in paths]


def _read_files(paths: Sequence[Path], homes: Sequence[str]) -> list[MissionFile]:
    files = []
    for path, home in zip(paths, _value_per_file(paths, homes, "--home"), strict=True):
        files.append(read_mission(path))
        if home:
            _set_home(files[-1], home)
    return files


def _parse_origin(text: str) -> Place:
    match _parse_coordinates(text):
        case [latitude, longitude]:
            return latitude, longitude
    raise InputError(f"--origin {text}: expected a latitude and a longitude, as in 47.397,8.545")


def _set_home(file: MissionFile, text: str) -> None:
    """Give a mission the home of a `--home`. Without an elevation, it keeps its own."""
    match _parse_coordinates(text):
        case [latitude, longitude]:
            file.home = latitude, longitude
        case [latitude, longitude, metres] if _MIN_ELEVATION <= metres <= _MAX_ELEVATION:
            file.home, file.home_elevation = (latitude, longitude), metres
        case _:
            raise InputError(
                f"--home {text}: expected a latitude, a longitude and perhaps metres above the "
                "sea, as in 47.397,8.545 or 47.397,8.545,488"
            )


def _parse_coordinates(text: str) -> list[float]:
    """Return a pasted latitude and longitude with any numbers after them, or else nothing."""
    words = re.split(r"\s*[,;]\s*|\s+", text.replace("−", "-").strip("[]() "))
    try:
        latitude, longitude, *rest = map(float, words)
    except ValueError:
        return []
    return [latitude, longitude, *rest] if abs(latitude) <= 90 and abs(longitude) <= 180 else []


def _scenario_of(
    team: Sequence[Itinerary],
    changes: Sequence[Override],
    *,
    name: str,
    origin: Place | None,
    cell_metres: float | None,
    step_seconds: float,
    sensors: Sequence[str],
) -> Scenario:
    """Return the team's scenario, with the user's changes. Agents are numbered in order from 0."""
    for change, (option, key) in itertools.product(changes, _SET_BY_OPTION.items()):
        if change.touches(key):
            raise InputError(f"{change}: the legs and the steps are reckoned from it; use {option}")
    has_wings = any(itinerary.setup.has_wings for itinerary in team)
    scale = _WING_RANGE_FACTOR if has_wings else 1
    frame, size = _grid(team, origin, cell_metres, has_wings)
    flights = [_flight_table(itinerary, frame) for itinerary in team]
    document: Document = {
        "name": name,
        "steps": _steps(max(map(_seconds_needed, team)), step_seconds),
        "step_seconds": step_seconds,
        "world": {"size": size, "cell_metres": frame.cell_metres, "origin": list(frame.origin)},
        "inference": {
            "f": min(len(team) - 1, max(1, (len(team) - 1) // 4)),
            "algorithm": "witness",
            "hypotheses": "open",
        },
        "radio": {"propagation": "disc"},
        "drift": _drift_table(team, step_seconds),
        "agents": [{"id": n, "flight": flight} for n, flight in enumerate(flights)],
    }
    if not _overrides_range(changes, "radio"):
        document["radio"]["range"] = math.ceil(_RADIO_METRES * scale / frame.cell_metres)
    if set(sensors) != {NO_SENSOR}:
        _add_sensors(document, sensors, changes, scale, frame.cell_metres)

    # The splines' widths and the number of steps depend on keys that the user may have changed.
    agents = build_scenario(document, _NAME_IN_ERRORS, changes).spec.agents
    changed = [agent.flight for agent in agents]
    for itinerary, table, flight in zip(team, flights, changed, strict=False):
        if flight:
            _widen_splines(itinerary, table, flight)
    if not any(change.touches(("steps",)) for change in changes):
        latest = max((flight.launch_seconds for flight in changed if flight), default=0.0)
        document["steps"] = _steps(document["steps"] * step_seconds + latest, step_seconds)
    return build_scenario(document, _NAME_IN_ERRORS)


def _add_sensors(
    document: Document,
    models: Sequence[str],
    changes: Sequence[Override],
    scale: int,
    cell_metres: float,
) -> None:
    """Give the team the first sensor in the list, and each agent that differs its own."""
    team_model = next(model for model in models if model != NO_SENSOR)
    table: Document = {} if team_model == _GRID_SENSOR else {"model": team_model}
    document["sensor"] = table
    for agent, model in zip(document["agents"], models, strict=True):
        if model != team_model:
            agent["sensor_model"] = model
    if _GRID_SENSOR in models:
        sigma = max(0.5, _SIGMA_METRES * scale / cell_metres)
        table |= {"sigma": sigma, "miss": _MISS, "clutter": _CLUTTER}
    if not _overrides_range(changes, "sensor"):
        if _GRID_SENSOR in models:
            table["range"] = _sensor_cells(_SENSOR_METRES * scale, cell_metres)
        else:
            table["range_metres"] = _SENSOR_METRES * scale


def _overrides_range(changes: Sequence[Override], table: str) -> bool:
    """Return whether the user gives the range of the radio or the sensor, in either unit."""
    keys = (table, "range"), (table, "range_metres")
    return any(change.touches(key) for change in changes for key in keys)


def _grid(
    team: Sequence[Itinerary], origin: Place | None, cell_metres: float | None, has_wings: bool
) -> tuple[LocalFrame, list[int]]:
    """Return where the grid lies and its size in cells. Its margin holds every circle."""
    (west, south), span = _extent(team)
    least = _WING_CELL_METRES if has_wings else _COPTER_CELL_METRES
    cell_metres = cell_metres or _round_size(max(least, span / _MAX_CELLS))
    radii = [leg.radius + leg.bulge_aside for itinerary in team for leg in itinerary.all_legs]
    widest = max(*radii, *(itinerary.setup.home_radius for itinerary in team))
    margin_metres = _WING_MARGIN_METRES if has_wings else _COPTER_MARGIN_METRES
    margin = math.ceil(max(margin_metres, widest) / cell_metres)
    corner = west - margin * cell_metres, south - margin * cell_metres
    latitude, longitude = origin or LocalFrame(team[0].setup.home).place(corner)
    frame = LocalFrame((round(latitude, 7), round(longitude, 7)), cell_metres)
    points = []
    for itinerary in team:
        for place in itinerary.places():
            points.append(frame.point(place))
            if min(points[-1]) < -0.5:
                raise InputError(
                    f"--origin: {itinerary.setup.file.path} goes south or west of it, to "
                    f"{place[0]:.6f}, {place[1]:.6f}; the origin is the grid's south-west corner"
                )
    return frame, [math.ceil(max(axis)) + margin + 1 for axis in zip(*points, strict=True)]


def _extent(team: Sequence[Itinerary]) -> tuple[Point, float]:
    """Return the south-west corner, in metres from the first home, and the longer side."""
    first = team[0].setup
    frame = LocalFrame(first.home)
    points = []
    for itinerary in team:
        for place in itinerary.places():
            points.append(frame.point(place))
            if math.hypot(*points[-1]) > _MAX_DISTANCE_METRES:
                raise InputError(
                    f"{itinerary.setup.file.path}: {place[0]:g}, {place[1]:g} is over 500 km "
                    f"from the home of {first.file.path}; a team's missions must be in one area"
                )
    xs, ys = zip(*points, strict=True)
    return (min(xs), min(ys)), max(max(xs) - min(xs), max(ys) - min(ys))


def _round_size(least_metres: float) -> int:
    """Return the first of 10, 20, 50, 100, 200 and so on that is large enough."""
    sizes = (digit * 10**power for power in itertools.count(1) for digit in (1, 2, 5))
    return int(next(size for size in sizes if size >= least_metres))


def _sensor_cells(metres: float, cell_metres: float) -> int:
    cells = math.ceil(metres / cell_metres)
    if cells > _MAX_SENSOR_CELLS:
        raise InputError(
            f"--cell-metres: a sensor's range of {metres:g} m is past the limit of "
            f"{_MAX_SENSOR_CELLS:,} cells; give {metres / _MAX_SENSOR_CELLS:g} or more"
        )
    return max(cells, _MIN_SENSOR_CELLS)


def _drift_table(team: Sequence[Itinerary], step_seconds: float) -> Document:
    """Return the table that says how far simulated vehicles stray from their plans."""
    all_have_wings = all(itinerary.setup.has_wings for itinerary in team)
    return {
        "steps": math.ceil(_LATE_SECONDS / step_seconds),
        "growth": _SPEED_ERROR,
        "metres": _WING_WANDER_METRES if all_have_wings else _COPTER_WANDER_METRES,
        "height_metres": _HEIGHT_WANDER_METRES,
        "navigation_metres": _NAVIGATION_ERROR_METRES,
    }


def _seconds_needed(itinerary: Itinerary) -> float:
    """Return enough time for a real flight that is late, slow and paused, or for some laps."""
    once, lap = itinerary.durations()
    seconds = _SLOWER_THAN_ESTIMATED * once + _SPARE_SECONDS
    if itinerary.course.lap or itinerary.ends_loitering:
        return max(seconds, once + _LAPS * lap, _MIN_PATROL_SECONDS)
    return seconds


def _steps(seconds: float, step_seconds: float) -> int:
    return min(MAX_STEPS, math.ceil(seconds / step_seconds))


def _flight_table(itinerary: Itinerary, frame: LocalFrame) -> Document:
    """Return the table of a `FlightSpec`."""
    decimals = math.ceil(math.log10(frame.cell_metres / _PRECISION_METRES))

    @cache
    def cells(place: Place) -> Point:
        x, y = frame.point(place)
        return round(x, decimals), round(y, decimals)

    setup, course = itinerary.setup, itinerary.course
    speeds = Counter(leg.speed for leg in course.legs if leg.to)
    speed = max(speeds, key=speeds.__getitem__, default=course.legs[0].speed)
    flight: Document = {
        "vehicle": setup.airframe,
        "home": list(cells(setup.home)),
        "home_radius_metres": setup.home_radius,
        "speed": speed,
        "legs": [_leg_table(leg, cells, speed) for leg in course.legs],
    }
    if course.lap:
        flight["repeat_from"] = len(course.once)
    if setup.rally_points:
        flight["rally_points"] = [_leg_table(leg, cells, speed) for leg in setup.rally_points]
    if itinerary.landing_sequences:
        flight["landing_sequences"] = [
            {"legs": [_leg_table(leg, cells, speed) for leg in legs]}
            for legs in itinerary.landing_sequences
        ]
    return flight


def _leg_table(leg: GeoLeg, cells: Callable[[Place], Point], usual_speed: float) -> Document:
    """Return the table of a `LegSpec`."""
    table: Document = {
        "altitude_metres": round(leg.altitude, 1),
        "above_terrain": leg.above_terrain,
        "radius_metres": round(leg.radius, 1),
        "optional": leg.optional,
    }
    if leg.to:
        table["to"] = list(cells(leg.to))
    if leg.to and leg.speed and leg.speed != usual_speed:
        table["speed"] = leg.speed
    if leg.hold_seconds:
        table["hold_seconds"] = round(leg.hold_seconds, 2)
    return table


def _widen_splines(itinerary: Itinerary, flight_table: Document, flight: FlightSpec) -> None:
    """Widen and heighten the splines in the table by their bulges, over the flight's corridor."""
    parts = flight_table, *flight_table.get("landing_sequences", [])
    tables = [leg for part in parts for leg in part["legs"]]
    for leg, table in zip(itinerary.course.legs + itinerary.landing_legs, tables, strict=True):
        if leg.bulge_aside:
            table.setdefault("width_metres", flight.width + leg.bulge_aside)
        if leg.bulge_vertical:
            table.setdefault("height_metres", flight.height + leg.bulge_vertical)


def _describe(team: Sequence[Itinerary], spec: MissionSpec) -> Iterator[str]:
    for itinerary, agent in zip(team, spec.agents, strict=False):
        if flight := agent.flight:
            yield (
                f"Agent {agent.id} is {_AIRFRAME_NAMES[flight.vehicle]} that flies "
                f"{itinerary.setup.file.path}, which {_how_it_ends(itinerary)}."
            )
            yield from (f"  {line}" for line in (*_describe_corridor(flight), *itinerary.notes))
    width, height = spec.grid_size
    yield (
        f"The grid is {width:,} × {height:,} cells of {spec.cell_metres:g} m. Judging ends "
        f"after {spec.steps:,} steps ({format_duration(spec.steps * spec.step_seconds)})."
    )


def _how_it_ends(itinerary: Itinerary) -> str:
    once, lap = itinerary.durations()
    if itinerary.course.lap:
        return f"patrols for ever, about {format_duration(lap)} a lap"
    if itinerary.ends_loitering:
        return "ends by loitering for ever"
    return f"ends after about {format_duration(once)}"


def _describe_corridor(flight: FlightSpec) -> Iterator[str]:
    width, height = flight.width, flight.height
    yield f"It must stay within {width:g} m of its line and {height:g} m of its altitude."
    legs = flight.legs
    if widths := [leg.width_metres for leg in legs if leg.width_metres]:
        yield f"Splines widen {_count(len(widths), 'leg')}, to {max(widths):g} m at most."
    if flight.home_radius_metres:
        yield f"It may start anywhere within {flight.home_radius_metres:g} m of its home."
    # A leg's height is unknown if the altitude at either of its ends is.
    unknown = [leg.above_terrain for leg in legs]
    if unjudged := sum(any(unknown[max(0, n - 1) : n + 1]) for n in range(len(legs))):
        yield (
            f"Its height is not judged on {unjudged:,} of its {_count(len(legs), 'leg')}, whose "
            "altitudes above home are unknown, as those above the terrain are."
        )
    if optional := sum(leg.optional for leg in legs):
        yield f"It may leave out {_count(optional, 'leg')} on which autopilots differ."
    if flight.rally_points:
        yield f"It may return to {_count(len(flight.rally_points), 'place')} besides its home."
    if flight.landing_sequences:
        yield f"A return may fly its {_count(len(flight.landing_sequences), 'landing sequence')}."


def _describe_guesses(spec: MissionSpec, changes: Sequence[Override]) -> Iterator[str]:
    for name, table in [("sensor", spec.sensor), ("radio", spec.radio)]:
        if table is None or _overrides_range(changes, name):
            continue
        if metres := table.range_metres or (table.range or 0) * spec.cell_metres:
            yield (
                f"The {name}'s range of {metres:g} m is a guess: "
                f"give your own with --set {name}.range_metres=METRES."
            )
    sensors = spec.sensors.values()
    if wide := next((s for s in sensors if s.is_relative and s.tolerance_metres is None), None):
        yield (
            f"The sensor's tolerance of {wide.effective_tolerance_metres:g} m allows for ordinary "
            "GPS: fit it to a recording with `skyjury calibrate`."
        )


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
