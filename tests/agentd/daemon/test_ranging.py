"""Real daemons in the field whose vehicles measure ranges: the API, the logs and the commands."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

from agentd.agent.report import StepInput
from agentd.common.documents import to_toml
from agentd.daemon.testbed_mode import _input_error
from agentd.mission.relative_sensors import Offset, TimedReading
from radio_emulator.scenario_file import load_scenario
from support.field import Fleet
from support.mavlink import Vehicle
from support.networks import free_port
from support.playback import play, read_requests, with_shift
from support.programs import ROOT, json_lines, logged, skyjury, wait_until
from support.ranging import in_lanes, robots

UWB = ROOT.parent / "shared/robots/uwb"
HERE = {"x": 0, "y": 0, "z": 0}
BRISK = {"step_seconds": 0.1, "sensor.block_seconds": 0.1}
MIXED = [
    {"id": 0},
    {"id": 1},
    {"id": 2, "sensor_model": "range"},
    {"id": 3, "sensor_model": "none"},
]

RAISING_SENSOR = """
import skyjury

@skyjury.sensor("fragile")
class Fragile(skyjury.RelativeSensor):
    fields = ("level",)

    def measure(self, offset):
        return {"level": offset.metres}

    def residual(self, reading, offset):
        return 1 / reading["level"]
"""


def feed_lanes(fleet, spoofed=None):
    """Return a function that posts a vehicle's whole sortie, with one vehicle's GPS 9 m out."""
    mission = fleet.scenario.mission

    def feed(agent):
        sensor = mission.relative_sensors.get(agent)
        for step in range(1, min(mission.spec.steps, 250) + 1):
            places = {j: in_lanes(j, step * mission.spec.step_seconds) for j in fleet.ids}
            own = places.pop(agent)
            readings = {
                j: sensor.measure(Offset.between(own, at)) for j, at in places.items() if sensor
            }
            position = own._replace(x=own.x + 9 * (agent == spoofed))._asdict()
            fleet.post(agent, step=step, position=position, readings=readings)

    return feed


def standing(fleet):
    """Return whom each daemon accuses, and whether it suspects its own position."""
    statuses = (fleet.get(agent, "/status") for agent in fleet.ids)
    return {s["agent"]: (s["accused"], s["own_position_suspect"]) for s in statuses}


def blaming(fleet, spoofed):
    return {agent: ([spoofed], False) for agent in fleet.ids} | {spoofed: ([], True)}


def test_a_spoofed_vehicle_is_accused_by_a_mixed_team_and_says_so_everywhere(stack):
    fleet = Fleet(stack, scenario=robots(BRISK | {"steps": 30, "agents": MIXED}), link="http")
    fleet.start()
    assert set(map(str, standing(fleet).values())) == {"([], False)"}
    with fleet.stream(1) as events:
        fleet.start_sortie(feed=feed_lanes(fleet, spoofed=1))
        own = next(event for event in events if event.get("own_position_suspect"))
    assert (own["subject"], own["verdict"]) == (1, "undecided")
    fleet.until("finished")
    assert standing(fleet) == blaming(fleet, 1)
    assert set(fleet.verdicts(1).values()) == {"undecided"}
    assert "off_mission" not in fleet.get(1, "/status")["flight_status"].values()
    assert fleet.get(3, "/status")["flight_status"]["1"] == "off_mission"
    assert len(logged("1.log", "own position suspect")) == 1
    last_said = {line["subject"]: line["verdict"] for line in logged("1.log", "verdict")}
    assert "accused" not in last_said.values()
    metrics = [fleet.request(agent, "GET", "/metrics")[1].decode() for agent in (0, 1)]
    assert "skyjury_own_position_suspect 1.0" in metrics[1]
    for line in ("own_position_suspect 0.0", 'timed_readings_total{peer="3"} 30.0'):
        assert f"skyjury_{line}" in metrics[0]
    assert "skyjury_missed_readings_total 0.0" in metrics[0]
    said = skyjury("status", *map(fleet.host, fleet.ids), status=1).stdout
    assert said.count("its own position is suspect") == 1
    assert "warning: agent 1: its own position is suspect" in said

    fleet.daemons[1].kill()
    fleet.daemons[1].wait()
    fleet.start([1])
    wait_until(lambda: standing(fleet) == blaming(fleet, 1))

    last = json_lines(next(Path("state").glob("flight-1-*")))[-1]
    assert (last["own_position_suspect"], len(last["timed_readings"])) == (True, 3)
    skyjury("merge", "state", "--out=merged", "--roster=roster.toml")
    agents = json.loads(Path("merged/summary.json").read_text())["agents"]
    merged = {n: (each["accused"], each["own_position_suspect"]) for n, each in enumerate(agents)}
    assert merged == blaming(fleet, 1)
    records = map(json.loads, skyjury("export", "merged").stdout.splitlines())
    assert sum(len(record.get("timed_readings", ())) for record in records) == 30 * 3 * 3


def test_a_team_that_sees_nobody_is_go_and_is_warned_only_of_a_missing_altitude(stack):
    fleet = Fleet(stack, scenario=robots({"agents": MIXED[1:], "step_seconds": 30}))
    fleet.start()
    fleet.schedule(600)
    for agent in fleet.ids:
        assert fleet.post(agent, position=HERE) == (200, {"step": None})
    hosts = list(map(fleet.host, fleet.ids))
    assert "warning" not in skyjury("status", *hosts, "--wait=60").stdout
    assert fleet.get(1, "/status")["position"] is None
    fleet.post(3, position={"x": 0, "y": 0})
    said = skyjury("status", *hosts, "--wait=60").stdout
    assert "warning: agent 3: its position has no altitude" in said
    wait_until(lambda: logged("3.log", "no altitude"))


def test_the_example_posts_a_radios_ranges_and_late_ones_get_their_answers(stack):
    fleet = Fleet(stack, scenario=robots())
    fleet.start([0])
    fleet.schedule(-60, [0])
    wait_until(lambda: fleet.get(0, "/status")["step"] > 60)
    command = [sys.executable, ROOT / "examples/ranging_radio.py", f"{fleet.host(0)}:7402"]
    lines = b"\xffboot\n1,41.7\r\n1,-1\n2, 8\n1,41.9\n"
    said = subprocess.run(command, input=lines, capture_output=True, check=True).stderr.decode()
    assert [line.split()[0] for line in said.splitlines()] == ["skipped", "the"]
    reading = {"1": {"range_metres": 5}}
    status, reply = fleet.post(0, readings=reading, time=time.time() - 2, position=HERE)
    assert (status, reply["ignored"][0][:15]) == (200, "the position is")
    assert fleet.post(0, readings=reading, time=time.time() - 30)[0] == 409
    expected = b'skyjury_timed_readings_total{peer="1"} 3.0'
    wait_until(lambda: expected in fleet.request(0, "GET", "/metrics")[1])

    many = {"1": [{"range_metres": 5}] * 10_000, "2": {"range_metres": 6}}
    step = fleet.get(0, "/status")["step"] + 3
    assert [fleet.post(0, readings=many, step=step + n)[0] for n in (0, 50, 51, 52, 53)][-2:] == [
        200,
        429,
    ]
    wait_until(lambda: fleet.get(0, "/status")["step"] >= step + 1)
    entries = json_lines(next(Path("state").glob("flight-0-*")))
    (crowded,) = (entry for entry in entries if entry.get("omitted_readings"))
    subjects = [reading["subject"] for reading in crowded["timed_readings"]]
    assert (subjects.count(1), subjects.count(2), crowded["omitted_readings"]) == (50, 1, 9950)


def test_a_sensor_that_raises_stops_its_daemon_with_the_traceback(stack, monkeypatch):
    Path("fragile.py").write_text(RAISING_SENSOR)
    fleet = Fleet(stack, scenario=robots(BRISK | {"steps": 20}, size=2))
    mission = Path("mission.toml")
    mission.write_text(mission.read_text().replace("range-bearing", "fragile"))
    monkeypatch.setenv("SKYJURY_PLUGINS", "fragile.py")
    fleet.start()
    assert '"range_metres"' in fleet.post(0, readings={1: {"range_metres": 3}})[1]["error"]

    def feed(agent):
        for step in range(1, 21):
            fleet.post(agent, step=step, position=HERE, readings={1 - agent: {"level": agent}})

    fleet.start_sortie(feed=feed)
    assert fleet.daemons[0].wait(120) == 1
    assert "ZeroDivisionError" in (log := Path("0.log").read_text())
    assert "in residual" in log
    fleet.until("finished", [1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"timed_readings": (TimedReading(0.5, 9, {"range_metres": 1}),)}, "no agent 9"),
        ({"timed_readings": (TimedReading(0.5, 1, {}),)}, "needs range_metres"),
        ({"timed_readings": (TimedReading(float("nan"), 1, {"range_metres": 1}),)}, "at nan s"),
        ({"navigation_fraction": float("nan")}, "outside its step"),
    ],
)
def test_a_daemon_in_the_testbed_refuses_what_its_sensor_cannot_give(changes, message):
    assert message in _input_error(StepInput(1, None, None, **changes), robots().mission, 0)


@pytest.mark.long
def test_the_ground_station_hears_that_an_autopilots_position_is_suspect(stack):
    changes = {"step_seconds": 0.25, "sensor.block_seconds": 0.25, "world": {"origin": [52, 4]}}
    fleet = Fleet(stack, scenario=(scenario := robots(changes | {"steps": 4000}, size=3)))
    vehicle = Vehicle(stack, f"udpin://127.0.0.1:{(port := free_port())}", (52, 4, 0))
    with Path("0.toml").open("a") as config:
        config.write(f'[autopilot]\nsource = "udpout:127.0.0.1:{port}"\n')
    fleet.start()
    fleet.schedule(1)

    def sense():
        """The three stand 20 m apart in a line, wherever the autopilot says that it is."""
        for agent in fleet.ids:
            others = set(fleet.ids) - {agent}
            readings = {j: {"range_metres": 20 * abs(j - agent)} for j in others}
            fleet.post(
                agent, readings=readings, position=HERE | {"x": 20 * agent} if agent else None
            )
        return True

    wait_until(lambda: sense() and fleet.get(1, "/status")["flights"]["0"]["claim"])
    step = fleet.get(0, "/status")["step"]
    wait_until(lambda: sense() and fleet.get(0, "/status")["step"] > step + 20)
    assert vehicle.texts() == []
    entries = json_lines(next(Path("state").glob("flight-0-*")))
    assert len({entry.get("position_fraction") for entry in entries}) > 5
    vehicle.go((*scenario.spec.local_frame.place((-6, 0)), 0))
    wait_until(lambda: sense() and "Skyjury suspects its own position" in vehicle.texts())
    wait_until(lambda: sense() and standing(fleet) == blaming(fleet, 0))

    vehicle.go((52, 4, 0))
    wait_until(lambda: sense() and abs(fleet.get(0, "/status")["position_metres"][0]) < 0.1)
    skyjury("reinstate", 0, fleet.host(1), "--key=operator.key")
    wait_until(lambda: sense() and "Skyjury no longer suspects its own position" in vehicle.texts())
    wait_until(lambda: sense() and list(standing(fleet).values()) == [([], False)] * 3)
    assert logged("0.log", "own position trusted")


@pytest.mark.long
@pytest.mark.skipif(not UWB.is_dir(), reason="the recordings of real robots are not here")
@pytest.mark.parametrize("spoofed", [None, 2])
def test_a_real_recording_is_played_through_real_daemons(stack, spoofed):
    speed = 8
    faster = [f"step_seconds={1 / speed}", f"sensor.block_seconds={1 / speed}"]
    fleet = Fleet(stack, scenario=load_scenario(UWB / "team.toml", faster), link="http")
    requests = read_requests(UWB, fleet.ids)
    if spoofed:
        requests = with_shift(requests, spoofed, east=2, since=100)
    fleet.start()
    play(fleet, requests, speed)
    for agent in fleet.ids:
        entries = json_lines(next(Path("state").glob(f"flight-{agent}-*")))
        assert sum(len(entry.get("timed_readings", ())) for entry in entries) > 400
        if agent != spoofed:
            accused = [line["subject"] for line in logged(f"{agent}.log", "verdict")]
            assert accused == ([spoofed] if spoofed else [])
    honest = dict.fromkeys(fleet.ids, ([], False))
    assert standing(fleet) == (blaming(fleet, spoofed) if spoofed else honest)


def spoofed_robots(changes):
    spoof = {"agent": 0, "from_step": 5, "east_metres": 40, "north_metres": 40}
    scenario = robots(BRISK | {"spoofs": [spoof], "sensor_errors.preset": "exact"} | changes)
    Path("team.toml").write_text(to_toml(scenario.to_document()))
    return scenario


@pytest.mark.long
def test_in_the_testbed_the_emulator_tells_the_ground_station(stack):
    spoofed_robots({"steps": 80, "world": {"origin": [52, 4]}})
    vehicle = Vehicle(stack, f"udpin://127.0.0.1:{(port := free_port())}", (52, 4, 0))
    skyjury("run", "team.toml", f"--autopilot=0=udpout:127.0.0.1:{port}")
    assert "Skyjury suspects its own position" in vehicle.texts()


@pytest.mark.long
def test_the_rehearsals_feeder_posts_simulated_ranges(stack):
    fleet = Fleet(stack, scenario=spoofed_robots({"steps": 60, "agents": MIXED}))
    fleet.start()
    hosts = [f"{fleet.host(agent)}:7402" for agent in fleet.ids]
    fleet.schedule(4)
    command = [sys.executable, ROOT / "tools/feed_sensors.py", "team.toml", *hosts]
    subprocess.run(command, check=True, timeout=120)
    assert standing(fleet) == blaming(fleet, 0)
