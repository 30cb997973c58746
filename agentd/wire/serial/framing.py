"""Packets on a line that carries only bytes, and damages some.

    00  COBS(packet, CRC-32 of the packet)  00

COBS leaves no zero inside a frame, so the next zero is always a place to start afresh. It notices
hardly any damage by itself, hence the CRC. The leading zero ends whatever came before, such as a
boot banner, which would otherwise cost the first frame.
"""

import zlib

from cobs import cobs

_DELIMITER = b"\0"
_CRC_BYTES = 4


def enframe(packet: bytes) -> bytes:
    return _DELIMITER + bytes(cobs.encode(packet + _crc(packet))) + _DELIMITER


class Deframer:
    def __init__(self, max_packet_bytes: int) -> None:
        self.damaged = 0
        """How many stretches between two zeros were no frame."""
        self._max_bytes = cobs.max_encoded_length(max_packet_bytes + _CRC_BYTES)
        self._unfinished = b""

    def feed(self, data: bytes) -> list[bytes]:
        """The packets that these bytes complete. They may be cut anywhere."""
        *stretches, rest = (self._unfinished + data).split(_DELIMITER)
        self._unfinished = rest[: self._max_bytes + 1]  # enough to know that it is too long
        packets = [self._open(stretch) for stretch in stretches if stretch]
        self.damaged += packets.count(None)
        return [packet for packet in packets if packet is not None]

    def _open(self, stretch: bytes) -> bytes | None:
        if len(stretch) > self._max_bytes:
            return None
        try:
            body: bytes = cobs.decode(stretch)
        except cobs.DecodeError:
            return None
        packet, crc = body[:-_CRC_BYTES], body[-_CRC_BYTES:]
        # The CRC of nothing is all zeros, and that of 32 ones is all ones. Noise makes both.
        is_plain = not packet or packet.rstrip(b"\0") == b"\xff" * _CRC_BYTES
        return packet if crc == _crc(packet) and not is_plain else None


def _crc(packet: bytes) -> bytes:
    return zlib.crc32(packet).to_bytes(_CRC_BYTES, "little")
