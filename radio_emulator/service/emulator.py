"""One run of the emulator: gather the team, fly the mission, and leave the record of it."""

import json
from contextlib import nullcontext
from pathlib import Path

import structlog

from agentd.documents.files import load
from agentd.errors import InputError
from agentd.jobs import alongside
from agentd.links.link import Address
from agentd.logbook import LOGBOOK
from agentd.wire.testbed import End
from radio_emulator.recording.directory import RunDirectory
from radio_emulator.recording.logs import log_writer
from radio_emulator.recording.trace import trace_writer
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import load_scenario
from radio_emulator.service.bridge import bridges
from radio_emulator.service.config import EmulatorConfig
from radio_emulator.service.lobby import Lobby
from radio_emulator.service.lockstep import LockstepFlight
from radio_emulator.service.realtime import RealTimeFlight

log = structlog.get_logger()


async def emulate(config_path: Path) -> None:
    config, home = load(EmulatorConfig, config_path), config_path.parent
    run = RunDirectory(home / config.out)
    if config.scenario is None:
        run.check(cure=f"give a scenario in {config_path}")
    source = run.scenario if config.scenario is None else home / config.scenario
    scenario = load_scenario(source)
    tokens = {agent.id: agent.token for agent in config.agents}
    if sorted(tokens) != (ids := list(scenario.mission.ids)):
        raise InputError(f"{config_path}: agents: give a token for each of {ids}, and no other")
    for warning in scenario.warnings():
        log.warning(warning)

    lobby = Lobby(tokens, scenario.mission.digest, config.join_seconds, config.patience_seconds)
    async with (
        bridges(config.bridges, home, lobby),  # outermost, so that cables outlast their seats
        lobby.open(Address.parse(config.listen)) as address,
        alongside(lobby.beat()),
    ):
        with nullcontext() if config.scenario is None else run.claim(scenario, source):
            # The one line on standard output: how a parent learns which port was free.
            print(json.dumps({"listening": str(address)}), flush=True)
            own_log = log_writer(run, "emulator")
            with LOGBOOK.copied_to(own_log) if own_log else nullcontext():
                await _fly(scenario, config, lobby, run)


async def _fly(scenario: Scenario, config: EmulatorConfig, lobby: Lobby, run: RunDirectory) -> None:
    flight_type = LockstepFlight if config.clock == "lockstep" else RealTimeFlight
    with trace_writer(run.trace) as sink:
        seats = await lobby.whole_team()
        for seat in seats:
            if write := log_writer(run, f"agent-{seat.agent}"):
                seat.sends_log, seat.tether.channel.on_log = True, write
        summary = await flight_type(scenario, seats, sink, full=config.record == "full").fly()
    run.write_summary(summary)
    for seat in seats:
        seat.tether.channel.send(End())
    log.info("finished", out=str(run.path), resent=sum(seat.tether.resent for seat in seats))
