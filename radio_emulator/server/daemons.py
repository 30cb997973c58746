"""One run of the emulator: gather the team, fly the mission, and leave the record of it."""

import hashlib
import json
import os
import time
from contextlib import AbstractAsyncContextManager, AbstractContextManager, nullcontext, suppress
from pathlib import Path

import msgspec
from nacl.signing import SigningKey

from agentd.common.documents import load, to_toml
from agentd.common.errors import InputError
from agentd.common.files import locked
from agentd.common.log import log, log_forwarder
from agentd.common.resources import require_memory
from agentd.common.schema import ConfigError, Key
from agentd.common.tasks import background_tasks
from agentd.mavlink.source import AutopilotSource
from agentd.mission.footprint import Footprint
from agentd.testbed.messages import PauseState
from agentd.transport.link import Address
from radio_emulator.events import MOST_ADDED_EVENTS, Event, FixEvent, PowerEvent
from radio_emulator.operator import Operator
from radio_emulator.radio.medium import Medium
from radio_emulator.run.directory import AgentLogs, RunDirectory, log_writer
from radio_emulator.run.disk_space import DiskSpaceHints, SizeEstimate, check_disk_space
from radio_emulator.run.formats import Record, Summary
from radio_emulator.run.recorder import Recorder
from radio_emulator.run.reservation import Reservation, replace_scenario, reserve
from radio_emulator.run.writer import Progress, ProgressFile, RunWriter
from radio_emulator.scenario import Scenario
from radio_emulator.scenario_file import load_scenario
from radio_emulator.server.clocks import LockstepSession, RealTimeSession
from radio_emulator.server.config import EmulatorConfig
from radio_emulator.server.connections import DaemonListener, bridges
from radio_emulator.server.realtime import AutopilotPositions, trackers_for
from radio_emulator.server.session import RunContext, Session
from radio_emulator.web.api import serve_control
from radio_emulator.web.control import ControlConfig, RunControl
from radio_emulator.web.views import TeamView
from radio_emulator.world import World

_STANDARD_OUTPUT = 1
_NOTICE_SECONDS = 0.05
_CURES = DiskSpaceHints(
    thin="record_every = {}", skip_check="set space_check = false in the config"
)


async def emulate(config_path: Path) -> None:
    config, home = load(EmulatorConfig, config_path), config_path.parent
    run = RunDirectory(home / config.out)
    if config.scenario is None:
        run.check(hint=f"give a scenario in {config_path}")
    source = run.scenario if config.scenario is None else home / config.scenario
    scenario = load_scenario(source)
    team = Footprint(scenario.spec, len(scenario.spec.agents))
    require_memory(
        team.emulator_bytes(full=config.recording.full), f"recording {team.agents:,} agents"
    )
    tokens = {agent.id: agent.token for agent in config.agents}
    if sorted(tokens) != (ids := list(scenario.mission.ids)):
        raise InputError(f"{config_path}: agents: give a token for each of {ids}, and no other")
    trackers = _trackers(config, config_path, scenario)
    for warning in scenario.warnings() + trackers.warnings:
        log.warning(warning)

    lobby = DaemonListener(
        tokens, scenario.mission.digest, config.join_seconds, config.patience_seconds
    )
    async with (
        bridges(config.bridges, home, lobby),  # outermost, so that cables outlast their seats
        lobby.open(Address.parse(config.listen)) as address,
        background_tasks(lobby.beat()),
        trackers.open(),
    ):
        emulation = _Emulation(scenario, config, run, lobby, trackers)
        async with emulation.serve_control() as page:
            with emulation.hold_directory(source):
                announce(listening=str(address), **page)
                own_log = log_writer(run, "emulator", append=config.scenario is not None)
                with log_forwarder.forwarding_to(own_log) if own_log else nullcontext():
                    await emulation.fly()


def _trackers(config: EmulatorConfig, path: Path, scenario: Scenario) -> AutopilotPositions:
    sources = {}
    for n, autopilot in enumerate(config.autopilots or ()):
        try:
            fix = FixEvent(step=0, agent=autopilot.agent)
            scenario.check_event(fix, ("autopilots", n))
        except ConfigError as error:
            raise InputError(f"{path}: {error}") from None
        sources[autopilot.agent] = AutopilotSource.parse(autopilot.source).resolved_in(path.parent)
    return trackers_for(sources, scenario.spec)


def announce(**facts: object) -> None:
    """A line of JSON on standard output: how a parent learns which ports were free."""
    with suppress(OSError):  # whoever read the first line may have gone
        os.write(_STANDARD_OUTPUT, msgspec.json.encode(facts) + b"\n")


class _Emulation:
    def __init__(
        self,
        scenario: Scenario,
        config: EmulatorConfig,
        run: RunDirectory,
        lobby: DaemonListener,
        trackers: AutopilotPositions,
    ) -> None:
        self._trackers = trackers
        self._scenario, self._config, self._run, self._lobby = scenario, config, run, lobby
        tokens = sorted((agent.id, agent.token) for agent in config.agents)
        # No daemon knows all the tokens, and an emulator that restarts has to come to the same key.
        seed = hashlib.sha256(json.dumps(["operator", tokens]).encode()).digest()
        self._operator_key = SigningKey(seed)
        thinning = [every] if (every := config.recording.every) > 1 else []
        identity = json.dumps(
            [to_toml(scenario.to_document()), config.clock, config.record, tokens, *thinning]
        )
        self._progress = ProgressFile(run.progress, hashlib.sha256(identity.encode()).hexdigest())
        self._earlier = earlier = self._unfinished_run()
        self._control = config.control or ControlConfig()
        self._world = World(scenario)
        counters = earlier.counters if earlier else None
        self._medium = Medium(self._world.topology, counters, count_links=True)
        self._live_events = list(earlier.events if earlier else ())
        self._events_sent = sum(not isinstance(event, FixEvent) for event in self._live_events)
        for event in self._live_events:
            self._world.timeline.add(event)
        pace = (
            earlier.pause if earlier else PauseState(hold_step=0 if self._control.paused else None)
        )
        timeline = self._world.timeline
        self._helm = RunControl(
            timeline, self._check_event, scenario.spec.steps, pace, _NOTICE_SECONDS
        )
        self._helm.on_events = self._on_events
        self._flight: Session | None = None

    def serve_control(self) -> AbstractAsyncContextManager[dict[str, str]]:
        every = self._config.recording.every
        scene = TeamView(self._scenario, self._world, self._run, every, self._medium)
        return serve_control(self._control, scene, self._helm)

    def hold_directory(self, source: Path) -> AbstractContextManager[None]:
        if self._config.scenario is None:
            return nullcontext()
        if self._earlier:
            return locked(self._run.path, "run")
        if self._config.space_check is not False:
            check_disk_space(
                self._run, SizeEstimate(self._scenario, self._config.recording), _CURES
            )
        return reserve(
            self._run, self._scenario, source, Reservation("radio-emulator", log.warning)
        )

    async def fly(self) -> None:
        if self._earlier and self._run.summary.exists():
            # An earlier emulator finished the run, and may have died before it told them.
            await self._lobby.absent_after(set(self._earlier.running), self._lobby.patience_seconds)
        else:
            summary = await self._record_flight()
            if self._live_events:  # so that the scenario is the one that was flown
                events = (*self._scenario.truth.events, *self._live_events)
                replace_scenario(self._run, self._scenario.with_truth(events=events), log.warning)
            self._run.write_summary(summary)
        self._lobby.dismiss()
        log.info("finished", out=str(self._run.path), resent=self._lobby.resent)
        self._run.snapshot.unlink(missing_ok=True)
        self._progress.remove()  # last: without it, a restart would set the run aside for a new one

    async def _record_flight(self) -> Summary:
        scenario, config, run, earlier = self._scenario, self._config, self._run, self._earlier
        flight_type = LockstepSession if config.clock == "lockstep" else RealTimeSession
        world, logs = self._world, AgentLogs(run, append=config.scenario is not None)
        writer = RunWriter(run, config.recording, scenario.spec.steps, append=bool(earlier))
        with writer.trace() as write, writer.captures(self._medium) as note:

            def sink(records: list[Record]) -> None:
                write(records)
                writer.write_snapshot(records, recorder, self._medium)
                note(records[0].step)
                for agent in self._trackers.live_nodes:
                    self._trackers.tell(agent, recorder.accused_by(agent))

            recorder = Recorder(scenario, world, sink, full=config.recording.full)
            if earlier:
                writer.resume(recorder, earlier.counts)
            if not earlier:
                await self._trackers.until_all_have_a_fix(config.join_seconds)
            seats = [] if earlier else await self._lobby.whole_team()
            ground = RunContext(
                scenario,
                world,
                self._medium,
                self._helm,
                recorder,
                self._lobby,
                logs,
                self._progress,
                self._live_events,
                self._trackers,
                Operator(self._operator_key, scenario.mission, world.timeline),
            )
            self._flight = flight_type(ground, seats, earlier)
            return await self._flight.fly()

    def _check_event(self, event: Event, key: Key) -> None:
        if isinstance(event, PowerEvent):
            cure = "put it in the scenario, or signal the daemon yourself"
            raise ConfigError((*key, "action"), f"nothing would start a daemon on cue; {cure}")
        if self._events_sent >= MOST_ADDED_EVENTS:
            raise ConfigError(key, f"a run takes at most {MOST_ADDED_EVENTS:,} live events")
        self._scenario.check_event(event, key)

    def _on_events(self, events: list[Event]) -> None:
        self._live_events += events
        self._events_sent += len(events)
        for event in events:
            log.info("event", action=event.action, step=event.first_step)
        if self._flight:
            self._flight.on_events(events)

    def _unfinished_run(self) -> Progress | None:
        """In real time, only while it is paused or its daemons may still be waiting."""
        earlier, scenario, config = self._progress.read(), self._scenario, self._config
        if earlier is None or not self._run.trace.exists():
            return None
        if earlier.pause.hold_step is not None:
            return earlier
        end_ns = (
            earlier.start_ns
            + earlier.pause.paused_ns
            + scenario.spec.steps * scenario.mission.step_ns
        )
        is_long_over = time.time_ns() > end_ns + config.patience_seconds * 1e9
        return None if is_long_over and config.clock == "realtime" else earlier
