"""These tests cover the estimate of a run's size, and the refusal of one that would not fit."""

import asyncio
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import click
import pytest

from agentd.common.documents import load
from agentd.common.errors import InputError
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.disk_space import SizeEstimate
from radio_emulator.run.reservation import Reservation, reserve
from radio_emulator.run.trace import Recording
from radio_emulator.server.config import EmulatorConfig
from radio_emulator.server.daemons import emulate
from skyjury.commands.scenarios import run_command, sim_command
from skyjury.options import find_scenario
from skyjury.runs import record_simulation
from support.programs import sets, skyjury
from support.scenarios import bundled
from support.testbed import ManualTestbed

FIVE = ["five", "--out=run"]


@pytest.fixture
def leave_free(monkeypatch):
    def leave(free, total=10**9):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=total, free=free))

    return leave


def invoke(command, *arguments):
    """Run a command in this process, where the disk can be made to look small."""
    command.main([*FIVE, *arguments], standalone_mode=False)


def bytes_in(directory):
    return sum(file.stat().st_size for file in Path(directory).iterdir())


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize(
    ("name", "steps", "recording"),
    [
        ("five", 150, Recording()),
        ("five", 150, Recording(full=True, every=3)),
        ("five", 100, Recording(capture=True)),
        ("intrusion", 100, Recording()),
        ("turncoats", 30, Recording()),
        ("spoofed", 60, Recording()),
    ],
)
def test_the_estimate_is_above_the_real_size_and_within_three_times_it(name, steps, recording):
    scenario, directory = bundled(name, f"steps={steps}"), RunDirectory(Path("run"))
    with reserve(directory, scenario, find_scenario(name), Reservation("sim", print)):
        record_simulation(scenario, directory, lambda _: None, recording)
    assert 1 < SizeEstimate(scenario, recording, has_logs=False).total_bytes() / bytes_in("run") < 3


@pytest.mark.parametrize("command", [sim_command, run_command])
def test_a_run_that_would_not_fit_is_refused_before_anything_is_written(leave_free, command):
    leave_free(10**6)
    with pytest.raises(InputError, match=r"about 19\.\d GB, and run has 1 MB free; --record-every"):
        invoke(command, *sets("steps=10000000"))
    assert not list(Path().iterdir())


def test_the_thinning_that_a_refusal_names_does_fit(leave_free):
    free = 250_000
    leave_free(free)
    with pytest.raises(InputError) as refusal:
        invoke(sim_command, *sets("steps=250"))
    invoke(
        sim_command,
        *sets("steps=250"),
        *re.search(r"--record-every \d+", str(refusal.value))[0].split(),
    )
    assert bytes_in("run") < free


def test_the_run_that_is_replaced_counts_as_free_space_and_is_kept_by_a_refusal(leave_free):
    leave_free(0)
    with pytest.raises(InputError, match=r"no thinning would make it fit.*--no-space-check"):
        invoke(sim_command)
    invoke(sim_command, "--no-space-check")
    earlier = Path("run/trace.jsonl").read_bytes()
    with pytest.raises(InputError, match=r"counting \d+ kB of the earlier run"):
        invoke(sim_command)
    assert Path("run/trace.jsonl").read_bytes() == earlier
    invoke(sim_command, *sets("steps=5"))


def test_a_file_system_that_gives_no_size_is_assumed_to_have_space(leave_free):
    leave_free(0, total=0)
    invoke(sim_command, *sets("steps=1"))
    assert Path("run/summary.json").exists()


@pytest.mark.parametrize("every", ["0", "-1", "1.5", "often"])
def test_thinning_takes_a_whole_number_of_steps(every):
    with pytest.raises(click.BadParameter):
        invoke(sim_command, f"--record-every={every}")


def test_an_emulator_on_its_own_refuses_in_the_words_of_its_config(leave_free, stack):
    ManualTestbed(stack, "steps=10000")
    leave_free(10**6)
    with pytest.raises(InputError, match=r"record_every = 50 would .* space_check = false"):
        asyncio.run(emulate(Path("emulator.toml")))
    assert not Path("run").exists()


def test_deploy_passes_on_the_thinning_and_sizes_the_volume_for_it():
    def volume_gib(*flags):
        skyjury("deploy", "kubernetes", "five", *sets("steps=10000000"), "--out=team", *flags)
        return int(re.search(r"storage: (\d+)Gi", Path("team/team.yaml").read_text())[1])

    assert (volume_gib(), volume_gib("--record-every=100")) == (36, 1)
    result = skyjury("deploy", "compose", *FIVE, "--record-every=7", "--no-space-check")
    assert re.search(r"will take about \d+ kB", result.stdout + result.stderr)
    (config,) = (load(EmulatorConfig, path) for path in Path("run").rglob("emulator.toml"))
    assert (config.record_every, config.space_check) == (7, False)
