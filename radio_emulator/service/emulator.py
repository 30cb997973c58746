"""One run of the emulator: gather the team, fly the mission, and leave the record of it."""

import asyncio
import hashlib
import itertools
import json
import sys
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from operator import attrgetter
from pathlib import Path

import structlog

from agentd.documents.files import load, to_toml
from agentd.errors import InputError
from agentd.jobs import alongside
from agentd.links.link import Address
from agentd.logbook import LOGBOOK
from radio_emulator.recording.directory import RunDirectory, locked
from radio_emulator.recording.formats import Summary
from radio_emulator.recording.logs import AgentLogs, log_writer
from radio_emulator.recording.progress import Progress, ProgressFile
from radio_emulator.recording.recorder import Recorder
from radio_emulator.recording.trace import TraceReader, cut_torn_step, trace_writer
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import load_scenario
from radio_emulator.service.bridge import bridges
from radio_emulator.service.config import EmulatorConfig
from radio_emulator.service.flight import Ground
from radio_emulator.service.lobby import Lobby
from radio_emulator.service.lockstep import LockstepFlight
from radio_emulator.service.realtime import RealTimeFlight
from radio_emulator.world import World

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
        emulation = _Emulation(scenario, config, run, lobby)
        with emulation.hold_directory(source):
            # The one line on standard output: how a parent learns which port was free.
            print(json.dumps({"listening": str(address)}), file=sys.__stdout__, flush=True)
            own_log = log_writer(run, "emulator", append=config.scenario is not None)
            with LOGBOOK.copied_to(own_log) if own_log else nullcontext():
                await emulation.fly()


class _Emulation:
    def __init__(
        self, scenario: Scenario, config: EmulatorConfig, run: RunDirectory, lobby: Lobby
    ) -> None:
        self._scenario, self._config, self._run, self._lobby = scenario, config, run, lobby
        tokens = sorted((agent.id, agent.token) for agent in config.agents)
        identity = json.dumps([to_toml(scenario), config.clock, config.record, tokens])
        self._progress = ProgressFile(run.progress, hashlib.sha256(identity.encode()).hexdigest())
        self._earlier = self._unfinished_run()

    def hold_directory(self, source: Path) -> AbstractContextManager[None]:
        if self._config.scenario is None:
            return nullcontext()
        if self._earlier:
            return locked(self._run.path, "run")
        return self._run.claim(self._scenario, source)

    async def fly(self) -> None:
        if self._earlier and self._run.summary.exists():
            await self._wait_for_stragglers(self._earlier.flying)
        else:
            self._run.write_summary(await self._record_flight())
        self._lobby.dismiss()
        log.info("finished", out=str(self._run.path), resent=self._lobby.resent)
        self._progress.remove()  # last: without it, a restart would replace the run with a new one

    async def _wait_for_stragglers(self, agents: list[int]) -> None:
        """An earlier emulator finished the run, and may have died before it told them."""
        with suppress(TimeoutError):
            async with asyncio.timeout(self._lobby.patience_seconds):
                await self._lobby.until(lambda: self._lobby.newcomers().keys() >= set(agents))

    async def _record_flight(self) -> Summary:
        scenario, config, run, earlier = self._scenario, self._config, self._run, self._earlier
        flight_type = LockstepFlight if config.clock == "lockstep" else RealTimeFlight
        world, logs = World(scenario), AgentLogs(run, append=config.scenario is not None)
        with trace_writer(run.trace, append=earlier is not None) as sink:
            recorder = Recorder(scenario, world, sink, full=config.record == "full")
            if earlier:
                cut_torn_step(run.trace)
                steps = itertools.groupby(TraceReader(run.trace).read(), attrgetter("step"))
                recorder.carry_on(earlier.counts, (list(records) for _, records in steps))
            seats = [] if earlier else await self._lobby.whole_team()
            ground = Ground(scenario, world, recorder, self._lobby, logs, self._progress)
            return await flight_type(ground, seats, earlier).fly()

    def _unfinished_run(self) -> Progress | None:
        """In real time, only while its daemons may still be waiting."""
        earlier, scenario, config = self._progress.read(), self._scenario, self._config
        if earlier is None or not self._run.trace.exists():
            return None
        end_ns = earlier.start_ns + scenario.steps * scenario.mission.step_ns
        is_long_over = time.time_ns() > end_ns + config.patience_seconds * 1e9
        return None if is_long_over and config.clock == "realtime" else earlier
