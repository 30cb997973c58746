"""Routes and their meetings, compared with a slow second version that walks every cell."""

import math
import runpy

from hypothesis import given, settings
from hypothesis import strategies as st

from agentd.mission.coverage import Coverage, is_source
from agentd.mission.routes import PositionTable, Route, meetings
from support.programs import ROOT
from support.scenarios import bundled

# The verifier walks every cell and every step, which makes it the slow second version.
literal = runpy.run_path(ROOT / "tools/verify_trace.py")

cells = st.tuples(st.integers(0, 6), st.integers(0, 6))
waypoints = st.lists(cells, min_size=1, max_size=3)
ranges = st.integers(0, 2)


def test_a_route_flies_x_then_y_from_its_start_and_round_for_ever():
    route = Route((0, 0), [(1, 1), (2, 0)])
    lap = [(1, 1), (2, 1), (2, 0), (1, 0)]
    assert [route.at(step) for step in range(10)] == [(0, 0), (1, 0), *lap, *lap]


def test_a_route_of_one_cell_hovers_there():
    route = Route((0, 0), [(0, 1), (0, 1)])
    assert [route.at(step) for step in range(4)] == [(0, 0), (0, 1), (0, 1), (0, 1)]


@given(cells, waypoints)
def test_legs_give_the_same_cells_as_walking(start, points):
    fast, slow = Route(start, points), literal["Route"](start, points)
    assert [fast.at(step) for step in range(80)] == [slow.at(step) for step in range(80)]


@given(cells, waypoints, cells, waypoints, ranges)
def test_meetings_are_those_found_by_walking_both_laps(start_a, a, start_b, b, radius):
    a, b = Route(start_a, a), Route(start_b, b)
    period = math.lcm(a.period, b.period)
    walked = [s for s in range(20, 20 + period) if literal["within"](a.at(s), b.at(s), radius)]
    assert sorted(meetings(a, b, radius)) == sorted(step % period for step in walked)


@settings(max_examples=400)
@given(cells, waypoints, cells, waypoints, waypoints, ranges)
def test_sources_are_those_found_by_walking_all_three_laps(home, own, start, plan, suspect, radius):
    mission = literal["Mission"](
        {
            "world": {"size": [7, 7]},
            "inference": {"f": 0},
            "sensor": {"range": radius},
            "agents": [
                {"id": 0, "start": home, "route": own, "suspect_route": own},
                {"id": 1, "start": start, "route": plan, "suspect_route": suspect},
            ],
        }
    )
    found = is_source(Route(home, own), Coverage(radius), Route(start, plan), Route(start, suspect))
    assert found == (0 in mission.sources(1))


def test_sources_are_found_on_laps_whose_common_period_could_never_be_walked():
    planned, suspect = (Route((0, y), [(0, y), (x, y)]) for x, y in [(99_991, 0), (99_989, 1)])
    near, far = (Route((5, y), [(5, y), (99_976, y)]) for y in (2, 50))
    assert is_source(near, Coverage(3), planned, suspect)
    assert not is_source(far, Coverage(3), planned, suspect)


@given(cells, waypoints, cells, cells)
def test_the_legs_apart_from_a_route_of_the_same_period_hold_every_step_that_differs(
    start, points, a, b
):
    ours = Route(start, [*points, a, b, a])
    theirs = Route(start, [*points, a, (a[0], b[1]), b, a])  # the other way round a corner
    kept = {step: leg.at(step) for leg in ours.legs_apart_from(theirs) for step in leg.steps}
    lap = {step: ours.at(step) for leg in ours.lap for step in leg.steps}
    assert {
        s: cell for s, cell in lap.items() if cell != theirs.lap_cell_at(s)
    }.items() <= kept.items()
    assert kept.items() <= lap.items()
    assert list(ours.legs_apart_from(ours)) == []


def test_a_long_shared_stretch_in_full_view_makes_no_source_and_is_not_walked():
    stem, corner = [(0, 0), (90_000, 0)], [(99_000, 9000), (90_000, 0)]
    planned, suspect = Route((0, 0), stem + corner), Route((0, 0), [*stem, (90_000, 9000), *corner])
    assert not is_source(Route((0, 0), [(0, 0), (79_999, 0)]), Coverage(1000), planned, suspect)


def test_an_agent_is_its_own_source_only_if_it_observes_itself():
    assert not bundled("five").mission.sources.diagonal().any()
    assert bundled("five", "sensor.observe_self=true").mission.sources.diagonal().all()


@given(
    st.lists(
        st.builds(Route, cells, waypoints) | st.builds(Route.from_cells, waypoints), min_size=1
    ),
    st.lists(st.integers(0, 40) | st.integers(0, 10**9), min_size=1),
)
def test_a_position_table_has_each_route_where_it_is_in_any_order_of_steps(routes, steps):
    table = PositionTable(routes)
    for step in steps:
        assert table.at(step).tolist() == [list(route.at(step)) for route in routes]
