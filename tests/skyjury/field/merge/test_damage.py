"""These tests merge the logs of a vehicle that has lost power, restarted or been compromised."""

import math
import random
import re
from contextlib import suppress
from pathlib import Path

import pytest
from msgspec.structs import replace

from agentd.common.errors import InputError
from radio_emulator.run.directory import RunDirectory
from skyjury.report.history import History
from support.flight_logs import changed, lines_of, log_of, simulate_with_logs
from support.flights import team
from support.scenarios import bundled, outages


def rewrite(agent, lines):
    log_of(agent).write_bytes(b"".join(lines))


def held_verdicts(records):
    """Return the verdicts that stand at each step of one agent's records."""
    held, by_step = {}, {}
    for record in records:
        held = by_step[record["step"]] = held | record["verdicts"]
    return by_step


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.rstrip().encode(),
        lambda text: text.replace("\n", "\n\n").encode() + b"\0" * 4096,
        lambda text: b"\0" * 4096 + text.encode(),
    ],
    ids=["bom", "utf-16", "utf-16 with no mark", "no last newline", "padded", "padded before"],
)
def test_however_it_was_saved_it_reads_the_same(clean, merge, save):
    log_of(0).write_bytes(save(log_of(0).read_text()))
    assert merge() == clean


def test_a_torn_last_line_costs_one_step(clean, merge):
    log_of(0).write_bytes(log_of(0).read_bytes()[:-40] + b"\0" * 500)
    merged = merge()
    assert f"{log_of(0)}: line 32 is damaged" in merged.warnings
    assert merged.of(0) == clean.of(0)[:-1]
    coverage = {"agent": 0, "first_step": 0, "last_step": 29, "records": 30, "damaged_lines": 1}
    assert merged.summary["logs"][0].items() >= coverage.items()
    assert (
        "Agent 0's log has 30 of the 31 steps from 0 to 30, and ends at step 29." in merged.printed
    )


DAMAGE = {
    "not JSON": lambda line: line[:90] + b"\xff\0\x1b[2J" + line[200:],
    "nested": lambda line: b'{"kind":"step","x":' + b"[" * 100_000 + b"\n",
    "long": lambda line: changed(line, heard=[[1, 1]] * 200_000),
    "huge": lambda line: b"x" * (17 * 2**20) + b"\n",
    "kind": lambda line: changed(line, kind="\x1b[2J"),
    "past the end": lambda line: changed(line, step=31),
    "leap": lambda line: changed(line, step=28),
    "negative": lambda line: changed(line, bytes_sent=-1),
    "above one": lambda line: changed(line, suspicion=[2, 0, 0, 0, 0]),
    "NaN": lambda line: changed(line, local_suspicion=[float("nan")] * 5),
    "too few": lambda line: changed(line, suspicion=[0.5]),
    "no belief": lambda line: changed(line, likeliest=[[0, 0.9], [1, 0.9]]),
    "no hypothesis": lambda line: changed(line, likeliest=[[32, 0.9]]),
    "far off": lambda line: changed(line, position=[0, 10**30]),
    "unknown subject": lambda line: changed(line, verdicts={"9": "accused"}),
    "unknown reading": lambda line: changed(line, observation={"9": [0, 0]}),
    "unknown sender": lambda line: changed(line, heard=[[9, 0]]),
}


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_an_accusation_on_a_damaged_line_is_restored_at_the_next(clean, merge, damage):
    step = next(r["step"] for r in clean.of(0) if r["verdicts"].get("3") == "accused")
    lines = lines_of(0)
    lines[step + 1] = damage(lines[step + 1])
    rewrite(0, lines)
    merged, expected = merge(), held_verdicts(clean.of(0))
    del expected[step]
    assert held_verdicts(merged.of(0)) == expected
    (warning,) = merged.warnings.splitlines()
    assert f"{log_of(0)}: line {step + 2} is damaged" in warning
    assert warning.isprintable()


def test_no_accusation_is_made_up_from_a_suspicion_that_rounds_to_one(merge):
    simulate_with_logs(bundled("five", "steps=3", "inference.false_verdict_rate=1e-30"))
    opening, first, _, third, _ = lines_of(0)
    rewrite(0, [opening, first, changed(third, suspicion=[1.0, 0.0, 0.5, 0.5, 0.5], verdicts={})])
    assert merge().of(0)[-1]["verdicts"] == {"1": "cleared"}


@pytest.mark.parametrize("padding", [0, 4096, 3 * 2**20])
def test_a_restart_that_continues_a_torn_line_is_still_seen(merge, padding, kind, monkeypatch):
    monkeypatch.setattr("skyjury.field.flight_logs._LONGEST_LINE", 2**20)
    signed_from = 0 if kind == "signed" else 99
    simulate_with_logs(bundled("five", "steps=20", outages((1, 10, 14))), signed_from=signed_from)
    whole, lines = merge(), lines_of(1)
    lines[10] = lines[10][:50] + b"\0" * padding
    rewrite(1, lines)
    merged = merge()
    assert [record["step"] for record in merged.of(1)] == [*range(9), *range(14, 21)]
    assert merged.summary["agents"][1]["restarts"] == 1
    assert held_verdicts(merged.of(1))[20] == held_verdicts(whole.of(1))[20]


@pytest.mark.long
def test_a_mission_that_is_past_a_files_limit_when_written_out_still_merges(merge):
    scenario = bundled("five", "steps=2")
    inference = replace(scenario.spec.inference, parameters={"note": "x" * 17 * 2**20})
    simulate_with_logs(scenario.with_mission(inference=inference))
    assert len(merge("logs/" + min(Path("logs").iterdir()).name).of(0)) == 3


def test_after_a_clock_goes_back_the_first_of_each_step_is_kept(clean, merge):
    opening, *entries = lines_of(0)
    repeats = [changed(entry, position=[0, 0]) for entry in entries[5:12]]
    restart = [changed(line, offset=9000) for line in (opening, *repeats, *entries[12:])]
    rewrite(0, [opening, *entries[:12], *restart])
    merged = merge()
    assert merged.trace == clean.trace
    assert merged.summary["agents"][0]["restarts"] == 1
    assert "7 of its entries go back" in merged.warnings


def test_a_flight_status_that_changed_in_a_repeated_step_is_recorded_at_the_next(merge, kind):
    simulate_with_logs(team({"steps": 20}), signed_from=0 if kind == "signed" else math.inf)
    opening, *entries = lines_of(0)
    whole = merge(compromised="none", roster=range(3))
    assert whole.summary["agents"][0]["flight_status"]["2"] == "on_mission"
    assert not any(record["flight_status"] for record in whole.of(0)[16:])

    repeats = [changed(entries[14], flight_status={"2": "holding"}), entries[15]]
    restart = [changed(line, offset=9000) for line in (opening, *repeats, *entries[16:])]
    rewrite(0, [opening, *entries[:16], *restart])
    merged = merge(compromised="none", roster=range(3))
    assert "2 of its entries go back" in merged.warnings
    assert merged.of(0)[:16] == whole.of(0)[:16]
    assert merged.of(0)[16]["flight_status"] == {"2": "holding"}
    assert merged.summary["agents"][0]["flight_status"]["2"] == "holding"


def test_a_log_may_begin_late_with_no_position_or_reading(clean, merge):
    opening, *entries = lines_of(0)
    rewrite(0, [opening, *(changed(e, position=None, observation=None) for e in entries[25:])])
    merged = merge()
    assert merged.summary["agents"][0] | {"case_one_updates": 0} == clean.summary["agents"][0] | {
        "case_one_updates": 0,
        "missed_readings": 6,
    }
    assert (merged.summary["verdict_step"], merged.warnings) == (25, "")


def test_another_vehicles_lines_in_a_log_are_not_taken_for_its_own(clean, merge, kind):
    rewrite(0, lines_of(0)[:10] + lines_of(3))
    merged = merge()
    assert merged.of(0) == clean.of(0)[:9]
    cause = "agent 0 did not sign it" if kind == "signed" else "needs its own file"
    assert merged.warnings.count(cause) == 5
    assert "in all, 32 lines are left out" in merged.warnings


@pytest.mark.parametrize("kind", ["unsigned"])
def test_logs_that_hold_nothing_are_left_out_until_none_is_left(clean, merge):
    rewrite(0, [b"\0" * 4096])
    rewrite(1, lines_of(1)[1:])
    rewrite(2, lines_of(2)[:1])
    warnings = merge().warnings
    for words in "it is empty", "lost its opening", "no step can be read", "of agents 0, 1, 2;":
        assert words in warnings
    for agent in 0, 1, 2:
        with pytest.raises(InputError, match=str(log_of(agent))):
            merge(log_of(agent))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"format": 3, "mission": "elsewhere"}, "is in format 3.*upgrade"),
        ({"agent": 9}, "no agent 9"),
        ({"start_ns": 10**30}, "is not a time"),
        ({"mission": {"steps": 1}}, "in its mission, inference: this key is required"),
    ],
)
@pytest.mark.parametrize("kind", ["unsigned"])
def test_a_log_whose_opening_cannot_be_used_is_left_out_or_alone_refused(
    clean, merge, fields, cause
):
    opening, *entries = lines_of(3)
    rewrite(3, [changed(opening, **fields), *entries])
    with pytest.raises(InputError, match=f"{log_of(3)}: .*{cause}"):
        merge(log_of(3))
    merged = merge()
    assert re.search(f"left out: {log_of(3)}: .*{cause}", merged.warnings)
    assert merged.summary["agents"] == clean.summary["agents"]


@pytest.mark.sampled(every=2)
def test_whatever_is_merged_from_mangled_logs_can_be_reported(clean, merge):
    original, merges = log_of(0).read_bytes(), 0
    for seed in range(40):
        rng, data = random.Random(seed), bytearray(original)
        for _ in range(rng.choice([3, 30, 300])):
            place = rng.randrange(len(data))
            data[place : place + rng.randrange(3)] = rng.choices(b'0123456789-e.,"[]{}\n\0', k=1)
        log_of(0).write_bytes(data)
        merged = None
        with suppress(InputError):
            merged = merge(log_of(0), log_of(1))
            merges += 1
        if merged:
            order = [(record["step"], record["agent"]) for record in merged.trace]
            assert order == sorted(set(order))
            assert merged.of(1) == clean.of(1)
            assert 1 in History.recorded(RunDirectory(Path("run"))).agents
    assert merges >= 20
