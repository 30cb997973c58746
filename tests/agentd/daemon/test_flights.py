"""Real daemons on flights: in lockstep, and in the field with autopilots or posted positions."""

import json
import re
import time
from pathlib import Path

import pytest

from agentd.common.documents import to_toml
from radio_emulator.world import World
from support.field import Fleet
from support.flights import SENSOR, flight, team, to, traitor
from support.mavlink import Vehicle
from support.networks import free_port
from support.programs import json_lines, logged, skyjury, summary_of, wait_until

# A fast, low copter, so that a sortie in real time is short.
DASH = flight({"altitude_metres": 4}, to(900, 100), speed=25)
BRISK = {"step_seconds": 0.25, "agents.*.flight": DASH}


@pytest.mark.long
@pytest.mark.parametrize("transport", ["udp", "http", "serial"])
def test_lockstep_gives_the_simulators_trace(transport):
    outage = [
        {"agent": 2, "step": 20, "action": "kill"},
        {"agent": 2, "step": 24, "action": "start"},
    ]
    faults = {"radio.loss": 0.2, "radio.frame_bytes": 110, "events": outage, "steps": 60}
    scenario = team(traitor("false-claim", 15), SENSOR, faults, {"drift": {"metres": 5}}, size=4)
    Path("team.toml").write_text(to_toml(scenario.to_document()))
    simulated = summary_of("sim", "team.toml", "--record=full", "--out=sim")
    real = summary_of(
        "run",
        "team.toml",
        "--record=full",
        "--out=run",
        "--clock=lockstep",
        f"--transport={transport}",
    )
    assert skyjury("export", "run").stdout == skyjury("export", "sim").stdout
    assert real | {"agents": [agent | {"pid": None} for agent in real["agents"]]} == simulated
    assert [agent["flight_status"]["1"] for agent in real["agents"]] == ["off_mission"] * 3


@pytest.mark.long
def test_five_daemons_with_autopilots_and_no_sensor_reach_the_right_verdicts(stack):
    changes = BRISK, {"steps": 4000, "inference.missing_seconds": 10}
    fleet = Fleet(stack, scenario=(scenario := team(*changes, traitor(from_step=0), size=5)))

    def track(start, *points):
        return [
            (start + at, *scenario.spec.local_frame.place((x / 10, y / 10)), z)
            for at, x, y, z in points
        ]

    vehicles = []
    for agent in fleet.ids:
        vehicles.append(
            Vehicle(stack, f"udpin://127.0.0.1:{(port := free_port())}", (0, 0), 1 + agent)
        )
        vehicles[-1].set(track=track(0, (0, 100, 100, 0)))
        with Path(f"{agent}.toml").open("a") as config:
            config.write(f'[autopilot]\nsource = "udpout:127.0.0.1:{port}"\n')
    fleet.start()
    hosts = [fleet.host(agent) for agent in fleet.ids]
    fleet.schedule(600)
    assert "warning" not in skyjury("status", *hosts, "--wait=60").stdout
    start, out = fleet.schedule(2), [(1, 100, 100, 0), (3, 100, 100, 4), (9, 250, 100, 4)]
    courses = [
        [*out, (35, 900, 100, 4)],
        [*out, (19, 250, 350, 4)],  # The traitor turns north.
        [(time + 8, *place) for time, *place in out],  # This one launches late, and pauses.
        [*out, (12, 250, 100, 0)],  # This one comes down on its line.
        out,
    ]
    for vehicle, course in zip(vehicles, courses, strict=True):
        vehicle.set(track=track(start, *course))
    wait_until(lambda: time.time() > start + 9)
    vehicles[4].process.kill()

    expected = {"0": "holding", "1": "off_mission", "2": "holding", "3": "landed", "4": "missing"}
    for agent in scenario.good_agents:
        wait_until(lambda agent=agent: fleet.get(agent, "/status")["flight_status"] == expected)
    assert fleet.accusations() == {(1,)}
    assert set(vehicles[0].texts()) == {"Skyjury accuses agent 1"}
    said = skyjury("status", *hosts, status=1).stdout
    assert re.search(r"1 +off_mission +\d+ s +[\d,]+ +\d+ m north of leg 1 for \d+ s", said)
    assert "agent 3 made an unplanned landing 150 m from its home" in said
    assert "no position has come from agent 4" in said
    metrics = fleet.request(0, "GET", "/metrics")[1].decode()
    assert 'skyjury_flight_status{status="landed",subject="3"} 1.0' in metrics
    assert "m north of leg 1" in logged("0.log", "verdict")[0]["reason"]
    assert "missing" in [line["flight_status"] for line in logged("0.log", "flight status")]
    skyjury("merge", "state", "--out=merged", "--compromised=1")
    merged = json.loads(Path("merged/summary.json").read_text())
    assert (merged["false_verdicts"], merged["agents"][0]["flight_status"]) == (0, expected)
    skyjury("report", "merged")


@pytest.mark.long
@pytest.mark.parametrize("link", ["udp", "http"])
def test_a_traitor_that_lies_in_its_claims_is_caught_by_posted_readings(stack, link):
    lie = traitor("false-claim", 12, route=[[10, 60]])
    fleet = Fleet(stack, scenario=team(BRISK, SENSOR, lie, {"steps": 70}, size=5), link=link)
    world = World(fleet.scenario)

    def feed(agent):
        for step in range(1, 71):
            inputs = world.sense(agent, step)
            fleet.post(
                agent, step=step, position=inputs.navigation._asdict(), readings=inputs.readings
            )

    fleet.start()
    fleet.start_sortie(feed=feed)
    fleet.until("finished")
    assert fleet.accusations() == {(1,)}
    (verdict,) = (v for v in fleet.get(0, "/verdicts")["verdicts"] if v["verdict"] == "accused")
    assert (verdict["flight_status"], "of where it claimed" in verdict["grounds"]["reason"]) == (
        "off_mission",
        True,
    )
    entries = json_lines(max(Path("state").glob("flight-0-*")))  # A slow start is set again.
    assert entries[-1]["position_metres"] == pytest.approx(world.sense(0, 70).navigation, abs=0.01)


def test_the_api_takes_a_position_with_its_altitude_and_streams_each_status(stack):
    fleet = Fleet(stack, scenario=(scenario := team(BRISK, {"steps": 4000})))
    fleet.start([0])
    latitude, longitude = scenario.spec.local_frame.place((10, 14))
    for position, metres in (
        ({"lat": latitude, "lon": longitude, "rel_alt": 2, "alt": 55}, [100, 140, 2]),
        ({"x": -50, "y": 100}, [-50, 100, None]),
        ([10, 10], [100, 100, None]),
    ):
        assert fleet.post(0, position=position)[0] == 200
        status = fleet.get(0, "/status")
        assert status["position_metres"] == pytest.approx(metres, abs=0.02)
        assert status["checks"]["position"]["go"] == (position == [10, 10])
    assert "or as x, y and z" in fleet.post(0, position={"lat": 52, "y": 3})[1]["error"]
    assert "has no [sensor]" in fleet.post(0, readings={1: [2, 2]})[1]["error"]
    with fleet.stream(0) as events:
        assert [next(events)["flight_status"] for _ in fleet.ids] == ["waiting"] * 3
        fleet.schedule(-1, [0])
        wait_until(
            lambda: (
                fleet.post(0, position={"x": 100, "y": 100, "z": 4})
                and fleet.get(0, "/status")["flights"]["0"]["claim"]
            )
        )
        assert next(events) == {
            "subject": 0,
            "verdict": "undecided",
            "grounds": None,
            "flight_status": "on_mission",
        }
