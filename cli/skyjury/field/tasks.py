"""Reading a vehicle's new mission from a file, for `skyjury retask`."""

from pathlib import Path

from agentd.basics.errors import InputError
from agentd.config import load_mission
from agentd.documents.schema import BadKey
from agentd.mission.flight_plan import FlightSpec
from agentd.mission.spec import AgentSpec, MissionSpec
from agentd.orders.order import Task
from skyjury.importer.legs import itinerary_of
from skyjury.importer.parse import read_mission
from skyjury.importer.scenario import flight_in_place_of
from skyjury.output.warnings import warn


def read_task(path: Path, team: MissionSpec, agent: int, handover_seconds: float) -> Task:
    """Return the task in an autopilot's mission, or the agent's own in a team's mission file."""
    present = _agent_in(team, agent, "the team's mission")
    if path.suffix.lower() != ".toml":
        return Task(flight=_import(path, team, present), handover_seconds=handover_seconds)
    mission = load_mission(path)
    new = _agent_in(mission, agent, str(path))
    if (mission.earth, mission.cell_metres) != (team.earth, team.cell_metres):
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
    if team.earth is None:
        raise InputError(
            f"the team's mission has no world.origin, so {path} cannot be placed in it"
        )
    file = read_mission(path)
    file.home = team.earth.place(agent.flight.home)  # A new mission does not move a vehicle's home.
    itinerary = itinerary_of(file, agent.flight.vehicle, None)
    try:
        flight = flight_in_place_of(agent.flight, itinerary, team.earth)
        Task(flight=flight).check(team, agent)
    except BadKey as error:
        raise InputError(f"{path}: {error.problem}") from None
    for warning in *file.warnings, *itinerary.warnings:
        warn(warning)
    return flight
