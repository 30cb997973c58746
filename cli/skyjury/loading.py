"""Opening a scenario that is to fly, here or elsewhere, and saying what looks wrong with it."""

import math
import socket
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from agentd.common.errors import InputError, explain
from agentd.common.geometry import Point
from agentd.common.schema import Override
from agentd.mavlink.source import AutopilotSource
from agentd.mission.limits import MAX_STEPS
from agentd.mission.model import Mission
from agentd.transport.devices import check_device
from agentd.transport.link import Address
from radio_emulator.events import MAX_ADDED_EVENTS, FixEvent
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import load_scenario
from skyjury.options import by_agent, find_scenario
from skyjury.planning.check import quick_check
from skyjury.terminal.text import warn

# MERGED:
# `--autopilot AGENT=SOURCE`: agents whose places real autopilots give, or their logs.


def parse_autopilots(texts: Iterable[str], *, in_real_time: bool) -> dict[int, AutopilotSource]:
    def parse(text: str) -> AutopilotSource:
        source = AutopilotSource.parse(text).resolved_in(Path.cwd())
        if source.kind != "log" and not in_real_time:
            raise ValueError("a live autopilot keeps real time; use `run`, without lockstep")
        return source

    return by_agent("--autopilot", texts, "AGENT=SOURCE, as in 2=udpin:127.0.0.1:14550", parse)


def live(sources: Mapping[int, AutopilotSource]) -> dict[int, AutopilotSource]:
    return {agent: source for agent, source in sources.items() if source.kind != "log"}


def with_autopilots(
    scenario: Scenario, sources: Mapping[int, AutopilotSource], *, keep_steps: bool = False
) -> tuple[Scenario, list[str]]:
    """Return the scenario with these sources, and any warnings.

    Logs become events, and a live vehicle is nowhere until it is heard. Unless told to
    `keep_steps`, a mission with flights is made long enough to hold each log whole.
    """
    if not sources:
        return scenario, []
    from radio_emulator.server.autopilots import (  # here, since it brings asyncio
        AutopilotPositions,
        check_sources,
    )

    ids = list(scenario.mission.ids)
    if unknown := sources.keys() - ids:
        raise InputError(f"--autopilot: there is no agent {min(unknown)}; the ids are {ids}")
    if scenario.spec.inference.hypotheses != "open":
        raise InputError("--autopilot needs open hypotheses, as `skyjury import` writes them")
    check_sources(sources, scenario.spec.local_frame)
    for connection in {source.connection for source in live(sources).values()}:
        _probe(connection)
    logs = {agent: source for agent, source in sources.items() if source.kind == "log"}
    autopilots = AutopilotPositions.for_team(logs, scenario.spec)
    if (
        logs
        and scenario.spec.has_flights
        and not keep_steps
        and autopilots.logged_steps > scenario.spec.steps
    ):
        scenario = scenario.with_mission(steps=min(autopilots.logged_steps, MAX_STEPS))
    fixes = [FixEvent(step=0, agent=agent) for agent in live(sources)]
    for step in range(1, min(scenario.spec.steps, autopilots.logged_steps) + 1):
        fixes += autopilots.fixes(step)
        if len(fixes) > MAX_ADDED_EVENTS:
            problem = (
                f"the logs give a new position more than the limit of {MAX_ADDED_EVENTS:,} times"
            )
            raise InputError(f"--autopilot: {problem}; use longer steps, or fewer")
    starts = {fix.subject: fix.to for fix in reversed(fixes) if fix.to}
    misfits = (
        warning_of_wrong_start(scenario.mission, agent, source, starts[agent])
        for agent, source in logs.items()
        if agent in starts
    )
    # A stored run has the fixes of its own flight.
    kept = (
        e for e in scenario.truth.events if not (isinstance(e, FixEvent) and e.subject in sources)
    )
    return scenario.with_truth(events=(*kept, *fixes)), [
        *autopilots.warnings,
        *filter(None, misfits),
    ]


def warning_of_wrong_start(
    mission: Mission, agent: int, log: AutopilotSource, start: Point
) -> str | None:
    """Return a warning if the log's `start`, in cells, is not at the agent's home."""
    spec = mission.spec
    if corridor := mission.corridors.get(agent):
        home, leeway = corridor.flight.home, corridor.home.radius + corridor.width
    else:
        home = mission.vehicles[agent].planned.at(0)
        leeway = math.sqrt(2) * (spec.inference.slack.cells + 1) * spec.cell_metres
    if (metres := math.dist(start, home) * spec.cell_metres) <= leeway:
        return None
    problem = f"{log.location} begins {metres:,.0f} m from agent {agent}'s home"
    return f"{problem}; see that it is of this mission"


def _probe(connection: AutopilotSource) -> None:
    """Now, so that a mistake here costs no earlier run."""
    if connection.kind == "serial":
        check_device(Path(connection.location))
    if connection.kind != "udpin":
        return
    try:
        family, *_, bound = socket.getaddrinfo(
            *Address.parse(connection.location), type=socket.SOCK_DGRAM
        )[0]
        with socket.socket(family, socket.SOCK_DGRAM) as udp:
            udp.bind(bound)
    except OSError as error:
        cure = "give an address of this machine, and a port that no ground station has"
        raise InputError(f"--autopilot {connection}: {explain(error)}; {cure}") from None


# MERGED:
# Opening a scenario that is to fly, here or elsewhere, and saying what looks wrong with it.


def open_scenario(
    source: str,
    overrides: Sequence[str],
    autopilots: Mapping[int, AutopilotSource] = {},
    require_memory: Callable[[Scenario], None] = lambda _: None,
) -> tuple[Path, Scenario]:
    """`require_memory` may refuse the team, before any slow work is done on it."""
    scenario = load_scenario(path := find_scenario(source), overrides)
    require_memory(scenario)
    keep_steps = any(Override(text).touches(("steps",)) for text in overrides)
    scenario, warnings = with_autopilots(scenario, autopilots, keep_steps=keep_steps)
    for warning in warnings + scenario.warnings():
        warn(warning)
    if scenario.spec.is_resilient and (finding := quick_check(scenario)) and finding.faults:
        warn(f"this team may never converge: {finding.faults[0]}; see `skyjury check`")
    return path, scenario
