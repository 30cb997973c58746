"""Mission Planner's waypoint files and QGroundControl's plans, told apart by their content."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from agentd.basics.errors import InputError
from agentd.documents.files import read_text
from skyjury.missions.items import Airframe, Command, Item, MissionFile

_COLUMNS = (
    *("index", "current", "frame", "command", "param1", "param2", "param3", "param4"),
    *("latitude", "longitude", "altitude", "autocontinue"),
)
_FIXED_WING, _VTOLS = 1, range(19, 26)  # of MAV_TYPE
_ARDUPILOT = 3  # of MAV_AUTOPILOT
_ABOVE_SEA, _ABOVE_HOME = 0, 3


def read_mission(path: Path) -> MissionFile:
    if path.suffix.lower() == ".tlog":
        raise InputError(f"{path} is a telemetry log; give it to `skyjury sim --autopilot`")
    if (text := read_text(path)).lstrip().startswith("{"):
        return _read_plan(path, text)
    lines = [line.partition("#")[0].strip(' \t\xa0\x1a,;"') for line in text.split("\n")]
    (_, header), *rows = [row for row in enumerate(lines, 1) if row[1]] or [(0, "")]
    if not (version := re.fullmatch(r"QGC\W+WPL\W+(\d+)", header, re.IGNORECASE)):
        problem = "it is neither a QGroundControl plan nor a file that begins QGC WPL"
        raise InputError(f"{path}: {problem if header else 'the file is empty'}")
    if version[1] not in ("110", "120"):
        raise InputError(f"{path}: it is QGC WPL {version[1][:9]}; save it again as 110 or 120")
    items = [_read_row(path, f"line {number}", row) for number, row in rows]
    if items and items[0].number == 0 and items[0].command in (0, Command.WAYPOINT):
        return MissionFile(path, items[1:], home=items[0])
    return MissionFile(path, items)


def _read_row(path: Path, where: str, row: str) -> Item:
    splits = (re.split(gap, row.replace('"', "")) for gap in (r"\s*;\s*", r",?\s+", r"\s*,\s*"))
    cells = next((cells for cells in splits if len(cells) == len(_COLUMNS)), None)
    if cells is None:
        problem = f"it has {len(row.split())} columns, and a row of QGC WPL has 12"
        raise InputError(f"{path}: {where}: {problem}; is one empty, or cut off?")
    numbers = []
    for n, (name, cell) in enumerate(zip(_COLUMNS, cells, strict=False)):
        try:
            numbers.append(number := float(cell.replace(",", ".").replace("−", "-")))
        except ValueError:
            number = math.inf
        if math.isinf(number) or (n < 4 and not number.is_integer()):
            kind = "a whole number" if n < 4 else "a number"
            raise InputError(f'{path}: {where}: its {name} should be {kind}, not "{cell[:30]}"')
    index, _, frame, command = map(int, numbers[:4])
    return Item(where, index, frame, command, tuple(numbers[4:11]))


_Numbers = list[float | None]


class _Entry(msgspec.Struct, rename="camel"):
    """A simple item has the first five, and a complex one some of the rest."""

    command: int | None = None
    frame: int = _ABOVE_HOME
    params: _Numbers = []
    coordinate: _Numbers = []
    do_jump_id: int | None = None
    complex_item_type: str | None = None
    transects: "_Transects | None" = msgspec.field(default=None, name="TransectStyleComplexItem")
    landing_approach_coordinate: _Numbers | None = None
    loiter_coordinate: _Numbers | None = None
    land_coordinate: _Numbers | None = None
    use_loiter_to_alt: bool = True


class _Transects(msgspec.Struct, rename="pascal"):
    items: list[_Entry] = []


class _Mission(msgspec.Struct, rename="camel"):
    items: list[_Entry]
    planned_home_position: _Numbers | None = None
    firmware_type: int | None = None
    vehicle_type: int | None = None
    hover_speed: float | None = None
    cruise_speed: float | None = None


class _Plan(msgspec.Struct, rename="camel"):
    mission: _Mission
    geo_fence: dict[str, Any] = {}
    rally_points: dict[str, Any] = {}


def _read_plan(path: Path, text: str) -> MissionFile:
    try:
        plan = msgspec.convert(json.loads(text), _Plan, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(
            f"{path}: it is not a plan as QGroundControl saves them: {error}"
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    mission, kind = plan.mission, plan.mission.vehicle_type
    items = [
        item
        for n, entry in enumerate(mission.items, 1)
        for item in _items(path, f"item {n}", entry)
    ]
    speeds: dict[Airframe, float | None] = {
        "copter": mission.hover_speed,
        "plane": mission.cruise_speed,
    }
    extras = {
        "the geofence": any(plan.geo_fence.get(key) for key in ("polygon", "polygons", "circles")),
        "rally points": plan.rally_points.get("points"),
    }
    home = mission.planned_home_position
    return MissionFile(
        path,
        items,
        home=_at(path, "home", Command.WAYPOINT, home, _ABOVE_SEA) if home else None,
        airframe="plane" if kind == _FIXED_WING else "vtol" if kind in _VTOLS else "copter",
        is_for_ardupilot=mission.firmware_type == _ARDUPILOT,
        speeds={airframe: speed for airframe, speed in speeds.items() if speed},
        left_out=[name for name, is_there in extras.items() if is_there],
    )


def _items(path: Path, where: str, entry: _Entry) -> Iterator[Item]:
    name = (entry.complex_item_type or "complex item")[:40]
    if entry.command is not None:
        # Older plans keep the last three parameters apart.
        has_own = any(entry.params[4:]) or not entry.coordinate
        numbers = entry.params if has_own else [*entry.params[:4], *entry.coordinate]
        yield Item(
            where, entry.do_jump_id, entry.frame, entry.command, _seven(path, where, numbers)
        )
    elif entry.transects and entry.transects.items:
        for n, inner in enumerate(entry.transects.items, 1):
            yield from _items(path, f"{where}.{n}", inner)
    elif entry.land_coordinate:
        if approach := entry.landing_approach_coordinate or entry.loiter_coordinate:
            way = Command.LOITER_TO_ALTITUDE if entry.use_loiter_to_alt else Command.WAYPOINT
            yield _at(path, where, way, approach, _ABOVE_HOME)
        yield _at(path, where, Command.LAND, entry.land_coordinate, _ABOVE_HOME)
    else:
        raise InputError(
            f"{path}: {where}: this {name} stores no waypoints (Items); upload the plan to a "
            "vehicle or a simulator, download it again, and save that"
        )


def _at(path: Path, where: str, command: Command, coordinate: _Numbers, frame: int) -> Item:
    return Item(where, None, frame, command, _seven(path, where, [0, 0, 0, 0, *coordinate]))


def _seven(path: Path, where: str, numbers: _Numbers) -> tuple[float, ...]:
    if len(numbers) != 7 or any(math.isinf(number or 0) for number in numbers):
        raise InputError(f"{path}: {where}: its parameters or its coordinates are incomplete")
    return tuple(math.nan if number is None else number for number in numbers)
