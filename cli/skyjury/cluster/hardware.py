"""Serial lines and outside devices in a local run: what to check, and what to tell the user."""

import ipaddress
import shlex
from pathlib import Path

from agentd.basics.errors import InputError
from agentd.links.devices import check_serial_support, probe_device
from agentd.links.link import Address
from agentd.wire.encoding import encoded_bytes
from agentd.wire.pacing import Pacer
from agentd.wire.signing import SIGNATURE_BYTES
from radio_emulator.scenario import Scenario
from skyjury.team import AGENT_CONFIG, RunOptions

_WRAPPING_BYTES = 40  # what the testbed and the cable add to a message, a report or a reading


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
        probe_device(port)
        if any(port.samefile(other) for other in ports[:n]):
            raise InputError(f"--outside: {port} is named twice; each agent needs its own port")
    return _too_slow(scenario, options.baud)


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


def _too_slow(scenario: Scenario, baud: int) -> list[str]:
    """At the worst: with every peer in range, and a report that does not deflate."""
    mission, encoding = scenario.mission, scenario.inference.encoding
    shape = mission.hypotheses.shape
    message = mission.payload_bytes + SIGNATURE_BYTES + _WRAPPING_BYTES
    from_daemon = message + encoded_bytes(shape) + _WRAPPING_BYTES
    to_daemon = (len(mission.ids) - 1) * message + _WRAPPING_BYTES
    busy_ns = Pacer(baud).duration_ns(max(from_daemon, to_daemon))
    if busy_ns <= mission.step_ns:
        return []
    compact = ", or set inference.encoding=compact" if encoding == "exact" else ""
    return [
        f"at {baud} baud a step's traffic can take {busy_ns / 1e9:.2g} s, which is more than a "
        "step, so serial agents may skip beliefs, and their reports may come well after the "
        f"mission's end; raise --baud or step_seconds{compact}"
    ]
