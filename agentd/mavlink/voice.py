"""All that is ever sent to an autopilot: heartbeats, requests for streams, and status text.

None of it moves, arms or configures the vehicle. No I/O, and no clock of its own.
"""

import io
import math
from collections.abc import Iterable

from pymavlink.dialects.v20 import common as mavlink

from agentd.mavlink.flight_log import STALE_SECONDS
from agentd.mavlink.senders import PeerAddress
from agentd.mavlink.telemetry import Component, Telemetry

# Not 255: an autopilot would take us for its ground station, and never notice the real one go.
_NAMELESS_SYSTEM = 253
_HEARTBEAT_SECONDS, _ASK_SECONDS, _REMIND_SECONDS = 1.0, 2.0, 30.0
_TEXT_BYTES = 50


class Voice:
    def __init__(self, telemetry: Telemetry, component: int, position_seconds: float) -> None:
        """`position_seconds` is how often a position is wanted."""
        self._verdicts: list[str] = []
        self._telemetry, self._position_seconds = telemetry, position_seconds
        self._said = io.BytesIO()
        self._link = mavlink.MAVLink(self._said, _NAMELESS_SYSTEM, component)
        self._beat_at = self._asked_at = -math.inf
        self._requests = 0
        self._asked_addresses: set[PeerAddress] = set()
        self._told_at: dict[str, float] = {}

    def show(self, accused: Iterable[int], confirmed: Iterable[str] = ()) -> None:
        """The verdicts as they stand. Changes are told, and the rest again now and then."""
        self._verdicts = [f"accuses agent {agent}" for agent in accused]
        self._verdicts += [f"confirms {hypothesis}" for hypothesis in confirmed]

    def speak(self, now: float) -> bytes:
        """What is due. Ask a few times a second."""
        if followed := self._telemetry.followed:
            # Under any other system id, a ground station may never show the text.
            self._link.srcSystem = followed.system
            self._ask_for_streams(followed, now)
            self._tell_one_verdict(now)
        if now - self._beat_at >= _HEARTBEAT_SECONDS:
            self._beat_at = max(self._beat_at + _HEARTBEAT_SECONDS, now - _HEARTBEAT_SECONDS / 2)
            kind = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID
            self._send(self._link.heartbeat_encode(*kind, 0, 0, mavlink.MAV_STATE_ACTIVE))
        said = self._said.getvalue()
        self._said.seek(0)
        self._said.truncate()
        return said

    def _ask_for_streams(self, autopilot: Component, now: float) -> None:
        """Once, and again while positions or the time do not come: a reboot forgets them."""
        telemetry, link = self._telemetry, self._link
        is_stale = now - telemetry.streamed_at > STALE_SECONDS
        is_untimed = telemetry.timed_at == -math.inf and self._requests < 3
        # A new address may be a second vehicle's, which shows only once it sends positions.
        has_new_address = not telemetry.addresses <= self._asked_addresses
        if now - self._asked_at < _ASK_SECONDS or not (has_new_address or is_stale or is_untimed):
            return
        self._asked_addresses = telemetry.addresses
        for message, seconds in (
            (mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT, self._position_seconds),
            (mavlink.MAVLINK_MSG_ID_GPS_RAW_INT, 1.0),
            (mavlink.MAVLINK_MSG_ID_SYSTEM_TIME, 1.0),
        ):
            request = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, 0, message, seconds * 1e6
            self._send(link.command_long_encode(*autopilot, *request, 0, 0, 0, 0, 0))
        if self._requests:
            self._ask_for_groups(autopilot)
        self._asked_at, self._requests = now, self._requests + 1

    def _ask_for_groups(self, autopilot: Component) -> None:
        """All that older firmware knows. The time is in the third of the extras."""
        for group, hertz in (
            (mavlink.MAV_DATA_STREAM_POSITION, math.ceil(1 / self._position_seconds)),
            (mavlink.MAV_DATA_STREAM_EXTENDED_STATUS, 1),
            (mavlink.MAV_DATA_STREAM_EXTRA3, 1),
        ):
            self._send(self._link.request_data_stream_encode(*autopilot, group, hertz, 1))

    def _tell_one_verdict(self, now: float) -> None:
        """One at a time, so that a slow radio keeps up and the operator can read them."""
        told_at = self._told_at
        if withdrawn := next((name for name in told_at if name not in self._verdicts), None):
            del told_at[withdrawn]
            self._tell(mavlink.MAV_SEVERITY_NOTICE, f"no longer {withdrawn}")
            return
        oldest = min(self._verdicts, key=lambda name: told_at.get(name, -math.inf), default=None)
        if oldest and now - told_at.get(oldest, -math.inf) >= _REMIND_SECONDS:
            told_at[oldest] = now
            self._tell(mavlink.MAV_SEVERITY_WARNING, oldest)

    def _tell(self, severity: int, words: str) -> None:
        text = f"Skyjury {words}".encode("ascii", "replace")[:_TEXT_BYTES]
        self._send(self._link.statustext_encode(severity, text))

    def _send(self, message: mavlink.MAVLink_message) -> None:
        self._link.send(message, force_mavlink1=self._telemetry.speaks_version_one)
