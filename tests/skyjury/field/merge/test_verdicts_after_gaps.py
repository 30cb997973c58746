"""After a gap, `merge` works out verdicts from beliefs. These verdicts do not follow from any."""

from support.flight_logs import changed, lines_of, log_of, simulate_with_logs
from support.flights import team
from support.scenarios import bundled


def test_a_conviction_that_was_logged_on_a_lost_line_still_stands(merge):
    liar = 'adversaries=[{agent=3, attack="double-sign", from_step=2}]'
    simulate_with_logs(bundled("five", "steps=30", liar))
    opening, *entries = lines_of(0)
    assert b'"convicted":[3]' in entries[25]
    log_of(0).write_bytes(b"".join([opening, entries[0], changed(entries[25], suspicion=[0] * 5)]))
    assert merge().summary["agents"][0]["accused"] == [3]


def test_a_vehicle_that_suspects_its_own_position_does_not_accuse_itself(merge):
    simulate_with_logs(team({"steps": 9}))
    opening, *entries = lines_of(0)
    accused = []
    for is_suspect in (False, True):
        last = changed(entries[9], suspicion=[1 - 1e-10, 0, 0], own_position_suspect=is_suspect)
        log_of(0).write_bytes(b"".join([opening, entries[0], last]))
        accused.append(merge(compromised=None, roster=range(3)).summary["agents"][0]["accused"])
    assert accused == [[0], []]
