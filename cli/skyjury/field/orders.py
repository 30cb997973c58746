"""The operator's commands: sign an order, and hand it to one or more vehicles."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import aiohttp
import msgspec
from nacl.signing import SigningKey

from agentd.agent.orders import Action, Order, OrderEntry, Task, scope_of, sign_order
from agentd.common.console import echo
from agentd.common.errors import InputError
from agentd.common.schema import ConfigError
from agentd.common.start_time import format_start, parse_start
from agentd.daemon.api_types import Status
from agentd.daemon.config import load_mission
from agentd.daemon.keys import load_key, load_roster, make_private
from agentd.mission.flight_plan import FlightSpec
from agentd.mission.model import Mission
from agentd.mission.spec import AgentSpec, MissionSpec
from agentd.protocol.frames import Roster
from agentd.transport.link import Address
from skyjury.cluster.team import MISSION, ROSTER
from skyjury.field.status import UNREACHABLE, address_of, read_answer, session, why_unreachable
from skyjury.importer.itinerary import itinerary_of
from skyjury.importer.mission_file import read_mission
from skyjury.importer.scenario import replacement_flight
from skyjury.terminal.text import warn

# MERGED:
# Reading a vehicle's new mission from a file, for `skyjury retask`.


def read_task(path: Path, team: MissionSpec, agent: int, handover_seconds: float) -> Task:
    """Return the task in an autopilot's mission, or the agent's own in a team's mission file."""
    present = _agent_in(team, agent, "the team's mission")
    if path.suffix.lower() != ".toml":
        return Task(flight=_import(path, team, present), handover_seconds=handover_seconds)
    mission = load_mission(path)
    new = _agent_in(mission, agent, str(path))
    if (mission.local_frame, mission.cell_metres) != (team.local_frame, team.cell_metres):
        raise InputError(
            f"{path}: its world.origin or world.cell_metres is not the team's, so its cells are "
            "other places; import it with the team's, or give the autopilot's own file"
        )
    if new.route and (new.motion == "cells") != (present.motion == "cells"):
        raise InputError(f"{path}: agent {agent}'s motion must be the one in the team's mission")
    return Task(
        flight=new.flight, route=new.route, start=new.start, handover_seconds=handover_seconds
    )


def _agent_in(mission: MissionSpec, agent: int, name: str) -> AgentSpec:
    for each in mission.agents:
        if each.id == agent:
            return each
    raise InputError(f"there is no agent {agent} in {name}")


def _import(path: Path, team: MissionSpec, agent: AgentSpec) -> FlightSpec:
    if agent.flight is None:
        raise InputError(
            f"agent {agent.id} is on a route, so give a .toml mission with its new one"
        )
    if team.local_frame is None:
        raise InputError(
            f"the team's mission has no world.origin, so {path} cannot be placed in it"
        )
    file = read_mission(path)
    file.home = team.local_frame.place(
        agent.flight.home
    )  # A new mission does not move a vehicle's home.
    itinerary = itinerary_of(file, agent.flight.vehicle, None)
    try:
        flight = replacement_flight(agent.flight, itinerary, team.local_frame)
        Task(flight=flight).check(team, agent)
    except ConfigError as error:
        raise InputError(f"{path}: {error.problem}") from None
    for warning in file.warnings:
        warn(warning)
    return flight


# MERGED:
# The operator's commands: sign an order, and hand it to one or more vehicles.
#
# Any of those vehicles may be a traitor. So what the order says comes from the operator's own
# files,
# and a vehicle is asked only for the start time of its sortie.


@dataclass(frozen=True)
class Operator:
    """The operator's key, and the team that it commands."""

    key: SigningKey
    mission: Mission
    roster: Roster

    @classmethod
    def load(cls, key_file: Path, mission: Path | None, roster: Path | None) -> "Operator":
        """Read the three files. By default, the mission and the roster are beside the key."""
        if not key_file.exists():
            raise InputError(
                f"{key_file} is not there; orders are signed, so give the operator's key with --key"
            )
        key, roster_file = load_key(key_file), roster or key_file.with_name(ROSTER)
        if make_private(key_file):
            warn(f"other users could read {key_file} until now; make a new key if any may have")
        team = load_roster(roster_file)
        if team.operator is None:
            raise InputError(
                f"{roster_file} has no operator's key, so its team takes no orders; make one with "
                "`skyjury keygen --operator`, and give the vehicles a roster that has it"
            )
        if team.operator != key.verify_key:
            raise InputError(f"{key_file} is not the operator's key that {roster_file} lists")
        return cls(key, Mission(load_mission(mission or key_file.with_name(MISSION))), team)

    def sign(self, order: Order, start_ns: int) -> list[bytes]:
        scope = scope_of(self.mission.digest, self.roster.digest, start_ns)
        return sign_order(order, self.key, scope, self.mission.spec.radio.largest_frame_bytes)


class _Reply(msgspec.Struct):
    orders: list[OrderEntry] = []
    error: str = "does not answer as an agentd does"


class _NotTaken(Exception):
    """Why a vehicle has not taken the order, in words that follow its address."""


def give_order(
    operator: Operator,
    action: Action,
    agent: int,
    vehicles: Sequence[str],
    start: str | None,
    task: Task | None = None,
) -> bool:
    """Return whether any vehicle has taken the order. With no `start`, each is asked for one."""
    order = Order(time.time_ns(), action, agent, task)  # `_hand_over` counts it from the start.
    try:
        order.check(operator.mission.spec)
    except ConfigError as error:
        raise InputError(error.problem) from None
    try:
        start_ns = None if start is None else parse_start(start)
    except ValueError as error:
        raise InputError(f"--start: {error}") from None
    addresses = list(dict.fromkeys(map(address_of, vehicles)))
    faults, recipients = asyncio.run(_hand_to_all(operator, order, addresses, start_ns))
    for address, fault in zip(addresses, faults, strict=True):
        echo(f"{address} {fault or f'has taken the order to {action} agent {agent}'}")
    is_taken = not all(faults)
    if is_taken:
        echo("The team passes it on by radio. `skyjury status` shows who has it.")
    elif recipients:
        echo(
            "No vehicle has confirmed the order. It was signed and sent, so a traitor could still "
            "deliver it: give it again to another vehicle, or overrule it with a later one."
        )
    else:
        echo("The order has not been sent.")
    return is_taken


async def _hand_to_all(
    operator: Operator, order: Order, addresses: Sequence[Address], start_ns: int | None
) -> tuple[list[str | None], list[Address]]:
    """Return why each vehicle has not taken the order, or None; and those that it was sent to."""
    recipients: list[Address] = []

    async def hand_to(address: Address) -> str | None:
        try:
            its_start_ns = start_ns or await _ask_start(client, address, operator)
            recipients.append(address)
            await _hand_over(client, address, operator, order, its_start_ns)
        except _NotTaken as reason:
            return str(reason)
        except UNREACHABLE as error:
            return why_unreachable(error)
        return None

    async with session() as client:
        return await asyncio.gather(*map(hand_to, addresses)), recipients


async def _ask_start(client: aiohttp.ClientSession, address: Address, operator: Operator) -> int:
    async with client.get(f"http://{address}/status", allow_redirects=False) as response:
        status = msgspec.json.decode(await read_answer(response), type=Status)
    if status.mission != operator.mission.digest.hex():
        raise _NotTaken("has a different mission file; give the team's with --mission")
    if status.roster != operator.roster.digest.hex():
        raise _NotTaken("has a different roster; give the team's with --roster")
    if status.start is None:
        raise _NotTaken("has no start time, and an order is for one sortie")
    start_ns = parse_start(status.start)
    if start_ns > time.time_ns():
        # A traitor could name tomorrow's start, and keep the signed order for that sortie.
        raise _NotTaken(
            f"says that its sortie is still to come; if you mean that one, add --start "
            f"{format_start(start_ns)}"
        )
    return start_ns


async def _hand_over(
    client: aiohttp.ClientSession, address: Address, operator: Operator, order: Order, start_ns: int
) -> None:
    order = msgspec.structs.replace(order, time_ns=order.time_ns - start_ns)
    async with client.post(
        f"http://{address}/orders",
        data=msgspec.json.encode({"frames": operator.sign(order, start_ns)}),
        headers={"Content-Type": "application/json"},
        allow_redirects=False,
    ) as response:
        reply = msgspec.json.decode(await read_answer(response), type=_Reply)
    times = [each.time_ns for each in reply.orders if each.agent == order.agent]
    if order.time_ns not in times:
        raise _NotTaken(f"refuses: {reply.error[:200]}")
    if max(times) > order.time_ns:
        warn(
            f"{address} holds an order on agent {order.agent} that is dated later, and so may "
            "overrule this one; check this machine's clock"
        )
