"""`skyjury run`: start the emulator and a daemon for each agent, and watch over them."""

import json
import math
import os
import selectors
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from agentd.common.console import echo
from agentd.common.errors import SkyjuryError
from agentd.common.files import open_regular
from agentd.common.resources import allow_many_open_files
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.formats import Summary
from radio_emulator.run.trace import Tail
from radio_emulator.run.writer import RunTail
from radio_emulator.scenario import Scenario
from skyjury.cluster.hardware import End, instructions, null_modem, outside_ports
from skyjury.cluster.team import STATE, RunOptions, TeamFiles
from skyjury.loading import live
from skyjury.terminal.live import Watch

# MERGED:
# Child processes that cannot outlive us, and that are named when they die.

_GRACE_SECONDS = 3.0
_LAST_FRAMES = 4


class Child:
    def __init__(
        self,
        name: str,
        package: str,
        config: Path,
        log: Path,
        descriptors: Sequence[int] = (),
        niceness: int = 0,
    ) -> None:
        """`niceness` is added to our own."""
        self.name, self._log, self._niceness = name, log, niceness
        self._package, self._config, self._descriptors = package, config, descriptors
        self.process = self._spawn()

    def restart(self) -> None:
        """Once it has died."""
        self.process.communicate()
        self.process = self._spawn()

    def _spawn(self) -> subprocess.Popen[bytes]:
        # Nothing is ever written to its standard input. The kernel closes that pipe when we die,
        # even by SIGKILL, and the child then stops. In a process group of its own it is spared
        # the terminal's Ctrl-C, so that it is we who stop it. -P keeps the working directory's
        # files from standing in for modules.
        with open_regular(self._log, "ab") as errors:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", self._package, "--stop-with-stdin", str(self._config)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                process_group=0,
                pass_fds=self._descriptors,
            )
        with suppress(OSError):  # it has died already, which will be told
            ours = os.getpriority(os.PRIO_PROCESS, 0)
            os.setpriority(os.PRIO_PROCESS, process.pid, ours + self._niceness)
        return process

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def wait(self, seconds: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(max(0.0, seconds))

    def obituary(self) -> list[str]:
        """Return the lines that say how it ended."""
        status, traceback = self.process.returncode, []
        if status < 0:
            fate = f"was killed by {_signal_name(-status)}"
        elif status == 0:
            fate = "was stopped before the end of the mission"
        else:
            lines = self._log.read_text(errors="replace").splitlines()
            fate, traceback = f"exited with status {status}", _end_of_traceback(lines)
            if lines:
                fate += ":" if traceback else f": {lines[-1]}"
        heading = f"{self.name} (pid {self.process.pid}) {fate}"
        return [heading, *traceback, f"Its log is {self._log}"]


def wait_for_all(children: Iterable[Child]) -> None:
    """Give them a moment, in all, to exit."""
    deadline = time.monotonic() + _GRACE_SECONDS
    for child in children:
        child.wait(deadline - time.monotonic())


def stop_all(children: list[Child]) -> None:
    """Ask, and then insist. A second Ctrl-C only cuts the asking short."""
    try:
        for child in children:
            child.process.terminate()
            child.process.send_signal(signal.SIGCONT)
        wait_for_all(children)
    finally:
        for child in children:
            child.process.kill()
        for child in children:
            child.process.communicate()


def _end_of_traceback(lines: list[str]) -> list[str]:
    """Return the last frames, if the log ends in an exception such as a plug-in's."""
    frames = [n for n, line in enumerate(lines) if line.startswith('  File "')]
    if frames and not any(line.startswith("{") for line in lines[frames[-1] :]):
        return lines[frames[-_LAST_FRAMES:][0] :]
    return []


def _signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name
    except ValueError:
        return f"signal {number}"


# MERGED:
# What the emulator has logged that someone at a bench needs to hear of at once.

_SENTENCES = {
    "joined": "Agent {agent} has joined.",
    "refused": "warning: refused a daemon at {peer}: {reason}",
    "only noise": "warning: only noise comes from {device}; is its other end at {baud} baud?",
    "unplugged": "warning: {device} is unplugged",
    "plugged in": "{device} is plugged in again.",
    "autopilot": "{source}: {state}.",
    "too many fixes": "warning: {reason}",
    "killed": "Agent {agent} is killed at step {step}.",
    "rejoined": "Agent {agent} is back from step {step}.",
    "paused": "Paused at step {step}. Step or resume from the page.",
    "unpaused": "Resumed.",
    "left": "warning: agent {agent} left after step {after_step}: it {reason}",
}


class EmulatorLogWatcher:
    def __init__(self, emulator_log: Path, outside: Collection[int]) -> None:
        self._log, self._outside = Tail(emulator_log), outside
        self.kills: dict[int, int] = {}
        """The step at which the scenario has had each agent killed. For the reader to take."""
        self.is_paused = False

    def read(self) -> Iterator[str]:
        """Since the last call. That an agent of our own has joined is no news."""
        for line in self._log.read():
            try:
                event = json.loads(line)
            except ValueError:
                continue  # last words, which the emulator's obituary will quote
            if not (isinstance(event, dict) and "event" in event):
                continue  # what a plug-in has printed
            if event["event"] == "killed":
                self.kills[event["agent"]] = event["step"]
            if event["event"] in ("paused", "unpaused"):
                self.is_paused = event["event"] == "paused"
            is_routine = event["event"] == "joined" and event["agent"] not in self._outside
            if event["event"] in _SENTENCES and not is_routine:
                yield _SENTENCES[event["event"]].format_map(event)


# MERGED:
# `skyjury run`: start the emulator and a daemon for each agent, and watch over them.

_POLL_SECONDS = 0.05
_TEAM_WEIGHT = 6  # to the scheduler, all the daemons together count as so many emulators
_WEIGHT_A_NICENESS = 1.25  # on Linux

Cables = dict[int, tuple[End, End]]
"""By agent: the bridge's end, and the daemon's."""


def run_cluster(
    scenario: Scenario, run: RunDirectory, watch: Watch, options: RunOptions
) -> Summary:
    """Fly a scenario into a directory claimed for it, showing `watch` the trace as it grows."""
    allow_many_open_files()
    with ExitStack() as stack:
        cluster = _Cluster(scenario, run, options, watch, _lay_cables(scenario, options, stack))
        home = TemporaryDirectory(prefix="skyjury-", ignore_cleanup_errors=True)
        stack.callback(home.cleanup)
        stack.callback(stop_all, cluster.children)
        # Any other death fails the run, so only a scenario that restarts daemons needs their state.
        has_restarts = any(outage.start_step for outage in scenario.outages)
        cluster.launch(
            TeamFiles(Path(home.name), scenario, options, STATE if has_restarts else None)
        )
        cluster.supervise(until=lambda: cluster.started)
        if not has_restarts:  # the keys are on disk only until every daemon has read its own
            home.cleanup()
        cluster.supervise(until=run.summary.exists)
        cluster.see_out()
    summary = run.read_summary()
    assert summary is not None
    return summary


def _lay_cables(scenario: Scenario, options: RunOptions, stack: ExitStack) -> Cables:
    inside = [agent for agent in scenario.mission.ids if agent not in options.outside]
    return {
        agent: stack.enter_context(
            null_modem(options.baud, options.bit_error_rate, seed=f"{scenario.truth.seed} {agent}")
        )
        for agent in inside
        if options.transport == "serial"
    }


def _daemon_niceness(team_size: int) -> int:
    """The emulator works for every daemon. As one equal among a hundred it would starve whenever
    the machine fell behind, and then the team would lose its readings and not just its timing.
    """
    return max(0, round(math.log(team_size / _TEAM_WEIGHT, _WEIGHT_A_NICENESS)))


class _Cluster:
    def __init__(
        self,
        scenario: Scenario,
        run: RunDirectory,
        options: RunOptions,
        watch: Watch,
        cables: Cables,
    ) -> None:
        self.children: list[Child] = []  # the emulator first
        self._daemons: dict[int, Child] = {}
        self.started = False
        self._scenario, self._run, self._options, self._watch = scenario, run, options, watch
        self._trace, self._cables = RunTail(run), cables
        self._news = EmulatorLogWatcher(run.logs / "emulator.log", options.outside)

    def launch(self, files: TeamFiles) -> None:
        self._run.logs.mkdir(exist_ok=True)
        options, ends = self._options, [bridge_end for bridge_end, _ in self._cables.values()]
        devices = [*(end.device for end in ends), *outside_ports(options)]
        config = files.emulator_config(self._run.path, listen=options.listen, devices=devices)
        self._spawn("the emulator", "radio_emulator", config, ends)
        announced = self._announcement()
        address = announced["listening"]
        echo(f"Live page: {announced['page']}", err=True)
        for agent in self._scenario.mission.ids:
            self._start_agent(agent, files, address)
        if live(options.autopilots):
            echo("The mission does not start until every autopilot has a fix.", err=True)
        if options.outside:
            minutes = options.join_seconds / 60
            echo(
                f"The mission starts when all have joined, within {minutes:g} minutes.",
                err=True,
            )

    def supervise(self, until: Callable[[], bool]) -> None:
        # The emulator and the daemons bound their waits on each other, and name the one at fault.
        # This longer bound is for when none of them is left in a state to.
        waits = self._options.join_seconds + self._options.patience_seconds
        steps = self._scenario.spec.steps
        outages = [min(o.start_step or steps, steps) - o.kill_step for o in self._scenario.outages]
        patience = 2 * (waits + (1 + max(outages, default=0)) * self._scenario.spec.step_seconds)
        deadline = time.monotonic() + patience
        while True:
            # A child exits only after the summary is written, so look for the summary second.
            dead = [child for child in self.children if not child.running]
            news = list(self._news.read())
            dead = [child for child in dead if not self._was_killed_on_cue(child)]
            if self._run.summary.exists():
                dead = [child for child in dead if child.process.returncode]
            if dead:
                raise SkyjuryError(*self._first_to_die(dead).obituary())
            finished = until()
            for sentence in news:
                echo(sentence, err=True)
            for record in self._trace.read():
                self._watch(record)
                self.started, deadline = True, time.monotonic() + patience
            if finished:
                return
            if self._news.is_paused:
                deadline = time.monotonic() + patience
            if time.monotonic() > deadline:
                raise SkyjuryError(f"the team has made no progress for {patience:g} s")
            time.sleep(_POLL_SECONDS)

    def see_out(self) -> None:
        """In lockstep, the rest can finish the mission before a daemon that has failed exits."""
        wait_for_all(self.children)
        for child in self.children:
            if not child.running and child.process.returncode > 0:
                raise SkyjuryError(*child.obituary())

    def _was_killed_on_cue(self, child: Child) -> bool:
        """If so, start its successor now. The emulator holds that one back until its step."""
        agent = next((agent for agent, daemon in self._daemons.items() if daemon is child), -1)
        if child.process.returncode != -signal.SIGKILL or agent not in self._news.kills:
            return False
        cue, steps = (self._news.kills.pop(agent), agent), self._scenario.spec.steps
        if any(
            o[:2] == cue and o.start_step and o.start_step <= steps for o in self._scenario.outages
        ):
            child.restart()
        else:
            child.process.communicate()
            self.children.remove(child)
        return True

    def _start_agent(self, agent: int, files: TeamFiles, address: str) -> None:
        if way := self._options.outside.get(agent):
            kit = files.kit(agent, address if way == "udp" else None)
            echo(*instructions(agent, kit, self._options), err=True)
        elif agent in self._cables:
            _, end = self._cables[agent]
            config = files.daemon_config(agent, address, end.device)
            self._daemons[agent] = self._spawn(f"agent {agent}", "agentd", config, [end])
        else:
            config = files.daemon_config(agent, address)
            self._daemons[agent] = self._spawn(f"agent {agent}", "agentd", config)

    def _spawn(self, name: str, package: str, config: Path, ends: Sequence[End] = ()) -> Child:
        log = self._run.logs / f"{config.stem}.log"
        descriptors = [end.descriptor for end in ends]
        niceness = _daemon_niceness(len(self._scenario.spec.agents)) if package == "agentd" else 0
        self.children.append(Child(name, package, config, log, descriptors, niceness))
        return self.children[-1]

    def _announcement(self) -> dict[str, str]:
        emulator, patience = self.children[0], self._options.join_seconds
        output = emulator.process.stdout
        assert output is not None
        with selectors.DefaultSelector() as selector:
            selector.register(output, selectors.EVENT_READ)
            if not selector.select(patience):
                raise SkyjuryError(f"the emulator did not start listening in {patience:g} s")
        if line := output.readline():
            return dict(json.loads(line))
        emulator.process.wait()  # its output has closed, so it is exiting
        raise SkyjuryError(*emulator.obituary())

    def _first_to_die(self, dead: list[Child]) -> Child:
        """A daemon that failed may only have lost the emulator, which is then the one to name."""
        for child in dead:
            if child.process.returncode <= 0:
                return child
        emulator = self.children[0]
        wait_for_all([emulator])
        return dead[0] if emulator.running or self._run.summary.exists() else emulator
