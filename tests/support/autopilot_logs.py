"""Small logs of every format, written byte by byte from one description of a flight."""

import struct
from typing import NamedTuple

from support.mavlink import HOME_ABOVE_SEA, frame, heartbeat, position, tlog
from support.mission_files import HOME, place

BOOT_SECONDS = 100
STATION = 255, 190
ROWS = [
    (0, 16, 0, 0, 0, 0, *HOME, HOME_ABOVE_SEA),
    (3, 22, 0, 0, 0, 0, 0, 0, 20),
    (3, 16, 5, 0, 0, 0, *place(200, 0), 20),
]
"""ArduPilot keeps a mission so, with home first. A row is a frame, a command and 7 parameters."""


class State(NamedTuple):
    """A vehicle's state during one second, with its distances in metres from home."""

    east: float = 0
    height: float = 0
    armed: bool = False
    in_mission: bool = False


def sortie(ground_seconds=60, air_seconds=30, in_mission=True):
    """Return a vehicle that waits, is armed, flies east, lands, and is disarmed for 5 s."""
    flying = [State(5 * n, min(3 * n, 20), True, in_mission) for n in range(air_seconds)]
    down = State(5 * air_seconds, 0, True, in_mission)
    return [*[State()] * ground_seconds, *flying, down, *[down._replace(armed=False)] * 5]


def transfer(rows, *, upload=False, mission_type=0, result=0, lost=()):
    """Return the frames of a download, or of an upload and the vehicle's answer to it."""
    sender, target = (STATION, (1, 1)) if upload else ((1, 1), STATION)
    frames = [frame("mission_count", *target, len(rows), mission_type, sender=sender)]
    for seq, (row_frame, command, *parameters, latitude, longitude, height) in enumerate(rows):
        where = round(latitude * 1e7), round(longitude * 1e7), height
        fields = seq, row_frame, command, 0, 1, *parameters, *where, mission_type
        if seq not in lost:
            frames.append(frame("mission_item_int", *target, *fields, sender=sender))
    if upload:
        frames.append(frame("mission_ack", *STATION, result, mission_type))
    return frames


def write_tlog(states, others=None, autopilot=3, vehicle_type=2, auto_mode=3):
    """Return a tlog. `others` has further frames by the second, or else ROWS is downloaded."""
    others = {0: transfer(ROWS)} if others is None else others
    records = []
    for second, state in enumerate(states):
        mode = auto_mode if state.in_mission else 0
        beat = heartbeat(autopilot, vehicle_type=vehicle_type, armed=state.armed, mode=mode)
        where = position(*place(state.east, 0), state.height, boot_seconds=BOOT_SECONDS + second)
        records += [(second - 0.1, data) for data in (beat, *others.get(second, ()))]
        records.append((second, where))
    return tlog(records)


# These follow ArduPilot's LogStructure.h.
DATAFLASH_FORMATS = {
    "FMT": ("BBnNZ", "Type,Length,Name,Format,Columns"),
    "MSG": ("QZ", "TimeUS,Message"),
    "PARM": ("QNf", "TimeUS,Name,Value"),
    "ARM": ("QBIBB", "TimeUS,ArmState,ArmChecks,Forced,Method"),
    "MODE": ("QMBB", "TimeUS,Mode,ModeNum,Rsn"),
    "POS": ("QLLfff", "TimeUS,Lat,Lng,Alt,RelHomeAlt,RelOriginAlt"),
    "ORGN": ("QBLLe", "TimeUS,Type,Lat,Lng,Alt"),
    "CMD": ("QHHHffffLLfB", "TimeUS,CTot,CNum,CId,Prm1,Prm2,Prm3,Prm4,Lat,Lng,Alt,Frame"),
    "RALY": ("QBBLLhB", "TimeUS,Tot,Seq,Lat,Lng,Alt,Flags"),
}
_STRUCT_CODES = {"n": "4s", "N": "16s", "Z": "64s", "M": "B", "L": "i", "e": "i"}
_SCALES = {"L": 1e7, "e": 100}


def mission_records(rows):
    """Return the dataflash records with which ArduPilot logs a whole mission."""
    items = [("CMD", 0, len(rows), seq, *row[1:], row[0]) for seq, row in enumerate(rows)]
    return [("MSG", 0, "New mission"), *items]


def dataflash_records(states, others=None):
    """Return the records as tuples of a name and fields. `others` gives more by the second."""
    others = {0: mission_records(ROWS)} if others is None else others
    records, before = [("MSG", 0, "ArduCopter V4.5.7 (2a3dc4b7)")], State()
    for second, state in enumerate(states):
        now, (latitude, longitude) = (BOOT_SECONDS + second) * 10**6, place(state.east, 0)
        records += others.get(second, ())
        if state.armed != before.armed:
            records.append(("ARM", now, int(state.armed), 0, 0, 0))
        if state.in_mission != before.in_mission:
            records.append(("MODE", now, *[3 if state.in_mission else 5] * 2, 0))
        heights = HOME_ABOVE_SEA + state.height, state.height, state.height + 7
        records.append(("POS", now, latitude, longitude, *heights))
        before = state
    return records


def encode_dataflash(records, formats=DATAFLASH_FORMATS, *, as_text=False):
    numbers = {name: 128 + n for n, name in enumerate(formats)}
    layouts = {
        name: struct.Struct("<" + "".join(_STRUCT_CODES.get(code, code) for code in codes))
        for name, (codes, _) in formats.items()
    }
    header = [("FMT", numbers[n], 3 + layouts[n].size, n, *formats[n]) for n in formats]
    if as_text:
        return "".join(", ".join(map(str, record)) + "\r\n" for record in header + records).encode()
    data = b""
    for name, *fields in header + records:
        values = map(_stored, formats[name][0], fields)
        data += bytes([0xA3, 0x95, numbers[name]]) + layouts[name].pack(*values)
    return data


def _stored(code, value):
    if code in _SCALES:
        return round(value * _SCALES[code])
    return value.encode() if isinstance(value, str) else value


def write_ulog(states, home_topic="home_position"):
    """Return a log in PX4's "ULog File Format", with the height of home in the named topic."""

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    altitude = "alt" if home_topic == "home_position" else "ref_alt"
    topics = {
        home_topic: f"float {altitude};",
        "vehicle_status": "uint8_t arming_state;uint8_t nav_state;",
        "vehicle_global_position": "double lat;double lon;float alt;",
    }
    data = b"ULog\x01\x12\x35\x01" + bytes(8)
    for name, fields in topics.items():
        data += message("F", f"{name}:uint64_t timestamp;{fields}".encode())
    for number, name in enumerate(topics):
        data += message("A", struct.pack("<BH", 0, number) + name.encode())
    data += message("D", struct.pack("<HQf", 0, 1, HOME_ABOVE_SEA))
    for second, state in enumerate(states):
        now = (BOOT_SECONDS + second) * 10**6
        status = 2 if state.armed else 1, 3 if state.in_mission else 2
        data += message("D", struct.pack("<HQBB", 1, now - 10**5, *status))
        where = *place(state.east, 0), HOME_ABOVE_SEA + state.height
        data += message("D", struct.pack("<HQddf", 2, now, *where))
    return data


WRITERS = {
    "tlog": write_tlog,
    "dataflash": lambda states: encode_dataflash(dataflash_records(states)),
    "dataflash text": lambda states: encode_dataflash(dataflash_records(states), as_text=True),
    "ulog": write_ulog,
}
