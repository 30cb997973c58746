"""These inputs are at the edges of what the parsers accept, and each has a known right answer."""

import math
import shutil
import tomllib
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from agentd.agent.report import Grounds
from agentd.agent.state import UnusableState, decode_state, encode_state
from agentd.common.documents import load
from agentd.common.errors import InputError
from agentd.common.outputs import ChecksumList
from agentd.daemon.config import DaemonConfig
from agentd.daemon.keys import load_key
from agentd.protocol.frames import format_start, parse_start
from agentd.protocol.receiver import ReplayWindow
from agentd.testbed import serial_tunnel
from agentd.transport.serial import Deframer, enframe
from radio_emulator.run.directory import RunDirectory
from radio_emulator.run.trace import TraceReader
from radio_emulator.run.writer import read_progress
from skyjury.field.sortie import set_start
from skyjury.sweep.directory import SweepDirectory
from support.disks import file_size_limit
from support.networks import private_network
from support.scenarios import bundled
from support.team import Team

STORED = Path(__file__).parents[1] / "stored"
CONFIG = 'agent = 0\nmission = "m"\nroster = "r"\nkey = "k"\nlink.transport = "serial"\n'
TOO_DEEP = 20_000  # No Python's C code recurses this deep. Python 3.13 allows 10,000.
NESTED = '{"unknown":' + "[" * TOO_DEEP + "]" * TOO_DEEP + "}\n"


def written(name, text):
    Path(name).write_text(text)
    return Path(name)


@pytest.mark.parametrize(
    ("value", "problem"),
    [
        ("0x" + "f" * 5000, "this number has too many digits"),
        ("[{" + "a." * 1100 + "a=0}]", "its contents are nested too deeply"),
        ('"a\\u0000b"', "it has a NUL character in it"),
    ],
    ids=["long", "deep", "NUL"],
)
def test_a_value_that_cannot_be_shown_or_used_is_refused_by_key(value, problem):
    with pytest.raises(InputError, match=f"^agent.toml: state: {problem}"):
        load(DaemonConfig, written("agent.toml", f"{CONFIG}state = {value}"))
    with pytest.raises(InputError, match=f"--set name=.*: {problem}"):
        bundled("five", f"name={value}")


def test_an_override_with_an_endless_key_is_refused():
    with pytest.raises(InputError, match="nested too deeply"):
        bundled("five", "a." * 2000 + "a=0")


@pytest.mark.parametrize("text", ['private_key = ["KEY"]', 'format = "KEY"', "KEY = 1"])
def test_a_private_key_that_is_out_of_place_is_not_quoted(text):
    with pytest.raises(InputError, match=r"^0123456789\.key: ") as error:
        load_key(written("0123456789.key", text.replace("KEY", "c0ffee42" * 8)))
    assert "c0ffee" not in str(error.value)


def test_the_limits_on_a_start_are_in_utc():
    for outside in ["1971-01-01T00:30+01:00", "2200-12-31T23:30-01:00"]:
        with pytest.raises(ValueError, match="expected a year from 1971 to 2200"):
            parse_start(outside)
    assert format_start(parse_start("1970-12-31T23:30-01:00")) == "1971-01-01T00:30:00Z"


@pytest.mark.parametrize(
    "text",
    [
        CONFIG + 'start = """\n2030-06-01T09:30:00Z"""\n',
        CONFIG + 'state = """\nstart = 1\n"""\n',
        CONFIG.replace("agent", '"\\u0061gent"'),
    ],
    ids=["start on two lines", "start inside a string", "escaped key"],
)
def test_a_new_start_is_set_however_the_config_is_spelt(text, stack):
    stack.enter_context(private_network())  # `set_start` contacts the config's daemon.
    before = tomllib.loads(text) | {"start": datetime.fromisoformat("2130-06-01T09:30:00Z")}
    path = written("odd.toml", text)
    set_start("2130-06-01T09:30:00Z", [path])
    assert tomllib.loads(path.read_text()) == before


def test_if_one_config_cannot_take_a_new_start_none_is_changed():
    paths = [written("plain.toml", CONFIG), written("long.toml", CONFIG + "#" * 1000)]
    with file_size_limit(900), pytest.raises(InputError, match=r"long\.toml: File too large"):
        set_start("2130-06-01T09:30:00Z", paths)
    assert paths[0].read_text() == CONFIG


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("run.json", lambda: RunDirectory(Path()).check()),
        ("summary.json", lambda: RunDirectory(Path()).read_summary()),
        ("trace.jsonl", lambda: list(TraceReader(Path("trace.jsonl")).read())),
        ("sweep.json", lambda: SweepDirectory(Path()).read_design()),
        ("rows.jsonl", lambda: SweepDirectory(Path()).read_rows()),
    ],
)
def test_deep_nesting_under_an_unknown_key_is_damage(name, read):
    shutil.copy(STORED / "run-format-1" / "run.json", ".")
    written(name, NESTED)
    with pytest.raises(InputError, match=name):
        read()


def test_a_deeply_nested_progress_file_or_list_of_checksums_is_ignored():
    path = written("nested.json", NESTED)
    assert (read_progress(path), ChecksumList.read(path)) == (None, None)


STATES = {
    "marginals that overflow": {"local_marginals": np.array([[0, -1.7e308]] * 5).tobytes()},
    "marginals that sum to 2": {"local_marginals": np.zeros(10).tobytes()},
    "a belief that sums to a half": {"actual_belief": np.full(32, -math.log(64)).tobytes()},
    "grounds from a stranger": {"grounds": {3: Grounds(0, False, [99])}},
    "grounds from the future": {"grounds": {3: Grounds(1, True, [])}},
    "a replay window that locks a peer out": {"replay_windows": {1: ReplayWindow(65)}},
    "a step seen too far ahead": {"replay_windows": {1: ReplayWindow(-1, {65})}},
}


@pytest.mark.parametrize("fields", STATES.values(), ids=STATES)
def test_a_correct_checksum_does_not_pass_a_state_that_no_node_could_reach(fields):
    node = Team().node()
    state = replace(decode_state(node.snapshot()), replay_windows={1: ReplayWindow(-1, {64})})
    node.restore(encode_state(state))
    with pytest.raises(UnusableState, match="is damaged"):
        node.restore(encode_state(replace(state, **fields)))


@pytest.mark.parametrize("packet", [b"", b"\xff" * 4, b"\xff" * 4 + bytes(3)])
def test_noise_of_all_ones_or_all_zeros_is_no_packet_although_its_crc_is_right(packet):
    assert set(enframe(packet)[-5:-1]) in ({0xFF}, {1})
    assert Deframer(60).feed(enframe(packet)) == []


def test_a_serial_packet_with_a_deeply_nested_extra_field_is_refused():
    close = serial_tunnel.encode(serial_tunnel.Close(from_bridge=False, connection=7))
    assert (
        serial_tunnel.decode(bytes([close[0] + 1]) + close[1:] + b"\x91" * TOO_DEEP + b"\0") is None
    )
