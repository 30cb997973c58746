"""The mission, the home and the rally points that a log holds for its flight."""

from pathlib import Path

import pytest

from agentd.common.errors import InputError
from agentd.mavlink.recordings import read_logged_mission
from agentd.mavlink.source import AutopilotSource
from support.autopilot_logs import (
    DATAFLASH_FORMATS,
    ROWS,
    STATION,
    WRITERS,
    dataflash_records,
    encode_dataflash,
    mission_records,
    sortie,
    transfer,
    write_tlog,
)
from support.mavlink import HOME_ABOVE_SEA, frame
from support.mission_files import FIELD, HOME, needs_public_files, place

OTHER_ROWS = [*ROWS[:2], (3, 16, 0, 0, 0, 0, *place(0, 300), 40)]
HEIGHT, OTHER_HEIGHT = 20, 40
"""The heights of the last rows, by which the tests know the two missions."""


def mission_of(data, options=""):
    Path("flight").write_bytes(data)
    return read_logged_mission(AutopilotSource.parse(f"flight{options}"))


def last_height(mission):
    return mission.rows[-1].parameters[6]


@pytest.mark.parametrize("kind", ["tlog", "dataflash", "dataflash text"])
def test_a_log_gives_its_mission_without_the_home_row(kind):
    mission = mission_of(WRITERS[kind](sortie()))
    assert mission.rows == tuple((n, *ROWS[n][:2], ROWS[n][2:], True) for n in (1, 2))
    assert (mission.home, mission.start) == ((*HOME, HOME_ABOVE_SEA), (*HOME, 0))
    assert (mission.vehicle, mission.autopilot, mission.warnings) == ("copter", "ardupilot", ())


def test_px4_has_no_home_row_and_reports_its_home():
    home = frame("home_position", 521720100, 44180000, 0, 0, 0, 0, [1, 0, 0, 0], 0, 0, 0)
    others = {0: transfer(ROWS[1:], upload=True), 60: [home]}
    mission = mission_of(write_tlog(sortie(), others, 12, 22, 0x04040000))
    assert [row.seq for row in mission.rows] == [0, 1]
    assert (mission.home[0], mission.vehicle, mission.autopilot) == (52.17201, "vtol", "px4")


GUIDED = frame("mission_item", 1, 1, 2, 3, 16, 2, 0, 0, 0, 0, 0, 52, 4, 99, sender=STATION)
REWRITE_LAST_ROW = [
    frame("mission_write_partial_list", 1, 1, 2, 2, sender=STATION),
    *transfer(OTHER_ROWS, upload=True)[3:],
]


@pytest.mark.parametrize(
    ("others", "height"),
    [
        ({0: transfer(ROWS), 9: transfer(OTHER_ROWS, upload=True)}, OTHER_HEIGHT),
        ({0: transfer(ROWS), 9: transfer(OTHER_ROWS, upload=True, result=1)}, HEIGHT),
        ({0: transfer(ROWS), 9: transfer(OTHER_ROWS, upload=True, mission_type=1)}, HEIGHT),
        ({0: transfer(ROWS), 9: transfer(ROWS, lost=[2])}, HEIGHT),
        ({0: transfer(ROWS), 9: REWRITE_LAST_ROW}, OTHER_HEIGHT),
        ({0: transfer(ROWS), 95: transfer(OTHER_ROWS, upload=True)}, HEIGHT),
        ({0: transfer(ROWS, upload=True, lost=[2]), 9: [GUIDED], 95: transfer(ROWS)}, HEIGHT),
    ],
    ids=["upload", "refused", "fence", "broken download", "partial", "afterwards", "read later"],
)
def test_the_mission_is_the_one_that_was_on_the_vehicle_for_the_flight(others, height):
    mission = mission_of(write_tlog(sortie(), others))
    assert (last_height(mission), mission.warnings) == (height, ())


@pytest.mark.parametrize("kind", ["tlog", "dataflash"])
def test_each_flight_has_its_own_mission_and_a_change_in_flight_gets_a_warning(kind):
    states = sortie() + sortie()
    if kind == "tlog":
        data = write_tlog(states, {0: transfer(ROWS), 75: transfer(OTHER_ROWS, upload=True)})
    else:
        others = {0: mission_records(ROWS), 75: mission_records(OTHER_ROWS)}
        data = encode_dataflash(dataflash_records(states, others))
    first, second = mission_of(data), mission_of(data, ",skip=150")
    assert (last_height(first), last_height(second)) == (HEIGHT, OTHER_HEIGHT)
    assert ["changed in flight" in each.warnings[-1] for each in (first, second)] == [True, False]


def test_rally_points_are_above_home_in_every_protocol():
    at = place(30, 40)
    as_items = transfer([(0, 5100, 0, 0, 0, 0, *at, HOME_ABOVE_SEA + 25)], mission_type=2)
    as_point = frame("rally_point", *STATION, 0, 1, *(round(n * 1e7) for n in at), 25, 0, 0, 0)
    records = [*mission_records(ROWS), ("RALY", 0, 1, 0, *at, HOME_ABOVE_SEA + 25, 0b100)]
    for data in (
        write_tlog(sortie(), {0: transfer(ROWS), 1: as_items}),
        write_tlog(sortie(), {0: transfer(ROWS), 1: [as_point]}),
        encode_dataflash(dataflash_records(sortie(), {0: records})),
    ):
        assert mission_of(data).rally_points == ((*at, 25),)


def test_a_quadplane_is_a_vtol_and_its_logged_home_is_used():
    described = [("MSG", 0, "ArduPlane V4.5.7"), ("PARM", 0, "Q_ENABLE", 1)]
    others = {0: described + mission_records(ROWS), 60: [("ORGN", 0, 1, *place(3, 3), 500)]}
    mission = mission_of(encode_dataflash(dataflash_records(sortie(), others)))
    assert (mission.vehicle, mission.home[:2]) == ("vtol", place(3, 3))


def test_a_dataflash_log_with_no_frames_is_read_as_above_home_with_a_warning():
    codes, names = DATAFLASH_FORMATS["CMD"]
    formats = DATAFLASH_FORMATS | {"CMD": (codes[:-1], names.removesuffix(",Frame"))}
    mission = mission_of(encode_dataflash(dataflash_records(sortie()), formats))
    assert {row.frame for row in mission.rows} == {3}
    assert "taken to be above home" in mission.warnings[0]


CLEAR = frame("mission_clear_all", 1, 1, sender=STATION)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (write_tlog(sortie(), {}), "holds no mission for this flight; save the mission"),
        (write_tlog(sortie(), {0: transfer(ROWS), 9: [CLEAR]}), "holds no mission"),
        (write_tlog(sortie(), {95: transfer(ROWS, upload=True)}), "holds no mission"),
        (write_tlog(sortie(), {0: transfer(ROWS, lost=[1])}), "only 2 of the 3 rows"),
        (WRITERS["ulog"](sortie()), "a PX4 ULog does not hold its mission"),
    ],
    ids=range(5),
)
def test_a_log_without_the_whole_mission_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        mission_of(data)


@needs_public_files
@pytest.mark.parametrize(
    ("name", "vehicle"), [("3dr-letters", "copter"), ("plane-sydney", "plane")]
)
def test_a_real_log_gives_the_mission_that_was_saved_from_it(name, vehicle):
    flights = FIELD.parent / "flights"
    mission = read_logged_mission(AutopilotSource("log", str(flights / f"logs/{name}.tlog")))
    saved = (flights / f"{name}.waypoints").read_text().splitlines()[2:]
    assert mission.vehicle == vehicle
    for row, line in zip(mission.rows, saved, strict=True):
        seq, _, *numbers, _ = map(float, line.split())
        assert [*row[:3], *row.parameters] == pytest.approx([seq, *numbers], abs=1e-6)
