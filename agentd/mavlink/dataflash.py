"""ArduPilot's onboard log, the dataflash log, in its binary form (.bin) or as text (.log).

pymavlink's DFReader decodes the records. Its index of them is not used: on a damaged log the
indexer stops early, prints a line for each bad byte, or ends the whole process. The readers here
step through the file themselves, and decode only the records that Skyjury needs.
"""

import io
import math
import re
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from pymavlink import DFReader

from agentd.common.errors import InputError, explain
from agentd.mavlink.autopilot_log import (
    FRAME_ABOVE_HOME,
    AutopilotLog,
    MissionRow,
    MissionTransfer,
    PositionSample,
    ardupilot_auto_mode,
    ardupilot_rally_point,
    is_valid_place,
    usable_samples,
)

_WANTED = {"FMT", "POS", "GPS", "ORGN", "ARM", "EV", "MODE", "MSG", "PARM", "CMD", "RALY"}
_MARKER = b"\xa3\x95"
_HEADER_BYTES = 3  # A header is the marker and the number of the record's format.
_PADDING_BYTES = 528  # A log from a flash chip ends with the unused part of a page.
_EVENT_ARMED, _EVENT_DISARMED = 10, 11
_ORIGIN_IS_HOME = 1
_GPS_3D_FIX = 3

_Record = dict[str, Any]
"""A record's fields by name, and the name of its type under "mavpackettype"."""


def read_dataflash(path: Path, *, is_text: bool) -> AutopilotLog:
    """Return what a dataflash log holds. Of a damaged one, that is the good part."""
    builder = _LogBuilder()
    try:
        reader = _TextReader(str(path)) if is_text else _BinaryReader(str(path))
    except OSError as error:
        raise InputError(f"cannot read {explain(error)}") from None
    with reader, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        for offset in reader.wanted_offsets():
            try:
                reader.offset = offset
                builder.add(reader.recv_msg().to_dict())
            except Exception:  # A record has no checksum, so any field of it may be wrong.
                reader.is_damaged = True
    log = builder.finish()
    if not log.samples:
        raise InputError(f"{path}: the log has no position, in a POS record or with a 3D GPS fix")
    if reader.is_damaged:
        log.warnings.append(f"{path}: a part of the log is damaged; the rest is replayed")
    if builder.opened_logs > 1:
        log.warnings.append(
            f"{path}: several logs are joined in it, and their times overlap; give each by itself"
        )
    return log


class _WithoutIndex:
    """A mixin that leaves out the passes that DFReader makes over a whole file as it opens it."""

    is_damaged = False

    def init_arrays(self, progress_callback: object = None) -> None:
        """Build no index."""

    def init_arrays_fast(self, progress_callback: object = None) -> None:
        """Build no index."""

    def init_clock(self) -> None:
        """Look for no GPS time, since the time from boot is enough."""


class _BinaryReader(_WithoutIndex, DFReader.DFReader_binary):  # type: ignore[misc]
    def wanted_offsets(self) -> Iterator[int]:
        """Yield where each wanted record starts. Decode it before asking for the next."""
        data, size = self.data_map, self.data_len
        start = data.find(_MARKER, 0)
        while 0 <= start <= size - _HEADER_BYTES:
            record_format = self.formats.get(data[start + 2])
            end = start + (record_format.len if record_format else 0)
            # This record's length is trusted if the next one starts where it ends.
            is_followed = data[end : end + 2] == _MARKER or size - _PADDING_BYTES <= end <= size
            if end >= start + _HEADER_BYTES and is_followed:
                if record_format.name in _WANTED:
                    yield start
                start = data.find(_MARKER, end)
            else:
                self.is_damaged = self.is_damaged or start < size - _PADDING_BYTES
                start = data.find(_MARKER, start + 1)


class _TextReader(_WithoutIndex, DFReader.DFReader_text):  # type: ignore[misc]
    def wanted_offsets(self) -> Iterator[int]:
        """Yield where each whole line of a wanted record starts."""
        line = re.compile(rf"(?m)^({'|'.join(_WANTED)}),.*\n".encode())
        yield from [found.start() for found in line.finditer(self.data_map)]


class _LogBuilder:
    """A builder gathers a log from records whose fields have changed over ArduPilot's versions.

    Older records carry no time, so each one counts from the time of the position before it.
    """

    def __init__(self) -> None:
        self.opened_logs = 0
        self._log = AutopilotLog(autopilot="ardupilot")
        self._seconds = -math.inf
        self._estimates: list[PositionSample] = []
        self._gps_samples: list[PositionSample] = []
        self._modes: list[tuple[float, str]] = []
        self._home_above_sea: float | None = None
        self._first_above_sea: float | None = None
        self._gps_above_home: float | None = None
        self._has_announced_mission = False
        self._is_upload_next = False
        self._is_quadplane = False

    def add(self, record: _Record) -> None:
        match record["mavpackettype"]:
            case "POS":
                self._estimates.append(self._sample(record))
            case "GPS":
                self._add_gps(record)
            case "ORGN" if record["Type"] == _ORIGIN_IS_HOME:
                self._add_home(record)
            case "ARM":
                self._log.armed.append((self._seconds, bool(record["ArmState"])))
            case "EV" if record["Id"] in (_EVENT_ARMED, _EVENT_DISARMED):
                self._log.armed.append((self._seconds, record["Id"] == _EVENT_ARMED))
            case "MODE":
                self._modes.append((self._seconds, str(record.get("ModeNum", record["Mode"]))))
            case "CMD" if "Prm4" in record:  # Before 2014 the record was not a MAVLink item.
                self._add_mission_row(record)
            case "RALY":
                self._add_rally_point(record)
            case _:
                self._add_description(record)

    def finish(self) -> AutopilotLog:
        log = self._log
        # POS is the navigation estimate. Logs from before 2015 have only the GPS's own position.
        log.samples = usable_samples(self._estimates) or usable_samples(self._gps_samples)
        # Logging usually starts at arming, and the event itself may be missed.
        if not log.armed or not log.armed[0][1]:
            log.armed.insert(0, (-math.inf, True))
        auto = "AUTO", str(ardupilot_auto_mode(log.vehicle))
        log.in_mission = [(seconds, mode.upper() in auto) for seconds, mode in self._modes]
        if self._is_quadplane:
            log.vehicle = "vtol"
        return log

    def _add_gps(self, record: _Record) -> None:
        is_in_use = record.get("U", 1) or record.get("I", 0) == 0
        if is_in_use and record["Status"] >= _GPS_3D_FIX:
            self._gps_above_home = record.get("RelAlt", record.get("RAlt"))
            self._gps_samples.append(self._sample(record))

    def _sample(self, record: _Record) -> PositionSample:
        """Return the position in a POS or GPS record, and move the log's time on to it."""
        if "TimeUS" in record:
            self._seconds = record["TimeUS"] / 1e6
        else:  # T counts from boot, and the older two from the start of the GPS week.
            name = next(name for name in ("T", "TimeMS", "Time") if name in record)
            self._seconds = record[name] / 1e3
        place = float(record["Lat"]), float(record["Lng"])
        height = self._metres_above_home(record)
        return PositionSample(self._seconds, place, height, float(record["Alt"]))

    def _metres_above_home(self, record: _Record) -> float:
        """Return the height by the best means that this version of ArduPilot has logged."""
        if "RelHomeAlt" in record:
            return float(record["RelHomeAlt"])
        if self._gps_above_home is not None:  # This is the navigation's height, not the GPS's.
            return float(self._gps_above_home)
        if self._home_above_sea is not None:
            return float(record["Alt"] - self._home_above_sea)
        if "RelAlt" in record:
            return float(record["RelAlt"])
        if self._first_above_sea is None:
            self._first_above_sea = record["Alt"]
        return float(record["Alt"] - self._first_above_sea)

    def _add_home(self, record: _Record) -> None:
        place = record["Lat"], record["Lng"]
        if is_valid_place(place):
            self._log.homes.append((self._seconds, place))
            self._home_above_sea = record["Alt"]

    def _add_mission_row(self, record: _Record) -> None:
        """Add a CMD record. The whole mission is logged from row 0, and each row as it starts."""
        missions = self._log.missions
        seq, count = record["CNum"], record["CTot"]
        if seq == 0 or not missions or missions[-1].count != count:
            missions.append(MissionTransfer(self._seconds, count, self._is_upload_next))
            self._is_upload_next = False
        names = "Prm1", "Prm2", "Prm3", "Prm4", "Lat", "Lng", "Alt"
        parameters = tuple(float(record[name]) for name in names)
        self._log.has_altitude_frames = "Frame" in record
        frame = record.get("Frame", FRAME_ABOVE_HOME)
        missions[-1].rows.setdefault(seq, MissionRow(seq, frame, record["CId"], parameters, True))

    def _add_rally_point(self, record: _Record) -> None:
        lists = self._log.rally_points
        seq = record["Seq"]
        if seq == 0 or not lists:
            lists.append(MissionTransfer(self._seconds, record["Tot"], is_upload=bool(lists)))
        place = record["Lat"], record["Lng"]
        flags = record.get("Flags", 0)
        lists[-1].rows[seq] = ardupilot_rally_point(seq, place, float(record["Alt"]), flags)

    def _add_description(self, record: _Record) -> None:
        """Add what any other record says of the log, the vehicle or its mission."""
        text = record.get("Message", "")
        parameter = record["Name"] if record["mavpackettype"] == "PARM" else None
        if record["mavpackettype"] == "FMT" and record["Name"] == "FMT":
            self.opened_logs += 1
        elif text == "New mission":  # It is logged as the log opens, and after each upload.
            self._is_upload_next = self._has_announced_mission
            self._has_announced_mission = True
        elif re.match(r"(Ardu|APM:)Copter", text) or parameter == "RTL_LOIT_TIME":
            self._log.vehicle = "copter"  # Renamed firmware is known by that parameter.
        elif re.match(r"(Ardu|APM:)Plane", text):
            self._log.vehicle = "plane"
        elif parameter == "Q_ENABLE":
            self._is_quadplane = record["Value"] > 0
