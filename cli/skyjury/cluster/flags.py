"""The flags of `skyjury run`, checked against each other."""

import ipaddress
import math
import socket
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from agentd.basics.defaults import BAUD, JOIN_SECONDS, SLOW_JOIN_SECONDS
from agentd.basics.errors import InputError, explain
from agentd.links.link import Address
from skyjury.assignments import by_agent
from skyjury.autopilots import live, parse_autopilots
from skyjury.cluster.hardware import uses_serial
from skyjury.team import RunOptions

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
