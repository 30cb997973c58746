"""The flags of `skyjury run`, checked against each other."""

import ipaddress
import math
import os
import random
import selectors
import shlex
import socket
import threading
import time
import tty
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

from agentd.common.defaults import BAUD, JOIN_SECONDS, SLOW_JOIN_SECONDS
from agentd.common.errors import InputError, explain
from agentd.mission.model import Mission
from agentd.protocol.frames import SIGNATURE_BYTES
from agentd.protocol.messages import encoded_bytes
from agentd.protocol.pacing import SerialTimer
from agentd.transport.devices import check_serial_support, probe_device
from agentd.transport.link import Address
from radio_emulator.scenario import Scenario
from skyjury.cluster.team import AGENT_CONFIG, RunOptions
from skyjury.loading import live, parse_autopilots
from skyjury.options import by_agent

# MERGED:
# A serial cable in software: two pseudo-terminals, joined at a baud rate, with bit errors.
#
# A pseudo-terminal ignores its baud rate, so bytes are held here for as long as a wire would take.
# Each end is a device with a name, which a program opens exactly as it would a real port.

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
        self._sink, self._pacer, self._noise = sink, SerialTimer(baud), noise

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


# MERGED:
# Serial lines and outside devices in a local run: what to check, and what to tell the user.

_WRAPPING_BYTES = 40  # what the testbed and the cable add to a message, a report or a reading


def outside_ports(options: RunOptions) -> list[Path]:
    return [way for way in options.outside.values() if way != "udp"]


def uses_serial(options: RunOptions) -> bool:
    return options.transport == "serial" or bool(outside_ports(options))


def check_hardware(scenario: Scenario, options: RunOptions) -> list[str]:
    """Refuse what cannot work, before an earlier run is cleared for it. Gives any warnings."""
    mission = scenario.mission
    ids, ports = list(mission.ids), outside_ports(options)
    if unknown := options.outside.keys() - ids:
        raise InputError(f"--outside: there is no agent {min(unknown)}; the agents' ids are {ids}")
    if not uses_serial(options):
        return []
    check_serial_support()
    for n, port in enumerate(ports):
        probe_device(port)
        if any(port.samefile(other) for other in ports[:n]):
            raise InputError(f"--outside: {port} is named twice; each agent needs its own port")
    return _too_slow(mission, options.baud)


def instructions(agent: int, kit: Path, options: RunOptions) -> list[str]:
    """How to start an agent that is left to outside hardware."""
    command = f"agentd {kit.name}/{AGENT_CONFIG}"
    if (way := options.outside[agent]) != "udp":
        where = f"the device on {way}, at {options.baud} baud"
        needs, run = (
            "Skyjury with its serial extra",
            "Run there, with PORT for its end of the cable",
        )
        command += " --device PORT"
    else:
        local = ipaddress.ip_address(Address.parse(options.listen).host).is_loopback
        where = "a program on this machine (for another, use --listen)" if local else "the network"
        needs, run = "Skyjury", "Run there"
    return [
        f"Agent {agent} is left to {where}. It needs {needs}.",
        "  Copy this directory there, and nowhere else: it holds the agent's key for this run.",
        f"    {shlex.quote(str(kit))}",
        f"  {run}:",
        f"    {command}",
    ]


def _too_slow(mission: Mission, baud: int) -> list[str]:
    """At the worst: with every peer in range, and a report that does not deflate."""
    encoding = mission.spec.inference.encoding
    shape = mission.hypotheses.shape
    message = mission.payload_bytes + SIGNATURE_BYTES + _WRAPPING_BYTES
    from_daemon = message + encoded_bytes(shape) + _WRAPPING_BYTES
    to_daemon = (len(mission.ids) - 1) * message + _WRAPPING_BYTES
    busy_ns = SerialTimer(baud).duration_ns(max(from_daemon, to_daemon))
    if busy_ns <= mission.step_ns:
        return []
    compact = ", or set inference.encoding=compact" if encoding == "exact" else ""
    return [
        f"at {baud} baud a step's traffic can take {busy_ns / 1e9:.2g} s, which is more than a "
        "step, so serial agents may skip beliefs, and their reports may come well after the "
        f"mission's end; raise --baud or step_seconds{compact}"
    ]


# MERGED:
# The flags of `skyjury run`, checked against each other.

_WAYS = "AGENT=udp or AGENT=/dev/PORT"


def run_options(
    outside: Iterable[str],
    listen: str,
    baud: int | None,
    bit_error_rate: float,
    page: str = "127.0.0.1",
    autopilots: Iterable[str] = (),
    **others: Any,
) -> RunOptions:
    ways = by_agent("--outside", outside, _WAYS, _parse_way)
    sources = parse_autopilots(autopilots, in_real_time=others.get("clock") != "lockstep")
    options = RunOptions(
        autopilots=sources,
        outside=ways,
        listen=_parse_listen(listen),
        page=page_address(page),
        baud=baud or BAUD,
        bit_error_rate=bit_error_rate,
        join_seconds=SLOW_JOIN_SECONDS if ways or live(sources) else JOIN_SECONDS,
        **others,
    )
    if baud and not uses_serial(options):
        raise InputError("--baud needs a serial line; add --transport serial, or remove it")
    if math.isnan(bit_error_rate):
        raise InputError("--bit-error-rate: expected a number, as in 1e-4")
    if bit_error_rate and options.transport != "serial":
        raise InputError("--bit-error-rate needs --transport serial; add that, or remove it")
    return options


def _parse_way(text: str) -> Path | Literal["udp"]:
    if not text.isprintable():
        raise ValueError(f"expected {_WAYS}")
    return "udp" if text.lower() == "udp" else Path(text).expanduser()


def page_address(text: str) -> str:
    """A port alone is on loopback."""
    return _parse_listen(f"127.0.0.1:{text}" if text.strip().isdecimal() else text, "--page")


def _parse_listen(text: str, flag: str = "--listen") -> str:
    """The port is optional. Binding it now makes a mistake here cost no earlier run."""
    try:
        address = Address.parse(text, default_port=0)
        family, *_, bound = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        if ipaddress.ip_address(bound[0]).is_unspecified and flag == "--listen":
            raise ValueError("give the address at which the other devices reach this machine")
        socket.create_server(bound, family=family).close()
    except ValueError as error:
        raise InputError(f"{flag} {text}: {error}") from None
    except OSError as error:
        cure = "give an address of this machine, and a free port or none"
        raise InputError(f"{flag} {text}: {explain(error)}; {cure}") from None
    return str(Address(str(bound[0]), address.port))
