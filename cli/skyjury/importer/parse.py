"""Reading a mission from a waypoint file, a QGroundControl plan or a log.

The kinds are told apart by their content, since users rename files.
"""

import json
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec

from agentd.common.documents import read_text
from agentd.common.errors import InputError
from agentd.mavlink.recordings import is_log, read_logged_mission
from agentd.mavlink.source import AutopilotSource
from agentd.mission.flight_plan import Airframe
from skyjury.importer.items import (
    ABOVE_SEA,
    HOME_FRAME,
    ROUTE,
    SEA_FRAME,
    Autopilot,
    Command,
    Item,
    MissionFile,
)

_COLUMNS = (
    *("index", "current", "frame", "command", "param1", "param2", "param3", "param4"),
    *("latitude", "longitude", "altitude", "autocontinue"),
)
_FIXED_WING, _VTOLS = 1, range(19, 26)  # values of MAV_TYPE
_AUTOPILOTS: dict[int | None, Autopilot] = {3: "ardupilot", 12: "px4"}  # by MAV_AUTOPILOT
_STRING_OR_COMMENT = re.compile(r'("(?:\\.|[^"\\])*+"?)|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_CONVERT_IT = "load it into QGroundControl or Mission Planner, and save the mission from there"


def read_mission(path: Path) -> MissionFile:
    """Return the mission in a file. A log's name may end in options, as in `a.tlog,skip=90`."""
    if source := _log_source(path):
        return _read_log(source)
    if path.is_file() and zipfile.is_zipfile(path):
        raise InputError(
            f"{path}: it is a KMZ or another zip archive, as Google Earth and DJI's apps write, "
            f"and holds no MAVLink mission; {_CONVERT_IT}"
        )
    text = read_text(path)
    if text.lstrip().startswith(("{", "//", "/*")):
        return _read_plan(path, text)
    lines = [line.partition("#")[0].strip(' \t\xa0\x1a,;"') for line in text.split("\n")]
    rows = [(number, line) for number, line in enumerate(lines, 1) if line]
    if not rows:
        raise InputError(f"{path}: the file is empty")
    header = rows[0][1]
    if version := re.fullmatch(r"QGC\W+WPL\W+(\d+)", header, re.IGNORECASE):
        return _read_waypoint_file(path, version[1], rows[1:])
    raise InputError(f"{path}: {_what_else_it_is(header)}")


def _log_source(path: Path) -> AutopilotSource | None:
    """Return the log that `path` names, with its options, or None if it names no log."""
    if is_log(path):
        return AutopilotSource("log", str(path))
    if "," not in path.name or path.exists():
        return None
    try:
        source = AutopilotSource.parse(str(path))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return source if source.kind == "log" else None


def _read_log(source: AutopilotSource) -> MissionFile:
    path, logged = Path(source.location), read_logged_mission(source)
    file = MissionFile(
        path,
        [],
        start=logged.start[:2],
        start_altitude=logged.start[2],
        rally_points=_rally_points(path, logged.rally_points),
        airframe=logged.vehicle,
        autopilot=logged.autopilot,
        warnings=list(logged.warnings),
    )
    for row in logged.rows:
        first_four, coordinate = row.parameters[:4], row.parameters[4:]
        item = _item(path, f"item {row.seq}", row.frame, row.command, coordinate, first_four)
        file.items.append(item._replace(number=row.seq, autocontinue=row.autocontinue))
    if logged.home:
        file.set_home(_item(path, "home", SEA_FRAME, Command.WAYPOINT, logged.home))
    else:
        file.home = file.start
    return file


def _rally_points(path: Path, points: Iterable[Sequence[float | None]]) -> list[Item]:
    """Return items for points of a latitude, a longitude and metres above home."""
    return [
        _item(path, f"rally point {n}", HOME_FRAME, Command.RALLY_POINT, point)
        for n, point in enumerate(points, 1)
    ]


def _what_else_it_is(first_line: str) -> str:
    if first_line.startswith("<"):
        return f"it is KML, GPX or other XML, and holds no MAVLink mission; {_CONVERT_IT}"
    columns = set(re.findall(r"\w+", first_line.lower()))
    if "seconds" in columns and (columns >= {"lat", "lon"} or columns >= {"x", "y"}):
        return (
            "it is a CSV track, which says where a vehicle flew and not what its mission was; "
            "import the mission's own file, and give this one to `skyjury review`"
        )
    return "it is neither a QGroundControl plan nor a file that begins QGC WPL nor a flight log"


def _read_waypoint_file(path: Path, version: str, rows: Sequence[tuple[int, str]]) -> MissionFile:
    if version not in ("110", "120"):
        raise InputError(f"{path}: it is QGC WPL {version[:9]}; save it again as 110 or 120")
    items = [_read_row(path, f"line {line}", row, n) for n, (line, row) in enumerate(rows)]
    file = MissionFile(path, items)
    if items and _begins_with_home(items, version):
        file.set_home(items.pop(0))
    return file


def _begins_with_home(items: Sequence[Item], version: str) -> bool:
    first = items[0]
    if first.number != 0 or first.command not in (0, Command.WAYPOINT):
        return False
    if version == "110":
        return True
    # Version 120 has no home row, but MAVROS saves ArduPilot's home in it all the same. That row
    # gives itself away by its altitude above the sea, in a route that has other kinds.
    frames = {item.frame for item in items if item.command in ROUTE}
    return first.frame in ABOVE_SEA and not frames <= ABOVE_SEA


def _read_row(path: Path, where: str, row: str, uploaded_number: int) -> Item:
    splits = (re.split(gap, row.replace('"', "")) for gap in (r"\s*;\s*", r",?\s+", r"\s*,\s*"))
    cells = next((cells for cells in splits if len(cells) == len(_COLUMNS)), None)
    if cells is None:
        problem = f"it has {len(row.split())} columns, and a row of QGC WPL has 12"
        raise InputError(f"{path}: {where}: {problem}; is one empty, or cut off?")
    numbers = []
    for n, (name, cell) in enumerate(zip(_COLUMNS, cells, strict=True)):
        try:
            number = float(cell.replace(",", ".").replace("−", "-"))
        except ValueError:
            number = math.inf
        if math.isinf(number) or (n < 4 and not number.is_integer()):
            kind = "a whole number" if n < 4 else "a number"
            raise InputError(f'{path}: {where}: its {name} should be {kind}, not "{cell[:30]}"')
        numbers.append(number)
    index, _, frame, command = map(int, numbers[:4])
    parameters, autocontinue = tuple(numbers[4:11]), bool(numbers[11])
    return Item(where, frame, command, parameters, index, uploaded_number, autocontinue)


_Numbers = list[float | None]


class _Entry(msgspec.Struct, rename="camel"):
    """An item of a plan: a simple command, a survey or a landing pattern."""

    command: int | None = None
    frame: int = HOME_FRAME
    params: _Numbers = []
    auto_continue: bool = True
    do_jump_id: int | None = None
    # Older files keep the last three parameters apart, and the oldest name the first four.
    coordinate: _Numbers = []
    param1: float | None = None
    param2: float | None = None
    param3: float | None = None
    param4: float | None = None
    id: int | None = None
    # The rest belong to complex items.
    complex_item_type: str | None = None
    transects: "_Transects | None" = msgspec.field(default=None, name="TransectStyleComplexItem")
    landing_approach_coordinate: _Numbers | None = None
    loiter_coordinate: _Numbers | None = None
    land_coordinate: _Numbers | None = None
    altitudes_are_relative: bool | None = None
    loiter_altitude_relative: bool = True
    land_altitude_relative: bool = True
    use_loiter_to_alt: bool = True
    loiter_radius: float = 0.0
    use_do_change_speed: bool = False
    final_approach_speed: float = 0.0


class _Transects(msgspec.Struct, rename="pascal"):
    items: list[_Entry] = []


class _Mission(msgspec.Struct, rename="camel"):
    """The mission in a plan. It is also the whole of the older `.mission` file."""

    items: list[_Entry]
    complex_items: list[_Entry] = []
    planned_home_position: _Numbers | _Entry | None = None
    firmware_type: int | None = None
    vehicle_type: int | None = None
    hover_speed: float | None = None
    cruise_speed: float | None = None


class _RallyPoints(msgspec.Struct):
    points: list[_Numbers] = []


class _Plan(msgspec.Struct, rename="camel"):
    mission: _Mission
    geo_fence: dict[str, Any] = {}
    rally_points: _RallyPoints = msgspec.field(default_factory=_RallyPoints)


def _read_plan(path: Path, text: str) -> MissionFile:
    plan = _decode_plan(path, text)
    mission = plan.mission
    items = [
        item
        for n, entry in enumerate([*mission.items, *mission.complex_items], 1)
        for item in _items_of(path, f"item {n}", entry)
    ]
    file = MissionFile(
        path,
        items,
        rally_points=_rally_points(path, plan.rally_points.points),
        airframe=_airframe(mission.vehicle_type),
        autopilot=_AUTOPILOTS.get(mission.firmware_type),
        hover_speed=mission.hover_speed,
        cruise_speed=mission.cruise_speed,
        has_geofence=any(plan.geo_fence.get(key) for key in ("polygon", "polygons", "circles")),
    )
    if home := mission.planned_home_position:
        coordinate = home.coordinate if isinstance(home, _Entry) else home
        file.set_home(_item(path, "home", SEA_FRAME, Command.WAYPOINT, coordinate))
    return file


def _decode_plan(path: Path, text: str) -> _Plan:
    # People add comments by hand. Their line ends stay, so that an error names the right line.
    text = _STRING_OR_COMMENT.sub(lambda match: match[1] or "\n" * match[0].count("\n"), text)
    try:
        document = json.loads(text)
        if isinstance(document, dict) and "items" in document:
            return _Plan(msgspec.convert(document, _Mission, strict=False))
        return msgspec.convert(document, _Plan, strict=False)
    except msgspec.ValidationError as error:
        problem = f"it is not a plan as QGroundControl saves them: {error}"
    except (ValueError, RecursionError) as error:
        problem = f"not valid JSON: {error}"
    raise InputError(f"{path}: {problem}")


def _airframe(vehicle_type: int | None) -> Airframe | None:
    if not vehicle_type:
        return None
    if vehicle_type == _FIXED_WING:
        return "plane"
    return "vtol" if vehicle_type in _VTOLS else "copter"


def _items_of(path: Path, where: str, entry: _Entry) -> Iterator[Item]:
    if entry.command is not None:
        first_four = entry.params[:4] or [entry.param1, entry.param2, entry.param3, entry.param4]
        has_own = any(entry.params[4:]) or not entry.coordinate
        coordinate = entry.params[4:] if has_own else entry.coordinate
        item = _item(path, where, entry.frame, entry.command, coordinate, first_four)
        number = entry.id if entry.do_jump_id is None else entry.do_jump_id
        yield item._replace(number=number, autocontinue=entry.auto_continue)
    elif entry.transects and entry.transects.items:
        for n, inner in enumerate(entry.transects.items, 1):
            yield from _items_of(path, f"{where}.{n}", inner)
    elif entry.land_coordinate:
        yield from _landing_pattern(path, where, entry, entry.land_coordinate)
    else:
        name = (entry.complex_item_type or "complex item")[:40]
        raise InputError(
            f"{path}: {where}: this {name} stores no waypoints (Items); upload the plan to a "
            "vehicle or a simulator, download it again, and save that"
        )


def _landing_pattern(path: Path, where: str, entry: _Entry, runway: _Numbers) -> Iterator[Item]:
    """Yield the items that QGroundControl uploads for a landing pattern."""
    is_relative = entry.altitudes_are_relative
    if is_relative is None:  # older plans have two flags, and QGroundControl takes either for both
        is_relative = entry.loiter_altitude_relative or entry.land_altitude_relative
    frame = HOME_FRAME if is_relative else SEA_FRAME
    yield _item(path, where, frame, Command.LANDING_START)
    if entry.use_do_change_speed:
        airspeed = 0, entry.final_approach_speed, -1, 0
        yield _item(path, where, frame, Command.CHANGE_SPEED, first_four=airspeed)
    approach = entry.landing_approach_coordinate or entry.loiter_coordinate
    if approach and entry.use_loiter_to_alt:
        circle = 1, entry.loiter_radius, 0, 1
        yield _item(path, where, frame, Command.LOITER_TO_ALTITUDE, approach, circle)
    elif approach:
        yield _item(path, where, frame, Command.WAYPOINT, approach)
    is_vertical = entry.complex_item_type == "vtolLandingPattern"
    yield _item(path, where, frame, Command.VTOL_LAND if is_vertical else Command.LAND, runway)


def _item(
    path: Path,
    where: str,
    frame: int,
    command: int,
    coordinate: Sequence[float | None] = (0, 0, 0),
    first_four: Sequence[float | None] = (0, 0, 0, 0),
) -> Item:
    numbers = [math.nan if number is None else number for number in (*first_four, *coordinate)]
    if len(first_four) != 4 or len(coordinate) != 3 or any(map(math.isinf, numbers)):
        raise InputError(f"{path}: {where}: its parameters or its coordinates are incomplete")
    return Item(where, frame, command, tuple(map(float, numbers)))
