"""An unfinished run's two state files keep the names with which they were released."""

import json
from pathlib import Path

import msgspec

from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.writer import read_progress, read_snapshot

PROGRESS = """{
  "format": 1, "run": "digest", "start_ns": 5, "flying": [0], "pids": {"0": 9},
  "counts": {"agents": {"0": {"id": 0, "restarts": 2, "rejected": {"replay": 1}}},
             "messages_sent": 3, "bytes_sent": 4},
  "accounts": {"offered": 7, "delivered": 6, "dropped": {"loss": 1}, "late": 2},
  "pace": [8, 2],
  "events": [{"step": 3, "action": "heal", "agent": null}]
}"""
SNAPSHOT = """{
  "format": 1,
  "glimpses": [{"step": 3, "agent": 0, "belief_in_truth": 0.5, "suspicion": [0.25],
                "verdicts": {"1": "accused"}}],
  "counters": {"step": 3, "offered": 7, "delivered": 7, "dropped": {}, "duplicated": 0,
               "corrupted": 0, "late_frames": 0},
  "bookmark": {"step": 3, "records": 4, "tallies": {"0": [1, 2]},
               "score": {"beliefs": {"0": 0.5}, "false_verdicts": [[0, 1]],
                         "settled_step": null, "verdict_step": 2}},
  "trace_records": 2, "trace_bytes": 99
}"""


def test_a_released_progress_file_is_read_whole_but_only_for_its_own_run():
    path = Path("progress.json")
    path.write_text(PROGRESS)
    progress = read_progress(path, "digest")
    assert (progress.start_ns, progress.running, progress.pids) == (5, [0], {0: 9})
    assert (progress.counts.agents[0].restarts, progress.counts.bytes_sent) == (2, 4)
    assert (progress.counters.dropped["loss"], progress.counters.late) == (1, 2)
    assert (progress.pause.paused_ns, progress.pause.hold_step) == (8, 2)
    assert [(event.step, event.action) for event in progress.events] == [(3, "heal")]
    assert read_progress(path) == progress
    assert read_progress(path, "another digest") is None


def test_a_released_snapshot_is_written_back_as_it_was_read():
    run = RunDirectory(Path())
    run.snapshot.write_text(SNAPSHOT)
    assert json.loads(msgspec.json.encode(read_snapshot(run))) == json.loads(SNAPSHOT)
