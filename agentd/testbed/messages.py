"""What a daemon and the emulator say to each other. None of it exists on a real radio.

Messages cross a reliable channel. Frames cross the daemon's own link, each wrapped in a parcel.
"""

import struct
from functools import reduce
from operator import or_
from typing import Annotated, Any, Literal, NamedTuple

import msgspec
import numpy as np

from agentd.agent.report import Report, StepInput
from agentd.common.defaults import Transport
from agentd.protocol.frames import Frame

VERSION = 2
TICKET_BYTES = 8

Clock = Literal["realtime", "lockstep"]


class ChannelMessage(msgspec.Struct, frozen=True, tag=True, array_like=True):
    """A msgpack array: the name of the class, then its fields."""


class PauseState(NamedTuple):
    """How an operator has held the mission's clock back."""

    paused_ns: int = 0
    """In all, in pauses that have ended."""
    hold_step: int | None = None
    """The clock stops as this step closes."""


class Hello(ChannelMessage, frozen=True):
    """The daemon is ready."""

    version: int
    agent: int
    token: str
    mission_digest: bytes
    transport: Transport
    port: Annotated[int, msgspec.Meta(ge=0, le=65_535)]
    pid: int
    start_ns: int | None = None
    """Of the run that it is flying already, if it has lost the emulator."""
    has_own_radio: bool = False
    roster_digest: bytes = b""


class Refusal(ChannelMessage, frozen=True):
    reason: str


class Start(ChannelMessage, frozen=True):
    """The whole team is ready. Parcels go to `port`, and carry `ticket` in both directions."""

    clock: Clock
    start_ns: int
    port: int
    ticket: bytes
    mission_ns: int | None = None
    """The time since the start as this is sent, pauses included. Before the start, below zero."""
    send_log: bool = False
    first_step: int | None = None
    """Set if the run is under way. The daemon answers with any reports it owes, and `Resume`."""
    recorded_step: int = -1
    pace: PauseState = PauseState()
    operator_key: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)] | None = None
    """The public key with which the emulator signs the scenario's orders."""


class Resume(ChannelMessage, frozen=True):
    """The daemon's next report will be of this step."""

    step: int


class Kill(ChannelMessage, frozen=True):
    """The scenario has this daemon die now."""


class OrderFrames(ChannelMessage, frozen=True):
    """The operator hands this vehicle an order, which it takes before it closes that step."""

    step: int
    frames: list[bytes]


class PacketCounts(NamedTuple):
    """The parcels that one end has sent and received since the start."""

    sent: int = 0
    received: int = 0
    newest: int = 0
    """The highest number among those received."""


class StepReport(ChannelMessage, frozen=True):
    """The daemon has finished a step."""

    report: Report
    late: bool
    tally: PacketCounts
    punctual: int
    """In real time: how many parcels, since the start, came in time for their step's update."""


class Sent(ChannelMessage, frozen=True):
    """Lockstep: the last parcel of this step had this number."""

    last: int


class Missing(ChannelMessage, frozen=True):
    """Lockstep: the answer to `Sent`. A `Resent` follows for each number."""

    numbers: list[int]


class Resent(ChannelMessage, frozen=True):
    datagram: bytes


class Heartbeat(ChannelMessage, frozen=True):
    """The emulator is alive, though it may be waiting for another daemon."""

    mission_ns: int | None = None
    """In real time, once the start is set: the time since it, pauses included."""
    recorded_step: int = -1
    """The trace holds every step up to this one."""
    pace: PauseState = PauseState()


class LogLine(ChannelMessage, frozen=True):
    """A line of the daemon's log, for the run directory."""

    line: str


class End(ChannelMessage, frozen=True):
    """The run is over and recorded."""


# A report's beliefs go into the trace, so they keep full precision whatever the air's encoding.
_REPORTED = np.dtype("<f8")
_ENCODER = msgspec.msgpack.Encoder(enc_hook=lambda belief: np.asarray(belief, _REPORTED).tobytes())
_DECODER = msgspec.msgpack.Decoder(
    reduce(or_, ChannelMessage.__subclasses__(), StepInput),
    dec_hook=lambda _, data: np.frombuffer(data, _REPORTED),
)


def encode(message: ChannelMessage | StepInput) -> bytes:
    return _ENCODER.encode(message)


def decode(data: bytes) -> Any:
    """Raises ValueError unless the bytes are one of the messages above."""
    try:
        return _DECODER.decode(data)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None


class TunnelledFrame(NamedTuple):
    """A frame on its way to the emulated air, or from it.

    On the way there, the step and the serial number among that step's frames pick the radio's
    dice, so that a frame's fate does not depend on when the host got round to it. On the way back,
    the step is the last whose update the frame may reach without being late, or 0 for none, and
    the serial number is the transmitter's id, which stands for its address on the air.
    """

    frame: Frame
    step: int = 0
    serial: int = 0


_PARCEL_HEADER = struct.Struct(f">{TICKET_BYTES}sQIIi")
_EVERYONE = -1


def wrap(parcel: TunnelledFrame, ticket: bytes, number: int) -> bytes:
    data, listener = parcel.frame
    listener = _EVERYONE if listener is None else listener
    return _PARCEL_HEADER.pack(ticket, number, parcel.step, parcel.serial, listener) + data


def unwrap(datagram: bytes, ticket: bytes) -> tuple[int, TunnelledFrame] | None:
    """The parcel and its number, unless the datagram came from someone without the ticket."""
    if len(datagram) < _PARCEL_HEADER.size or not datagram.startswith(ticket):
        return None
    _, number, step, serial, listener = _PARCEL_HEADER.unpack_from(datagram)
    frame = Frame(datagram[_PARCEL_HEADER.size :], None if listener == _EVERYONE else listener)
    return number, TunnelledFrame(frame, step, serial)
