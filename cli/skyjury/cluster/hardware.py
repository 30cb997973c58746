"""Serial lines and outside devices in a local run: what to check, and what to tell the user."""

import ipaddress
import math
import shlex
import socket
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from agentd.defaults import BAUD, JOIN_SECONDS, SLOW_JOIN_SECONDS
from agentd.errors import InputError, explain
from agentd.links.devices import check_device, check_serial_support
from agentd.links.link import Address
from agentd.wire.encoding import encoded_bytes
from agentd.wire.pacing import Pacer
from agentd.wire.signing import SIGNATURE_BYTES
from radio_emulator.scenario import Scenario
from skyjury.team import AGENT_CONFIG, RunOptions


def run_options(
    outside: Iterable[str], listen: str, baud: int | None, bit_error_rate: float, **others: Any
) -> RunOptions:
    """From the flags of `skyjury run`."""
    ways = _parse_outside(outside)
    options = RunOptions(
        outside=ways,
        listen=_parse_listen(listen),
        baud=baud or BAUD,
        bit_error_rate=bit_error_rate,
        join_seconds=SLOW_JOIN_SECONDS if ways else JOIN_SECONDS,
        **others,
    )
    if baud and not uses_serial(options):
        raise InputError("--baud needs a serial line; add --transport serial, or remove it")
    if math.isnan(bit_error_rate):
        raise InputError("--bit-error-rate: expected a number, as in 1e-4")
    if bit_error_rate and options.transport != "serial":
        raise InputError("--bit-error-rate needs --transport serial; add that, or remove it")
    return options


def outside_ports(options: RunOptions) -> list[Path]:
    return [way for way in options.outside.values() if way != "udp"]


def uses_serial(options: RunOptions) -> bool:
    return options.transport == "serial" or bool(outside_ports(options))


def check_hardware(scenario: Scenario, options: RunOptions) -> list[str]:
    """Refuse what cannot work, before an earlier run is cleared for it. Gives any warnings."""
    ids, ports = list(scenario.mission.ids), outside_ports(options)
    if unknown := options.outside.keys() - ids:
        raise InputError(f"--outside: there is no agent {min(unknown)}; the agents' ids are {ids}")
    if not uses_serial(options):
        return []
    check_serial_support()
    for n, port in enumerate(ports):
        check_device(port)
        if any(port.samefile(other) for other in ports[:n]):
            raise InputError(f"--outside: {port} is named twice; each agent needs its own port")
    return _too_slow(scenario, options.baud)


def instructions(agent: int, kit: Path, options: RunOptions) -> str:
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
    return (
        f"Agent {agent} is left to {where}. It needs {needs}.\n"
        f"  Copy this directory there, and nowhere else: it holds the agent's key for this run.\n"
        f"    {shlex.quote(str(kit))}\n"
        f"  {run}:\n"
        f"    {command}"
    )


def _parse_outside(texts: Iterable[str]) -> dict[int, Path | Literal["udp"]]:
    outside: dict[int, Path | Literal["udp"]] = {}
    for text in texts:
        agent, _, way = (part.strip() for part in text.partition("="))
        if not (agent.isdecimal() and way and way.isprintable()):
            raise InputError(f"--outside {text}: expected AGENT=udp or AGENT=/dev/PORT")
        if int(agent) in outside:
            raise InputError(f"--outside {text}: agent {agent} is named twice; remove one")
        outside[int(agent)] = "udp" if way.lower() == "udp" else Path(way).expanduser()
    return outside


def _parse_listen(text: str) -> str:
    """The port is optional. Binding it now makes a mistake here cost no earlier run."""
    has_port = ":" in text.rpartition("]")[2]
    try:
        address = Address.parse(text if has_port else f"{text}:0")
        family, *_, bound = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        if ipaddress.ip_address(bound[0]).is_unspecified:
            raise ValueError("give the address at which the other devices reach this machine")
        socket.create_server(bound, family=family).close()
    except ValueError as error:
        raise InputError(f"--listen {text}: {error}") from None
    except OSError as error:
        cure = "give an address of this machine, and a free port or none"
        raise InputError(f"--listen {text}: {explain(error)}; {cure}") from None
    return str(Address(str(bound[0]), address.port))


def _too_slow(scenario: Scenario, baud: int) -> list[str]:
    mission, encoding = scenario.mission, scenario.inference.encoding
    size_bytes = encoded_bytes(mission.hypotheses.shape, encoding) + SIGNATURE_BYTES
    message_ns = Pacer(baud).duration_ns(size_bytes)
    if message_ns <= mission.step_ns:
        return []
    compact = ", or set inference.encoding=compact" if encoding == "exact" else ""
    return [
        f"at {baud} baud one message takes over {message_ns / 1e9:.2g} s, which is more than a "
        "step, so serial agents will skip beliefs, and their reports may come well after the "
        f"mission's end; raise --baud or step_seconds{compact}"
    ]
