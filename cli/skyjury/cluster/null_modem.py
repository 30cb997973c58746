"""A serial cable in software: two pseudo-terminals, joined at a baud rate, with bit errors.

A pseudo-terminal ignores its baud rate, so bytes are held here for as long as a wire would take.
Each end is a device with a name, which a program opens exactly as it would a real port.
"""

import math
import os
import random
import selectors
import threading
import time
import tty
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from agentd.wire.pacing import Pacer

_BURST_BYTES = 64  # delivered together, as a USB adapter would


class End(NamedTuple):
    device: Path
    descriptor: int
    """While this is open anywhere, the system gives the device's name to no other terminal."""


@contextmanager
def null_modem(baud: int, bit_error_rate: float = 0.0, seed: str = "") -> Iterator[tuple[End, End]]:
    """The cable's two ends. When the block ends, both are unplugged."""
    with ExitStack() as stack:
        (a, a_end), (b, b_end) = _pseudo_terminal(stack), _pseudo_terminal(stack)
        wires = {
            source: _Wire(sink, baud, _Noise(bit_error_rate, f"{seed} {direction}"))
            for direction, (source, sink) in enumerate([(a, b), (b, a)])
        }
        stopped, stop = os.pipe()
        stack.callback(os.close, stopped)
        carrier = threading.Thread(target=_carry, args=(wires, stopped), daemon=True)
        carrier.start()
        stack.callback(carrier.join)
        stack.callback(os.close, stop)
        yield a_end, b_end


def _pseudo_terminal(stack: ExitStack) -> tuple[int, End]:
    ours, theirs = os.openpty()
    stack.callback(os.close, theirs)
    stack.callback(os.close, ours)
    tty.setraw(theirs)  # or it would echo until a program opened it
    os.set_blocking(ours, False)
    return ours, End(Path(os.ttyname(theirs)), theirs)


class _Noise:
    """Flips each bit with the same chance, by drawing the gaps between the flips."""

    def __init__(self, bit_error_rate: float, seed: str) -> None:
        self._rate, self._random = bit_error_rate, random.Random(seed)
        self._next_bit = self._gap()

    def add_to(self, data: bytes) -> bytes:
        damaged = bytearray(data)
        while self._next_bit < 8 * len(data):
            byte, bit = divmod(int(self._next_bit), 8)
            damaged[byte] ^= 1 << bit
            self._next_bit += 1 + self._gap()
        self._next_bit -= 8 * len(data)
        return bytes(damaged)

    def _gap(self) -> float:
        return self._random.expovariate(-math.log1p(-self._rate)) // 1 if self._rate else math.inf


class _Wire:
    """One direction."""

    def __init__(self, sink: int, baud: int, noise: _Noise) -> None:
        self.under_way: deque[tuple[int, bytes]] = deque()  # each with the time that it arrives
        self._sink, self._pacer, self._noise = sink, Pacer(baud), noise

    def take(self, data: bytes, now_ns: int) -> None:
        for n in range(0, len(data), _BURST_BYTES):
            burst = self._noise.add_to(data[n : n + _BURST_BYTES])
            self._pacer.occupy(len(burst), now_ns)
            self.under_way.append((self._pacer.free_ns, burst))

    def deliver(self, now_ns: int) -> None:
        while self.under_way and self.under_way[0][0] <= now_ns:
            with suppress(BlockingIOError):  # nobody is reading, and a wire does not wait
                os.write(self._sink, self.under_way.popleft()[1])


def _carry(wires: dict[int, _Wire], stopped: int) -> None:
    with selectors.DefaultSelector() as selector:
        for source in (*wires, stopped):
            selector.register(source, selectors.EVENT_READ)
        while True:
            arrivals = [wire.under_way[0][0] for wire in wires.values() if wire.under_way]
            seconds = (min(arrivals) - time.monotonic_ns()) / 1e9 if arrivals else None
            for key, _ in selector.select(seconds):
                if key.fd == stopped:
                    return
                with suppress(BlockingIOError):
                    wires[key.fd].take(os.read(key.fd, 4096), time.monotonic_ns())
            for wire in wires.values():
                wire.deliver(time.monotonic_ns())
