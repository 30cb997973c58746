"""Every command that writes is killed, or starved of disk, in mid-write. Nothing is lost."""

import itertools
import re
import signal
from pathlib import Path

import pytest

from agentd.agent.state import decode_state
from agentd.common.files import is_draft
from support.disks import fill, small_disk
from support.programs import json_lines, started, wait_until
from support.writers import PAPER, WRITERS, WorkingDirectory, snapshot

GROWING = re.compile(r".*\.(jsonl|log|pcap|lock)|.*(links|results)\.csv")
"""These may end in a torn record. Every other file must be whole or absent."""
MAY_DIFFER = re.compile(
    r".*\.(key|pub|json|pcap|state)|(agent|emulator|roster)\.toml|(secrets|team)\.yaml"
)
"""These hold fresh keys, process ids or times, and so two whole ones need not be equal."""
KEY = re.compile(rb"private_key = .*")


class Trial:
    """A writer's use from one state of its directory, and what must hold however that ends."""

    def __init__(self, writer, directory, state):
        self.writer, self._workplace, self._state = writer, directory, state
        self.reset()
        self._before = snapshot()
        irreplaceable = [path for glob in writer.irreplaceable for path in Path().glob(glob)]
        self._precious = [self._before[path] for path in irreplaceable + self._edited]
        assert writer.use(writer.second).returncode == 0
        self._complete = snapshot()

    def reset(self):
        self._workplace.restore("unused" if self._state == "unused" else "used")
        self._edited = []
        if self._state == "edited":
            outputs = [each for each in self.writer.outputs if each not in self.writer.may_refuse]
            for path in (path for output in outputs for path in Path().glob(output)):
                path.write_bytes(path.read_bytes() + b"# My own note.\n")
                self._edited.append(path)

    def interrupt(self, fault):
        """Return the exit status under that fault, having checked that a second try succeeds."""
        self.reset()
        result = self.writer.use(self.writer.second, fault)
        self.check(result, fault)
        if result.returncode:
            self.retry(fault)
        return result.returncode

    def check(self, result, fault):
        case = f"{fault}, from {self._state}: {result.stderr}"
        after = {path: data for path, data in snapshot().items() if not is_draft(path)}
        self._check_nothing_is_lost(after, case)
        for path in after.keys() & self._complete.keys():
            assert self._is_whole(path, after[path]), f"{path} is not whole after {case}"
        if result.returncode > 0:
            assert re.search(
                "File too large|No space left|SIGXFSZ|exited|would take about", result.stderr
            ), case
        if result.returncode:  # even what could be made again is not given up for nothing
            for path in filter(self._before.get, map(Path, self.writer.outputs)):
                is_replaced = after.get(path) == self._complete[path] or MAY_DIFFER.match(path.name)
                assert is_replaced or self._holds(after, self._before[path]), f"{path}, {case}"

    def retry(self, fault):
        result = self.writer.use(self.writer.second)
        case = f"the second try after {fault}, from {self._state}: {result.stderr}"
        assert result.returncode == 0, case
        self._check_nothing_is_lost(after := snapshot(), case)
        assert [path for path in after if is_draft(path) or "incomplete" in str(path)] == [], case
        for path in after.keys() & self._complete.keys():
            assert self._is_whole(path, after[path]), f"{path} is not whole after {case}"
            if self._state != "unused":  # and every key that was in use still is
                keys = KEY.findall(self._complete[path])
                assert KEY.findall(after[path]) == keys, case

    def _check_nothing_is_lost(self, after, case):
        assert all(self._holds(after, data) for data in self._precious), case

    @staticmethod
    def _holds(files, data):
        return any(each.startswith(data) for each in files.values())

    def _is_whole(self, path, data):
        if GROWING.fullmatch(path.name) or data in (self._before.get(path), self._complete[path]):
            return True
        if path.suffix == ".state":
            return bool(decode_state(data))
        if path.suffix in (".json", ".signed"):
            return data.rstrip().endswith(b"}")
        is_as_long = len(data) == len(self._complete[path])
        return "set-aside" in str(path) or (MAY_DIFFER.fullmatch(path.name) and is_as_long)


def cases():
    for writer in WRITERS:
        is_large = writer.is_slow or writer.name in ("deploy compose", "deploy systemd")
        marks = [pytest.mark.long] if writer.run or writer.is_slow else []
        yield pytest.param(writer, "edited", 40 if is_large else 5, marks=marks, id=writer.name)
        for state in ("unused", "used") if is_large else ("unused", "used", "edited"):
            stride, name = 9 if is_large else 1, f"{writer.name}: {state}"
            yield pytest.param(writer, state, stride, marks=pytest.mark.long, id=name)


@pytest.mark.parametrize(("writer", "state", "stride"), list(cases()))
def test_a_command_that_is_killed_or_starved_loses_nothing(
    writer, state, stride, stack, monkeypatch
):
    """It is killed before its changes to the directory, at every `stride`th, and within a write."""
    trial = Trial(writer, WorkingDirectory(writer, stack, monkeypatch), state)
    for change in itertools.count(2 if stride > 1 else 1, stride):
        if (status := trial.interrupt(f"kill {change}")) == 0:
            break
        assert status == -signal.SIGKILL
    assert change > 2, "it was never killed"
    assert trial.interrupt("tear 10") == -signal.SIGXFSZ
    # A daemon flies on without its disk.
    assert (trial.interrupt("starve 0") > 0) == (writer.name != "agentd")
    if stride < 10:
        for fault in "starve 700", "tear 700":
            trial.interrupt(fault)


def test_paper_goes_on_after_it_is_killed_or_starved():
    for fault, status in ("kill 6", -9), ("starve 0", 2), ("tear 10", -signal.SIGXFSZ):
        assert PAPER.use(PAPER.second, fault).returncode == status
    journal = Path("out/sweeps/algorithms/rows.jsonl")
    with started("skyjury", "paper", *PAPER.second):
        wait_until(lambda: json_lines(journal))
    assert [path for path in snapshot() if is_draft(path) or "set-aside" in str(path)] == []


@pytest.mark.long
@pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.name)
def test_a_disk_that_is_really_full_loses_nothing(writer, stack, monkeypatch):
    with small_disk("disk", 64 * 2**20):
        monkeypatch.chdir("disk")
        directory = WorkingDirectory(writer, stack, monkeypatch)
        for state, room_bytes in ("unused", 0), ("edited", 3 * 4096):
            trial = Trial(writer, directory, state)
            trial.reset()
            ballast = fill("..", room_bytes)
            result = writer.use(writer.second)
            ballast.unlink()
            assert result.returncode or room_bytes or writer.name == "agentd"
            trial.check(result, f"{room_bytes} bytes free")
            trial.retry(f"{room_bytes} bytes free")
