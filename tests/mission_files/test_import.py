"""`skyjury import`: what it reads, what it keeps, and what it refuses."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from agentd.basics.errors import InputError
from skyjury.importer.parse import read_mission
from support.missions import (
    EXAMPLES,
    FIELD,
    HOME,
    JUMP,
    LAND,
    NO_TIME_SLACK,
    RETURN,
    SPEED,
    TAKE_OFF,
    WAYPOINT,
    imported,
    is_copter_accused,
    needs_public_files,
    place,
    row,
    wpl,
)
from support.programs import skyjury
from support.scenarios import fly

UP, OUT = row(TAKE_OFF, None, 25), row(WAYPOINT, (200, 0), 25)
CAUSES = {"fence": "geofence", "structure_scan": "StructureScan", "no_items": "survey stores no"}


def copies(text):
    yield from (text, text.replace("\n", "\r\n"), "\ufeff" + text, text.rstrip())
    if text.startswith("QGC"):
        yield from (text.replace("\t", " "), text.replace("\t", "   "), text.replace(".", ","))
        yield from (text.replace("\t", " ").replace(".", ","), text.replace("\t", ", "))
        yield text.replace(".", ",").replace("\t", ";")


def waypoints_in(text):
    Path("copy").write_bytes(text.encode())
    return read_mission(Path("copy")).waypoints()


def metres(scenario, seconds, agent=0):
    """East and north of HOME."""
    plan, home = scenario.mission.vehicles[agent].planned, scenario.earth.point(HOME)
    cells = [plan.at(at / scenario.step_seconds) for at in seconds]
    return (np.array(cells) - home) * scenario.cell_metres


def assert_passes(scenario, *timed_places):
    seconds, *axes = zip(*timed_places, strict=True)
    assert metres(scenario, seconds) == pytest.approx(np.transpose(axes), abs=scenario.cell_metres)


def plan_of(*items, **mission):
    mission = {"plannedHomePosition": [*HOME, 2], "items": items} | mission
    return json.dumps({"fileType": "Plan", "mission": mission})


def item(cells, number=None):
    frame, command, *parameters = cells
    return {"command": command, "frame": frame, "params": parameters, "doJumpId": number}


@needs_public_files
def test_every_public_mission_gives_its_points_or_its_refusal_however_it_was_saved():
    for name, expected in json.loads((FIELD / "waypoints.json").read_text()).items():
        for text in copies((FIELD / name).read_text()):
            if expected:
                assert np.array(waypoints_in(text)) == pytest.approx(np.array(expected), abs=1e-9)
            else:
                cause = next(cause for part, cause in CAUSES.items() if part in name)
                with pytest.raises(InputError, match=cause):
                    waypoints_in(text)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_a_mission_reads_the_same_however_it_was_saved(path):
    expected = read_mission(path).waypoints()
    assert all(waypoints_in(text) == expected for text in copies(path.read_text()))


def test_json_prints_the_route_points_in_order_without_home():
    Path("a.txt").write_text(wpl(UP, OUT, row(189, (5, 5)), row(RETURN, (9, 9)), row(LAND, (0, 7))))
    printed = json.loads(skyjury("import", "a.txt", "--json").stdout)
    assert printed == [{"file": "a.txt", "waypoints": [[*place(200, 0)], [*place(0, 7)]]}]


def test_it_keeps_the_climb_speeds_holds_and_the_return():
    slow, hold = row(SPEED, None, 0, 1, 4), row(WAYPOINT, (200, 100), 25, 30)
    scenario = imported(wpl(UP, OUT, slow, hold, row(RETURN), OUT), cell_metres=1)
    assert_passes(scenario, (10, 0, 0), (20, 100, 0), (40, 200, 40), (56, 200, 100), (84, 200, 100))
    assert_passes(scenario, (85 + 223.6 / 20, 100, 50), (999, 0, 0))
    plan = scenario.mission.vehicles[0].planned
    assert plan.end_step == pytest.approx(85 + 223.6 / 10 + 25 / 1.5, abs=0.1)
    assert scenario.steps >= (plan.end_step + 15) / 0.8


def test_a_counted_jump_is_unrolled_and_an_endless_one_repeats_with_its_change_of_speed():
    back = row(WAYPOINT, (100, 0), 25)
    twice = imported(wpl(UP, OUT, back, row(JUMP, None, 0, 2, 2), row(LAND)))
    assert sum(bool(leg.to) for leg in twice.agents[0].flight.legs) == 6
    patrol = imported(wpl(UP, OUT, row(SPEED, None, 0, 1, 5), back, row(JUMP, None, 0, 2, -1)))
    assert_passes(patrol, (30, 200, 0), (50, 100, 0), (70, 200, 0), (4060, 150, 0))
    assert len(patrol.agents[0].flight.legs) == 4
    imported(wpl(UP, OUT, back, row(JUMP, None, 0, 2, -1)))
    assert "patrols for ever, 0:00:20 a lap" in Path("team.toml").read_text()


def test_a_jump_names_a_rows_own_index_a_do_jump_id_or_a_tag():
    there, back = row(WAYPOINT, (0, 100), 25), row(WAYPOINT, (0, 200), 25)
    gap = wpl(UP, OUT, there, back, row(JUMP, None, 0, 30, -1)).replace("\n3\t", "\n30\t")
    by_id = plan_of(
        item(UP), item(OUT), item(there, 7), item(back), item(row(JUMP, None, 0, 7, -1))
    )
    by_tag = wpl(UP, OUT, row(600, None, 0, 9), there, back, row(601, None, 0, 9, -1))
    for text in gap, by_id, by_tag:
        assert np.abs(metres(imported(text), range(200, 300))[:, 0]).max() <= 5


def test_a_steep_leg_takes_as_long_as_its_climb_and_a_loiter_for_ever_never_ends():
    scenario = imported(wpl(UP, row(WAYPOINT, (100, 0), 125), row(17)), cell_metres=1)
    assert_passes(scenario, (30, 50, 0), (50, 100, 0), (5000, 100, 0))
    assert scenario.inference.slack.judges(scenario.mission.vehicles[0].planned, 5000)


def test_local_metres_count_from_home_and_integer_frames_may_hold_either_form():
    north, east = [1, WAYPOINT, 0, 0, 0, 0, 50, 20, -9], [4, WAYPOINT, 0, 0, 0, 0, 50, 20, 9]
    whole = [6, WAYPOINT, 0, 0, 0, 0, 521_720_000, 44_180_000, 9]
    expected = np.array([place(20, 50), place(50, 20), HOME])
    assert waypoints_in(wpl(north, east, whole)) == pytest.approx(expected, abs=1e-6)


def test_a_plan_gives_its_airframe_its_speed_its_surveys_and_its_landing_pattern():
    survey = {"complexItemType": "survey", "TransectStyleComplexItem": {"Items": [item(OUT)]}}
    landing = {"landingApproachCoordinate": [*place(200, 900), 25], "landCoordinate": [*HOME, 0]}
    circle = row(18, None, 25, 2, 0, 200)
    text = plan_of(item(UP), survey, item(circle), landing, vehicleType=1, cruiseSpeed=25)
    scenario = imported(text)
    assert_passes(scenario, (18, 200, 0), (18 + 100.5, 200, 0), (118.5 + 36, 200, 900))
    assert scenario.inference.slack_cells * scenario.cell_metres >= 200


@pytest.mark.parametrize(("firmware", "north"), [(3, 0), (12, 50)], ids=["ArduPilot", "PX4"])
def test_a_copter_flies_to_its_take_off_point_unless_it_runs_ardupilot(firmware, north):
    text = plan_of(item(row(TAKE_OFF, (0, 100), 25)), item(OUT), firmwareType=firmware)
    assert metres(imported(text, cell_metres=1), [15])[0, 1] == pytest.approx(north, abs=1)


def test_it_says_what_it_left_out_and_what_it_guessed_and_the_scenario_runs_as_written():
    Path("a\nb").write_text(
        wpl(UP, row(206), OUT, row(92), row(JUMP, None, 0, 3, -1), row(LAND, (1, 1)))
    )
    result = skyjury("import", "a\nb", EXAMPLES[1], "--set=radio.range=9", "--out", "team.toml")
    assert re.findall(r"is a guess: .* --set (\w+)", result.stdout) == ["sensor"]
    for words in "Altitude is left out", "MAV_CMD 92, 206", "never reaches (line 8)", "judged from":
        assert words in result.stdout
        assert words in Path("team.toml").read_text()
    assert "10 m/s, which is a guess" in result.stderr
    assert "command 92, whose course" in result.stderr
    skyjury("sim", "team.toml", "--set=steps=50", "--out=run")
    skyjury("report", "run")


def test_a_plane_waits_only_where_it_loiters_to_an_altitude_and_a_copters_circle_is_slow():
    def seconds(*rows, **options):
        return imported(wpl(*rows), **options).mission.vehicles[0].planned.end_step

    off, plane = row(TAKE_OFF, (200, 0), 25), {"vehicle": ["plane"]}
    assert seconds(off, row(WAYPOINT, (400, 0), 225), **plane) == pytest.approx(20, abs=0.1)
    assert seconds(off, row(31, (400, 0), 225), **plane) == pytest.approx(10 + 80, abs=0.1)
    assert seconds(UP, OUT, row(18, None, 25, 5)) == pytest.approx(30 + 5 * 18, abs=0.1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            wpl(UP, row(114, None, 0, 50), row(SPEED, None, 0, 1, 3), OUT),
            "delays a change of speed",
        ),
        (wpl(UP, row(42702), OUT), "command 42702, whose course"),
        (wpl(UP, OUT, home=(90_000, 0)), "its home is 90 km from"),
    ],
)
def test_it_warns_of_what_it_cannot_time(text, words, capsys):
    imported(text)
    assert words in capsys.readouterr().err


def test_each_vehicle_may_have_its_own_speed_and_launch_but_set_cannot_move_the_grid():
    mission, late = wpl(UP, OUT), ["agents.1.flight.launch_seconds=900"]
    scenario = imported(mission, mission, speed=[4, 8], overrides=late)
    assert [agent.flight.speed for agent in scenario.agents] == [4, 8]
    assert scenario.steps > scenario.mission.vehicles[1].planned.end_step > 900
    with pytest.raises(InputError, match="use --cell-metres"):
        imported(mission, overrides=["world.cell_metres=5"])


def test_an_origin_and_a_cell_size_are_kept_if_they_are_given():
    scenario = imported(wpl(UP, OUT), origin="{}, {}".format(*place(-50, -30)), cell_metres=5)
    assert scenario.agents[0].flight.home == pytest.approx((10, 6), abs=0.02)
    with pytest.raises(InputError, match="mission-0 goes south or west of it"):
        imported(wpl(UP, OUT), origin="{},{}".format(*place(50, 0)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("steps = 5", "neither a QGroundControl plan nor"),
        ("QGC WPL 100\n", "save it again as 110 or 120"),
        (wpl(UP), "it has no waypoints"),
        (wpl(row(5001, (1, 1))), "it holds a geofence"),
        (wpl(UP, OUT)[:-20], "line 4: it has 9 columns"),
        (
            wpl(UP, OUT).replace("52.172\t4.42", "N52\t4.42"),
            "line 4: its latitude should be a number",
        ),
        (wpl(UP, OUT).replace("\t52.172\t4.42", "\t\t4.42"), "line 4: it has 11 columns"),
        (wpl(UP, OUT).replace("52.172\t4.42", "nan\t4.42"), "only one of a latitude and"),
        (wpl([3, WAYPOINT, 0, 0, 0, 0, 149.1, -35.3, 9]), "149.1, -35.3 is not a latitude"),
        (wpl([8, WAYPOINT, 0, 0, 0, 0, 5, 5, 9]), "frame 8 is no place on the map"),
        (wpl(OUT, row(JUMP, None, 0, 9, 1)), "line 4: it jumps to 9, which is none of its"),
        (wpl(OUT, row(WAYPOINT, (9, 9), 25), row(JUMP, None, 0, 1, 1e9)), "limit of 100,000 legs"),
        (wpl(OUT, row(93, None, 0, -1, 9, 30)), "it waits for a time of day"),
        (wpl(OUT, [3, WAYPOINT, 0, 0, 0, 0, -35.3, 149.1, 9]), "is over 500 km from the home"),
        ('{"mission": {"items": [', "not valid JSON"),
        ('{"items": []}', "not a plan as QGroundControl saves them"),
        (plan_of({"complexItemType": "StructureScan"}), "item 1: this StructureScan stores no"),
    ],
)
def test_a_bad_mission_is_refused_with_its_cause_and_nothing_is_written(text, message):
    with pytest.raises(InputError, match=f"^mission-0: .*{re.escape(message)}"):
        imported(text)
    assert not Path("team.toml").exists()


def test_it_overwrites_neither_a_mission_nor_a_file_of_the_users():
    Path("a").write_text(wpl(UP, OUT))
    Path("mine.toml").write_text("mine")
    assert "one of the missions" in skyjury("import", "a", "--out=a", "--force", status=2).stderr
    assert "is there already" in skyjury("import", "a", "--out=mine.toml", status=2).stderr


@pytest.mark.long
def test_imported_missions_fly_from_ground_to_ground_drifting_and_nobody_is_accused():
    scenario = imported(*EXAMPLES[1:])
    for seed in range(5):
        flown = fly(replace(scenario, seed=seed))
        assert not any(record.verdicts for record in flown.records)
        for agent, vehicle in scenario.mission.vehicles.items():
            positions = [record.position for record in flown.of(agent)]
            assert positions[-1] == vehicle.planned.at(0)
            assert positions != [vehicle.planned.at(step) for step in range(scenario.steps + 1)]


def test_copters_with_their_own_physics_are_accused_without_the_slack_and_not_with_it():
    assert not any(is_copter_accused(seed) for seed in range(4))
    assert any(is_copter_accused(seed, *NO_TIME_SLACK) for seed in range(4))
