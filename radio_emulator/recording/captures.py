"""What crossed the air, for other tools: frames as a pcap, and each step's links as CSV."""

import math
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import msgspec

from agentd.basics.errors import SkyjuryError
from agentd.common.files import open_regular
from agentd.common.outputs import Authorship, Outputs, Warn
from radio_emulator.air.sky import Sky
from radio_emulator.air.waves import Delivery
from radio_emulator.medium import Medium

UDP_PORT = 7400
PACKET_OVERHEAD_BYTES = 16 + 20 + 8  # the headers of the pcap's record, IP and UDP

_NANOSECOND_MAGIC, _RAW_IP, _LARGEST_PACKET = 0xA1B23C4D, 101, 65_535
_PCAP_HEADER = struct.pack("<IHHiIII", _NANOSECOND_MAGIC, 2, 4, 0, 0, _LARGEST_PACKET, _RAW_IP)
_FIRST_ADDRESS = 10 << 24
_LINKS_HEADER = b"step,seconds,sender,listener,state,metres,received_dbm,loss,delay_ms\n"
_BUFFER_BYTES = 2**20


@contextmanager
def capturing(
    medium: Medium,
    *,
    counters: Path | None = None,
    pcap: Path | None = None,
    links: Path | None = None,
    append: bool = False,
    is_kept: Callable[[int], bool] = lambda _: True,
) -> Iterator[Callable[[int], None]]:
    """Gives what to call as each step ends. The files are then whole up to that step.

    A frame goes by the step in which it was sent, so that a message is kept whole or not at all.
    """
    with ExitStack() as stack:
        counters_file, pcap_file, links_file = files = [
            stack.enter_context(_Capture.open(path, header, append)) if path else None
            for path, header in ((counters, b""), (pcap, _PCAP_HEADER), (links, _LINKS_HEADER))
        ]

        def end_step(step: int) -> None:
            if counters_file and is_kept(step):
                counters_file.write(msgspec.json.encode(medium.balance().counters(step)) + b"\n")
            if links_file and step and is_kept(step):
                links_file.write("".join(_link_rows(medium.sky, step)).encode())
            for file in filter(None, files):
                file.flush()

        def on_delivery(delivery: Delivery) -> None:
            if pcap_file and is_kept(delivery.step):
                pcap_file.write(_pcap_record(delivery))

        if pcap_file:
            medium.on_delivery = on_delivery
        yield end_step


def make_way(paths: Iterable[Path], warn: Warn) -> None:
    """Clear the names of the captures that the emulator alone is about to write."""
    outputs = _Captures("radio-emulator", warn, hint="move it, or name another file")
    outputs.clear(list(paths))


class _Captures(Outputs):
    """An earlier capture is known by its header. Its frames were real, so it is always kept."""

    def authorship(self, path: Path) -> Authorship | None:
        with open_regular(path, "rb") as file:
            opening = file.read(len(_LINKS_HEADER) + 1)
        headers = _PCAP_HEADER, _LINKS_HEADER
        if any(header.startswith(opening) for header in headers):  # it holds no record
            return Authorship(self.command, is_unedited=True)
        return Authorship(self.command) if opening.startswith(headers) else None


class _Capture:
    """It writes whole records only, so that the file can be read while it grows."""

    def __init__(self, path: Path, append: bool) -> None:
        self._path, self._pending = path, bytearray()
        with self._naming_errors():
            self._file = open_regular(path, "ab" if append else "xb", buffering=0)

    @classmethod
    @contextmanager
    def open(cls, path: Path, header: bytes, append: bool) -> Iterator["_Capture"]:
        capture = cls(path, append)
        with capture._file:
            if not (append and capture._file.tell()):
                capture.write(header)
                capture.flush()
            try:
                yield capture
            finally:
                with suppress(SkyjuryError):  # a full disk has shown at the end of a step
                    capture.flush()

    def write(self, record: bytes) -> None:
        self._pending += record
        if len(self._pending) > _BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        with self._naming_errors():
            while self._pending:
                del self._pending[: self._file.write(self._pending)]

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SkyjuryError(f"cannot write {self._path}: {error.strerror}") from None


def _pcap_record(delivery: Delivery) -> bytes:
    """A UDP datagram from 10.0.0.0 plus the sender's id, timed from the start of the run."""
    udp = struct.pack(">4H", UDP_PORT, UDP_PORT, 8 + len(delivery.data), 0) + delivery.data
    addresses = (_FIRST_ADDRESS + node for node in (delivery.sender, delivery.listener))
    ip = bytearray(struct.pack(">BBHIBBHII", 0x45, 0, 20 + len(udp), 0, 64, 17, 0, *addresses))
    ip[10:12] = (-int.from_bytes(ip) % 0xFFFF).to_bytes(2)  # the ones' complement checksum
    seconds, nanoseconds = divmod(delivery.due_ns, 10**9)
    size = len(ip) + len(udp)
    return struct.pack("<4I", seconds % 2**32, nanoseconds, size, size) + ip + udp


def _link_rows(sky: Sky, step: int) -> Iterator[str]:
    places = sky.places(step)
    for sender, link in sky.all_links(step):
        metres = math.dist(places[sender], places[link.listener]) * sky.cell_metres
        cells = (
            *(step, (step - 1) * sky.step_ns / 1e9, sender, link.listener, link.barrier or "open"),
            "" if math.isnan(metres) else round(metres, 3),
            "" if link.received_dbm is None else round(link.received_dbm, 2),
            round(sky.radio.chance_of_loss(link.loss, None), 9),
            sky.radio.delay_ms + link.delay_ms,
        )
        yield ",".join(map(str, cells)) + "\n"
