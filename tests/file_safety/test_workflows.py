"""What becomes of earlier work when commands are used again, in the ways that people use them."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from agentd.common.documents import MAX_FILE_BYTES
from agentd.common.errors import InputError
from agentd.daemon.config import load_config
from agentd.daemon.keys import load_key
from radio_emulator.scenario_file import load_scenario
from skyjury.__main__ import skyjury as command_line
from support.disks import fill, small_disk
from support.flight_logs import log_of, simulate_with_logs
from support.networks import private_network
from support.programs import ROOT, sets, skyjury, started
from support.scenarios import bundled
from support.testbed import Control, ManualTestbed, edit
from support.writers import BRIEF, MISSION, snapshot

STORED = ROOT / "tests/stored"


def set_aside():
    return sorted(str(path) for path in Path().rglob("*set-aside*"))


def files_of(directory):
    return {path.name: path.read_bytes() for path in Path(directory).iterdir() if path.is_file()}


def test_a_scenario_written_by_hand_is_not_lost_to_a_mission():
    text = (ROOT / "cli/skyjury/scenarios/five.toml").read_text().partition("[[adversaries]]")[0]
    lines = [line for line in text.splitlines() if not line.startswith(("name", "seed"))]
    Path("mission.toml").write_text(mine := "\n".join(lines))
    assert "moved mission.toml to" in skyjury("mission", "five").stderr  # it would load as one
    assert Path("mission.toml.set-aside-1").read_text() == mine
    Path("mission.toml").write_text(mine := f"seed = 4\n{mine}")
    assert "was not written by `skyjury mission`" in skyjury("mission", "five", status=2).stderr
    assert Path("mission.toml").read_text() == mine


@pytest.mark.long
def test_an_interrupted_run_that_was_sent_events_is_kept(stack):
    command = "run", *BRIEF, "--clock=lockstep", "--out=run"
    run = stack.enter_context(started("skyjury", *command, "--paused"))
    page = next(found[0] for line in run.stderr if (found := re.search(r"http://\S+", line)))
    control = Control(page)
    control.post("events", {"action": "heal"})
    control.step()
    run.terminate()
    run.communicate()
    assert "moved the earlier run" in skyjury(*command).stderr


@pytest.mark.parametrize(
    "command",
    [
        "sortie +1h loop",
        "sim five --out=loop",
        "run five --out=loop",
        "keygen --agent=0 --out=loop/a.key",
        "deploy systemd five --out=loop",
        "deploy compose five --out=loop",
        "report loop",
    ],
)
def test_a_link_that_leads_to_itself_is_refused_by_name(command):
    Path("loop").symlink_to("loop")
    status = 1 if command.startswith("deploy") else 2  # It meets the loop as it reads old keys.
    assert "loop" in skyjury(*command.split(), status=status).stderr


def test_one_command_does_not_replace_anothers_scenario_or_a_key():
    skyjury("import", MISSION, "--out=team.toml")
    imported = Path("team.toml").read_bytes()
    said = skyjury("plan", "five", "--out=team.toml").stderr
    assert "moved team.toml to team.toml.set-aside-1" in said
    assert Path("team.toml.set-aside-1").read_bytes() == imported

    skyjury("deploy", "systemd", "five", "--out=fleet")
    key, command = load_key(Path("fleet/agent-0/agent.key")), ("plan", "five")
    refusal = skyjury(*command, "--out=fleet/agent-0/agent.key", status=2).stderr
    assert "was written by `skyjury deploy`" in refusal
    skyjury(*command, "--out=fleet/agent-0/agent.key", "--force")
    assert load_key(Path("fleet/agent-0/agent.key.set-aside-1")) == key


def test_what_the_released_version_left_on_a_full_disk_does_not_block_the_retry():
    Path("run").mkdir()
    for name in "agent.key", "run/run.json":
        Path(name).touch()
    assert "Made agent.key" in skyjury("keygen", "--agent=0").stdout
    skyjury("sim", *BRIEF, "--out=run")
    assert len(skyjury("export", "run").stdout.splitlines()) == 15


def test_a_second_deployment_keeps_the_start_that_sortie_set_and_makes_no_copies(stack):
    stack.enter_context(private_network())  # since `sortie` asks the daemons' usual port
    skyjury("deploy", "systemd", "five", "--out=fleet")
    skyjury("sortie", "2130-06-01T09:30:00Z", *Path("fleet").glob("*/agent.toml"))
    skyjury("deploy", "systemd", "five", "--out=fleet", "--transport=serial", "--device=/dev/ttyS0")
    config = load_config(Path("fleet/agent-2/agent.toml"))
    assert config.link.transport == "serial"
    assert (config.start_ns, set_aside()) == (5_062_210_200 * 10**9, [])


def test_a_second_deployment_to_kubernetes_keeps_its_keys_and_git_takes_no_older_secret():
    def keys(name):
        secrets = yaml.safe_load_all(Path("team", name).read_text())
        return {secret["stringData"].get("agent.key") for secret in secrets}

    skyjury("deploy", "kubernetes", "twelve", "--out=team")
    twelve = keys("secrets.yaml")
    skyjury("deploy", "kubernetes", "twelve", "--out=team", *sets("seed=9"))
    assert (keys("secrets.yaml"), set_aside()) == (twelve, [])
    skyjury("deploy", "kubernetes", "five", "--out=team")
    assert keys("secrets.yaml") < twelve == keys("secrets.yaml.set-aside-1")
    subprocess.run(["git", "init", "--quiet"], check=True)
    listing = ["git", "ls-files", "--others", "--exclude-standard"]
    assert subprocess.check_output(listing, text=True).split() == [
        "team/.gitignore",
        "team/team.yaml",
    ]


def test_a_key_that_was_lent_to_a_traitor_is_taken_back():
    two = "adversaries=[{agent=3, attack='wormhole'}, {agent=2, attack='wormhole'}]"
    skyjury("deploy", "compose", "five", "--out=team", *sets(two))
    assert list(Path("team").glob("*/agent-*.key"))
    skyjury("deploy", "compose", "five", "--out=team")
    assert (list(Path("team").glob("*/agent-*.key")), set_aside()) == ([], [])


@pytest.mark.long
def test_runs_that_can_be_made_again_leave_no_copies():
    for command in ["sim"], ["run", "--clock=lockstep"]:
        for seed in 1, 2:
            skyjury(*command, *BRIEF, *sets(f"seed={seed}"), f"--out={command[0]}")
    assert set_aside() == []


def test_a_merged_run_is_replaced_only_by_one_of_the_same_logs():
    simulate_with_logs(bundled("five", "steps=3"))
    skyjury("merge", log_of(0), "--out=run")
    skyjury("merge", "logs", "--out=run", "--compromised=3")
    assert set_aside() == []
    merged = files_of("run")
    assert "to run/set-aside-1" in skyjury("merge", log_of(0), "--out=run").stderr
    assert files_of("run/set-aside-1") == merged
    assert "to run/set-aside-2" in skyjury("sim", *BRIEF, "--out=run").stderr
    assert json.loads(Path("run/set-aside-2/run.json").read_text())["flight"]["logged"] == [0]


@pytest.mark.parametrize("stored", ["run-format-1", "run-format-2", "run-format-3"])
def test_a_run_of_the_released_version_is_moved_aside_whole_and_still_opens(stored):
    shutil.copytree(STORED / stored, "run")
    skyjury("sim", *BRIEF, "--out=run")
    assert files_of("run/set-aside-1") == files_of(STORED / stored)
    assert skyjury("export", "run/set-aside-1").stdout == skyjury("export", STORED / stored).stdout


@pytest.mark.long
def test_a_run_that_does_not_start_leaves_the_earlier_one_in_place():
    skyjury("sim", *BRIEF, "--out=run")
    earlier = files_of("run")
    Path("broken.py").write_text("import sys\nassert 'agentd' not in sys.argv[0], 'no sensor'\n")
    failure = skyjury("run", *BRIEF, "--plugin=broken.py", "--out=run", status=1).stderr
    assert "the earlier one is still in run" in failure
    assert (files_of("run"), set_aside()) == (earlier, [])
    log = Path(failure.rpartition("Its log is ")[2].strip())
    assert "no sensor" in log.read_text()


@pytest.mark.long
def test_an_emulator_whose_team_never_comes_leaves_the_finished_run_in_place(stack):
    """That is a second `compose up`, which is stopped before the daemons have joined."""
    testbed = ManualTestbed(stack, "steps=2", clock="lockstep")
    emulator, _ = testbed.emulator(), testbed.daemons()
    assert emulator.wait() == 0
    finished = files_of("run"), files_of("run/logs")
    second = testbed.emulator()
    assert "listening" in second.stdout.readline()
    second.terminate()
    second.wait()
    assert ((files_of("run"), files_of("run/logs")), set_aside()) == (finished, [])


@pytest.mark.long
def test_a_received_run_cannot_make_a_command_write_outside_it():
    skyjury("sim", *BRIEF, "--out=run")
    Path("mine").mkdir()
    Path("mine/emulator.log").write_text("mine")
    for name in "logs", "set-aside-incomplete", "set-aside-1", "failed-start-1":
        Path("run", name).symlink_to("../mine")
    for name in ".skyjury-run.json", "progress.json", "air.pcap":
        Path("run", name).unlink(missing_ok=True)
        Path("run", name).symlink_to("../mine/emulator.log")
    skyjury("run", *BRIEF, "--clock=lockstep", "--capture", "--out=run")
    assert files_of("mine") == {"emulator.log": b"mine"}


@pytest.mark.long
def test_sim_takes_the_space_of_its_own_earlier_run_and_of_no_other(monkeypatch):
    command = "sim", "five", "--set=steps=300", "--out=disk/run"
    with small_disk("disk", 4 * 2**20):
        skyjury(*command)
        fill("disk", leaving_bytes=Path("disk/run/trace.jsonl").stat().st_size * 9 // 10)
        skyjury(*command)
        edit("disk/run/scenario.toml", "format = 1", "format = 1  # mine")
        before = snapshot()
        assert "this run would take about" in skyjury(*command, status=2).stderr
        assert snapshot() == before


def write_wide_scenario(path):
    """It is within the limit as typed, and past it once Skyjury has spelt it out."""
    text = (ROOT / "cli/skyjury/scenarios/five.toml").read_text()
    name = "\t" * (MAX_FILE_BYTES // 2 - 5000) + "\\" * (MAX_FILE_BYTES // 4 + 9000)
    lines = [line for line in text.splitlines() if not line.startswith(("name", "steps"))]
    Path(path).write_text("\n".join([f"name = '{name}'", "steps = 1", *lines]))
    assert Path(path).stat().st_size < MAX_FILE_BYTES


@pytest.mark.long
def test_a_run_can_be_read_though_its_scenario_is_stored_past_the_usual_limit():
    write_wide_scenario("wide.toml")
    skyjury("sim", "wide.toml", "--out=run")
    assert Path("run/scenario.toml").stat().st_size > MAX_FILE_BYTES
    assert load_scenario(Path("run/scenario.toml")) == load_scenario(Path("wide.toml"))


@pytest.mark.parametrize(
    "command",
    [
        ["import", MISSION, "--out=out"],
        ["plan", "five", "--out=out"],
        ["generate", "--agents=3", "--traitors=0", "--out=out"],
        ["mission", "five", "--out=out"],
        *(["deploy", target, "five", "--out=out"] for target in ("compose", "systemd")),
        ["sim", "five", "--out=out"],
    ],
    ids=lambda command: " ".join(map(str, command[:1])),
)
def test_no_file_is_written_that_could_not_be_read_back(command, monkeypatch):
    monkeypatch.setattr("agentd.common.documents.check_readable.__defaults__", (400,))
    monkeypatch.setattr("radio_emulator.run.reservation._MAX_SCENARIO_BYTES", 400)
    with pytest.raises(InputError, match="with its defaults written out, and the limit is"):
        command_line.main(list(map(str, command)), standalone_mode=False)
    assert snapshot() == {}
