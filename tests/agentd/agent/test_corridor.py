"""Which courses a corridor allows, and what it says of those that it does not."""

import itertools
import math
import random
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agentd.agent.corridor_tracker import CorridorTracker
from agentd.common.geometry import Position
from agentd.common.schema import build
from agentd.mission.corridor import Corridor, Segment, Waypoint
from agentd.mission.flight_plan import FlightSpec
from agentd.mission.trajectory import SimulatedFlight
from support.flights import BOX, CLIMB, DESCEND, flight, path, to

HOME, UP = (100, 100, 0), (100, 100, 30)
A, B, C = (500, 100, 30), (500, 400, 30), (100, 400, 30)
WHOLE_BOX = HOME, UP, A, B, C, UP, HOME


def judge(plan, positions, is_heard=lambda second: True):
    """Return the statuses in turn, or the reason if the vehicle leaves its mission."""
    tracker = CorridorTracker(Corridor(build(FlightSpec, plan), 10), 3)
    statuses = []
    for second, position in enumerate(positions, 1):
        if is_heard(second):
            tracker.update(second, Position(*position))
            if tracker.deviation:
                return tracker.deviation.describe()
            statuses.append(tracker.status_tracker.status.value)
    return [status for status, _ in itertools.groupby(statuses)]


def is_honest(*arguments):
    return isinstance(judge(*arguments), list)


@pytest.mark.parametrize(
    ("course", "statuses"),
    [
        (path(*WHOLE_BOX), "waiting on_mission landed"),
        (path(HOME, 900, *WHOLE_BOX, speed=1), "waiting on_mission landed"),
        (path(HOME, UP, A, 600, B), "waiting on_mission holding on_mission"),
        (path(HOME, UP, A, (500, 300, 30), UP, HOME), "waiting on_mission returning landed"),
        (path(HOME, UP, A, (500, 100, 60), (100, 100, 60)), "waiting on_mission returning"),
        (
            path(HOME, UP, (300, 100, 30), (300, 100, 60), (100, 100, 60)),
            "waiting on_mission returning",
        ),
        (path(HOME, UP, A, (500, 200, 30), (500, 200, 0), 60), "waiting on_mission landed"),
        (path(HOME, UP, A, B, (300, 250, 30), B, C), "waiting on_mission returning on_mission"),
        (path(*WHOLE_BOX, 20, UP, A, B), "waiting on_mission landed on_mission"),
        (path(*WHOLE_BOX, (100, 100, -5), 20), "waiting on_mission landed"),
        (path((0, 0, 0), HOME, UP, speed=1.5), "waiting on_mission"),
        ([*path(HOME, 60), *((100, 100, z) for z in range(30))], "waiting on_mission"),
    ],
    ids=[
        *("as planned", "late and slow", "paused", "home", "home at its return altitude"),
        "back along its first leg, higher up",
        *("down on its line", "a return called off", "flown again", "with barometer drift"),
        *("carried to its home", "a slow climb after a long wait"),
    ],
)
def test_an_honest_course_has_its_statuses(course, statuses):
    assert judge(BOX, course) == statuses.split()


@pytest.mark.parametrize(
    ("course", "reason"),
    [
        (path(HOME, UP, (300, 100, 30), (300, -200, 30)), "70 m south of leg 1 for 4 s"),
        (path(HOME, UP, A, (500, 200, 30), (900, 200, 30)), "70 m east of leg 2 for 4 s"),
        (path(HOME, UP, (200, 100, 30), (200, 100, 130)), r"5\d m above leg 1 for 1\d s"),
        (path(HOME, UP, (200, 100, 30), (200, 100, 5), (500, 100, 5)), "25 m below leg 1"),
        (path(HOME, UP, A, C), r"\d+ m (north|west) of leg [12]"),
        (path(HOME, UP, C), r"\d+ m north of leg [01]"),
        ([(x, y - 40, z) for x, y, z in path(*WHOLE_BOX)], "40 m south of leg 0"),
        ([*path(HOME, UP), *[(480, 100, 30)] * 9], r"2\d\d m further along leg 1 than it could"),
        ([*path(HOME, UP, A, B), *[(200, 170, 30)] * 9], r"\d+ m south of leg 3"),
        (path(HOME, UP, A, (500, 100, 0), (900, 100, 0)), r"\d+ m east of leg"),
    ],
    ids=[
        *("a turn", "a later turn", "a climb", "too low", "a skipped leg", "backwards"),
        *("all aside", "a jump along its leg", "a jump to its way home", "away along the ground"),
    ],
)
def test_any_other_course_has_a_reason_in_real_units(course, reason):
    assert re.match(reason, judge(BOX, course))


def test_a_vehicle_cannot_use_the_start_of_a_return_to_stay_beside_its_line():
    for north in (60, 135):  # One side is away from home, and the other is not.
        assert not is_honest(BOX, path(HOME, UP, (300, 100, 30), (300, north, 30), 60))


def test_a_glitch_of_three_seconds_is_forgiven_and_so_are_two_bad_fixes_far_apart():
    course = list(path(*WHOLE_BOX))
    glitch = [
        (x + 300, y - 300, z) if 50 <= n <= 53 else (x, y, z) for n, (x, y, z) in enumerate(course)
    ]
    assert is_honest(BOX, glitch)
    course[39] = course[59] = (0, 900, 30)
    assert is_honest(BOX, course, lambda second: second % 20 == 0)


TURN = 500, 300, 30
RETURNED = HOME, UP, A, TURN, UP, HOME, 60, UP


@pytest.mark.sampled(every=2)
@pytest.mark.parametrize("claim_seconds", [1, 5])
def test_a_bad_fix_at_any_moment_of_a_return_is_forgiven(claim_seconds):
    course = list(path(*RETURNED))
    for n, east in itertools.product(range(claim_seconds - 1, 150, claim_seconds), [80, -80]):
        x, y, z = course[n]
        glitch = [*course[:n], (x + east, y, z), *course[n + 1 :]]
        assert is_honest(BOX, glitch, lambda second: second % claim_seconds == 0), n


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize(
    "course",
    [
        (*RETURNED, B, C),
        (*RETURNED, A, B, C),
        (HOME, UP, A, TURN, (460, 280, 30), (500, 400, 30), C),
        (HOME, UP, A, TURN, (300, 200, 30), B, C),
        (HOME, UP, A, TURN, (200, 150, 30), (380, 300, 30), UP, HOME),
        (*WHOLE_BOX, 30, *WHOLE_BOX),
    ],
    ids=[
        *("at its waypoint", "at the one before", "soon called off"),
        *("called off", "and returns again", "from the start"),
    ],
)
def test_a_vehicle_may_resume_its_mission_whatever_part_of_that_is_not_heard(course):
    positions = list(path(*course))
    assert is_honest(BOX, positions)
    for first, gap in itertools.product(range(20, len(positions), 9), [10, 40, 120]):
        unheard = range(first, first + gap)
        assert is_honest(BOX, positions, lambda s, unheard=unheard: s not in unheard), unheard


def test_a_vehicle_may_land_and_then_fly_back_to_where_it_left_its_leg():
    statuses = judge(BOX, path(*RETURNED, TURN, B, C))
    assert statuses == ["waiting", "on_mission", "returning", "landed", "on_mission"]


def test_a_long_wait_on_a_very_slow_radio_does_not_pile_up_segments():
    tracker, counts = CorridorTracker(Corridor(build(FlightSpec, BOX), 10), 3), []
    for minute in range(1, 30):
        tracker.update(60 * minute, Position(*HOME))
        counts.append(len(tracker.segments))
    assert counts[-1] == counts[5]


def test_returns_and_resumptions_do_not_add_up_to_a_course_between_them():
    between = path(HOME, UP, A, (500, 110, 30), (310, 250, 30))
    assert not is_honest(BOX, between)
    assert not is_honest(BOX, path(*RETURNED, C))


@pytest.mark.parametrize("claim_seconds", [1, 5, 15])
def test_a_flight_far_too_low_is_accused_on_a_slow_radio_too(claim_seconds):
    plan = flight({"altitude_metres": 120}, to(500, 100), to(500, 2000))
    low = path(HOME, (100, 100, 120), (500, 100, 120), (500, 100, 20), (500, 2000, 20))
    assert "100 m below" in judge(plan, low, lambda second: second % claim_seconds == 0)


def test_a_vehicle_may_be_carried_up_a_slope_but_not_far_away():
    def walk(*points):
        return [*path(*WHOLE_BOX, 20), *path(HOME, *points, speed=1.5)]

    assert judge(BOX, walk((0, 80, 8), 20))[-1] == "landed"
    assert is_honest(BOX, [*path(HOME, UP, A, (500, 100, 0)), *path((500, 100, 0), HOME, speed=1)])
    assert "west" in judge(BOX, walk((-300, 100, 2)))
    assert "west" in judge(BOX, walk((0, 100, 2), (0, 100, 20), 9))
    assert "west" in judge(BOX, path(HOME, (-1500, 100, -200), speed=2.8))


def test_after_a_gap_a_vehicle_may_be_on_any_leg_or_return_that_it_could_have_reached():
    for first, course in itertools.product(range(1, 150, 7), [WHOLE_BOX, (HOME, UP, A, B, UP)]):
        assert is_honest(BOX, path(*course), lambda s, first=first: not first <= s < first + 120)
        assert is_honest(BOX, path(*course), lambda s, first=first: not first <= s < first + 35)
    too_far = [*path(HOME, UP), *[(300, 400, 30)] * 20]
    assert not is_honest(BOX, too_far, lambda second: not 14 <= second < 20)


def test_a_loop_may_be_flown_for_ever_but_a_counted_one_only_so_often():
    lap, legs = (A, B, C), [to(*point[:2]) for point in (A, B, C)]
    assert is_honest(flight(CLIMB, *legs, repeat_from=1), path(HOME, UP, *lap * 9))
    assert is_honest(flight(CLIMB, *legs * 2), path(HOME, UP, *lap * 2))
    assert not is_honest(flight(CLIMB, *legs * 2), path(HOME, UP, *lap * 3))


def circle(x, y, radius, z=30):
    return [(x + radius * math.cos(n / 5), y + radius * math.sin(n / 5), z) for n in range(100)]


def test_a_loiter_widens_only_the_legs_that_meet_in_it():
    plan = flight(CLIMB, to(500, 100), to(500, 400, radius_metres=200), to(900, 400), to(900, 900))
    there = HOME, UP, A, *circle(500, 400, 200), (900, 400, 30)
    assert is_honest(plan, path(*there, (900, 900, 30)))
    assert not is_honest(plan, path(*there, (900, 600, 30), (960, 600, 30), 9))
    assert not is_honest(plan, path(HOME, UP, (300, 100, 30), (300, 40, 30), 9))


def test_an_optional_leg_may_be_flown_or_left_out():
    plan = flight(CLIMB, to(500, 100, optional=True), to(500, 400), to(100, 400))
    assert is_honest(plan, path(HOME, UP, A, B, C))
    assert is_honest(plan, path(HOME, UP, B, C))
    assert not is_honest(plan, path(HOME, UP, A, C))


def test_a_return_may_go_to_a_rally_point_or_fly_the_landing_sequence():
    rally = HOME, UP, A, (800, 0, 30), (800, 0, 0)
    sequence = HOME, UP, A, (800, 300, 30), (800, 600, 30), (800, 600, 0)
    landing = [to(800, 300, altitude_metres=30), to(800, 600), DESCEND]
    plan = BOX | {"rally_points": [to(800, 0)], "landing_sequences": [{"legs": landing}]}
    for course in (rally, sequence):
        assert judge(plan, path(*course))[-2:] == ["returning", "landed"]
        assert not is_honest(BOX, path(*course))


def test_a_landing_sequence_may_be_joined_unheard_or_by_way_of_the_home():
    landing = [to(800, 300, altitude_metres=30), to(800, 600), to(1100, 600), DESCEND]
    plan = BOX | {"landing_sequences": [{"legs": landing}]}
    sequence = (800, 300, 30), (800, 600, 30), (1100, 600, 30), (1100, 600, 0)
    for before in [(HOME, UP, A), (HOME, UP, A, B, UP, 20)]:
        course = list(path(*before, *sequence))
        for first, gap in itertools.product(range(20, len(course), 9), [0, 10, 60]):
            unheard = range(first, first + gap)
            assert is_honest(plan, course, lambda s, unheard=unheard: s not in unheard), unheard


def test_height_is_not_judged_over_unknown_terrain_or_where_none_is_given():
    high = path(HOME, UP, (500, 100, 400))
    assert is_honest(flight(CLIMB, to(500, 100, altitude_metres=30, above_terrain=True)), high)
    assert judge(flight(to(500, 100)), path(HOME, (500, 100, 400), 15))[-1] == "landed"
    assert is_honest(BOX, [(x, y, None) for x, y, _ in path(*WHOLE_BOX)])


def test_a_flight_that_is_very_low_is_not_taken_to_be_on_the_ground():
    plan = flight({"altitude_metres": 2}, to(500, 100), to(100, 100, altitude_metres=30))
    assert "south" in judge(plan, path(HOME, (100, 100, 2), (100, 0, 2), speed=1))


def test_a_flight_below_its_home_is_not_taken_to_have_landed():
    plan = flight(CLIMB, to(500, 100, altitude_metres=-80), to(500, 400))
    course = path(HOME, UP, (500, 100, -80), (500, 400, -80))
    assert judge(plan, course) == ["waiting", "on_mission"]


PLANE = flight(
    {"altitude_metres": 50, "radius_metres": 500},
    *(to(x, y, altitude_metres=100) for x, y in [(400, 100), (400, 3000), (-2000, 3000)]),
    vehicle="plane",
)


def test_a_plane_climbs_out_in_any_direction_and_is_then_held_to_its_line():
    climb_out = HOME, (-200, -200, 50), (400, 100, 70)
    assert is_honest(PLANE, path(*climb_out, (400, 3000, 100), speed=20))
    assert not is_honest(PLANE, path(*climb_out, (400, 300, 80), (-300, 500, 80), speed=20))


@pytest.mark.parametrize(
    ("altitude", "is_heard"),
    [
        (49.5, lambda second: True),
        (60, lambda second: second % 5 == 0),
        (60, lambda second: not 10 < second < 25),
        (110, lambda second: second > 40),
    ],
    ids=["levelled off just short", "on a slow radio", "in a gap", "first heard above it"],
)
def test_the_circle_of_a_take_off_closes_however_its_end_is_heard(altitude, is_heard):
    out = HOME, (400, 100, altitude), (400, 500, altitude)
    assert is_honest(PLANE, path(*out, (400, 3000, 100), speed=20), is_heard)
    wandering = [(-200, 400, altitude), (-200, -200, altitude), (100, -300, altitude)] * 3
    assert not is_honest(PLANE, path(*out, *wandering, speed=20), is_heard)


def test_a_plane_holds_by_circling_and_may_glide_down_along_its_line():
    out = HOME, (300, 100, 50), (400, 100, 70), (400, 1000, 100)
    assert "holding" in judge(PLANE, path(*out, *circle(400, 1000, 80, 100), speed=20))
    assert judge(PLANE, path(*out, (400, 2500, 0), speed=20))[-1] == "landed"
    assert "below" in judge(PLANE, path(*out, (400, 1100, 5), (400, 3000, 5), speed=20))


circles = st.tuples(st.floats(-99, 99), st.floats(-99, 99), st.sampled_from([0, 5, 80, 300]))


@given(circles, circles, st.floats(-400, 400), st.floats(-400, 400))
def test_the_offset_is_the_distance_to_the_nearest_circle_between_the_ends(start, end, x, y):
    segment = Segment(0, Waypoint(*start, 0, 0, 0), Waypoint(*end, 0, 0, 0), 1, 1)
    xs, ys, radii = np.linspace(start, end, 4001).T
    nearest = max(0, (np.hypot(xs - x, ys - y) - radii).min())
    assert segment.offset(x, y).metres == pytest.approx(nearest, abs=0.1)


@pytest.mark.parametrize("seed", range(40))
def test_a_random_flight_with_noise_gaps_and_a_return_is_honest(seed):
    rng, has_wings = random.Random(seed), seed % 2
    side, speed = (1500, 22) if has_wings else (300, rng.uniform(3, 15))
    legs = [
        to(rng.uniform(0, side), rng.uniform(0, side), altitude_metres=rng.uniform(20, 90))
        for _ in range(rng.randint(2, 9))
    ]
    plan = flight(CLIMB, *legs, repeat_from=1, vehicle="plane" if has_wings else "copter")
    trajectory = SimulatedFlight(build(FlightSpec, plan | {"speed": speed}), 10)
    course = [trajectory.at(second) for second in range(rng.randint(20, 400))]
    course += path(course[-1], (100, 100, course[-1].z), HOME, speed=speed)
    noisy = [tuple(axis + rng.gauss(0, 1) for axis in position) for position in course]
    gaps = [rng.randrange(len(course)) for _ in range(3)]

    def is_heard(second):
        return rng.random() > 0.3 and not any(0 <= second - gap < 40 for gap in gaps)

    assert is_honest(plan, noisy, is_heard), judge(plan, noisy)


def test_a_simulated_copter_accelerates_and_keeps_to_its_speeds():
    trajectory = SimulatedFlight(build(FlightSpec, BOX), 10)
    seconds = np.arange(0, trajectory.seconds + 5, 0.1)
    positions = np.array([trajectory.at(second) for second in seconds])
    velocities = np.diff(positions, axis=0) / 0.1
    assert np.linalg.norm(np.diff(velocities, axis=0) / 0.1, axis=1).max() == pytest.approx(2.5)
    assert np.hypot(*velocities.T[:2]).max() == pytest.approx(10)
    assert (velocities[:, 2].max(), velocities[:, 2].min()) == pytest.approx((2.5, -1.5))
    assert tuple(positions[-1]) == HOME
