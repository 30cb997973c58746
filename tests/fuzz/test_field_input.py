"""These tests fuzz what operators type, what vehicles post, and what daemons answer to `status`."""

import asyncio
import json
import tomllib
from pathlib import Path

import aiohttp
import msgspec
from hypothesis import given
from hypothesis import strategies as st

from agentd.common.console import echo, printable
from agentd.common.documents import load
from agentd.common.errors import InputError
from agentd.daemon.api_types import Check, Peer, Status
from agentd.daemon.config import DaemonConfig
from agentd.daemon.readings import Now, ReadingBuffer
from agentd.daemon.sensing import NO_STEP, Sensing, SensingError, parse_sensing
from agentd.protocol.frames import format_start, parse_start
from agentd.transport.link import Address
from radio_emulator.run.formats import to_json
from skyjury.field.sortie import parse_start_or_wait, set_start
from skyjury.field.status import StatusAnswer, _describe, ask_status, decide
from support.arrays import assert_sound
from support.fuzz import JSON
from support.networks import private_network
from support.ranging import RangingTeam
from support.team import Team

START = "2130-06-01T09:30:00Z"
STARTS = [START, "1971-01-01T00:30:00.25+00:20", "22001231t2330-0020", "2030-W22-6 09:30z"]


def test_a_sensing_is_refused_or_leaves_a_sound_belief(fuzz):
    team = Team("sensor.observe_self=true")
    readings = {"position": [3, 6], "readings": {"1": [4, 7], "2": [1, 5]}}
    samples = [readings, readings | {"step": 1}, {"position": [0, 9], "time": 1.9e9}]
    for mutator in fuzz.cases(1500, 100_000):
        body = fuzz.given(mutator.mutate(mutator.choice(samples), JSON))
        if parsed := fuzz.attempt(parse_sensing, body, team.mission, 0, refusal=SensingError):
            sample, unix_time, _ = parsed
            fields = {name: getattr(sample, name) for name in ("position", "readings", "unwatched")}
            fields["step"] = sample.step or None
            again = msgspec.json.encode(fields | {"time": unix_time})
            assert parse_sensing(again, team.mission, 0) == parsed
            buffer = ReadingBuffer(team.mission, 0)
            at_present = Sensing(msgspec.structs.replace(sample, step=NO_STEP))
            assert buffer.put(at_present, Now(0.5, 0), range(1, 9)).step == 1
            assert_sound(team.node().update(buffer.take(1)))
    fuzz.assert_reached("accepted", "refused")


def test_timed_readings_are_refused_or_leave_a_sound_belief(fuzz):
    team = RangingTeam().run(2)
    state = team.nodes[0].snapshot()
    one = {"range_metres": 41.7, "bearing_degrees": 10}
    request = {"position": {"x": 0, "y": 9, "z": 10}, "readings": {"1": one, "2": None}}
    samples = [request, {"readings": {"3": [one | {"time": 999.5}, one]}, "time": 1000}]
    for mutator in fuzz.cases(500, 50_000):
        body = fuzz.given(mutator.mutate(mutator.choice(samples), JSON))
        if sensing := fuzz.attempt(parse_sensing, body, team.mission, 0, refusal=SensingError):
            buffer, node = ReadingBuffer(team.mission, 0), team.node(0)
            node.restore(state)
            buffer.put(sensing, Now(2.5, 1000), range(3, 99))
            node.flights.add_claim(1, team.nodes[1].flights.claims[1])
            reports = [node.update(buffer.take(step)) for step in range(3, 10)]
            assert all(0 <= suspicion <= 1 for suspicion in reports[-1].suspicion)
    fuzz.assert_reached("accepted", "refused")


def test_a_start_is_refused_or_reads_back_the_same_once_written(fuzz):
    for mutator in fuzz.cases(2000, 100_000):
        text = fuzz.given(mutator.garble(mutator.choice(STARTS)))
        if (start_ns := fuzz.attempt(parse_start, text, refusal=ValueError)) is not None:
            assert 0 < start_ns < 2**63
            assert parse_start(format_start(start_ns)) == start_ns
    fuzz.assert_reached("accepted", "refused")


def test_a_wait_is_refused_or_gives_a_start_that_a_daemon_takes(fuzz):
    for mutator in fuzz.cases(1000, 100_000):
        text = fuzz.given(mutator.garble(mutator.choice(["+90s", "+ 2.5 MIN", "+999999h", START])))
        if (start_ns := fuzz.attempt(parse_start_or_wait, text, refusal=InputError)) is not None:
            assert parse_start(format_start(start_ns)) == start_ns
    fuzz.assert_reached("accepted", "refused")


def test_an_address_is_refused_or_is_one_that_a_socket_takes(fuzz):
    samples = ["127.0.0.1:7400", "[fe80::1%eth0]:0", "uav-3.team.example.:65535"]
    for mutator in fuzz.cases(2000, 100_000):
        text = fuzz.given(mutator.garble(mutator.choice(samples)))
        if address := fuzz.attempt(Address.parse, text, refusal=ValueError):
            assert 0 <= address.port <= 65_535
            assert address.host.encode("idna").decode() == address.host
            assert Address.parse(str(address)) == address
    fuzz.assert_reached("accepted", "refused")


@given(st.ip_addresses(), st.integers(0, 65_535))
def test_any_ip_address_survives_a_round_trip(host, port):
    assert Address.parse(str(Address(str(host), port))) == (str(host), port)


_SPELLINGS = [
    ["agent = 0", "  'agent'=0 # start = 1", '"\\u0061gent" = 0'],
    [
        "",
        "start = 2030-06-01T09:30:00Z",
        '"start"\t= "2030-06-01 09:30Z" # local: 11:30',
        'start = """\n2030-06-01T09:30:00Z"""',
        'start = "2030-06-01#09:30Z"',
    ],
    ['mission = "m.toml"', 'mission = """\nstart = 1\n"""', "mission = '''\nagent = 1'''"],
    ['roster = "r.toml"', 'roster = "r.toml" # agent = 2'],
    ['key = "agent.key"', 'key = "\\\\1#start = "'],
    ['link = {transport = "serial"}', 'link.multicast = "239.255.74.1:7400"'],
]


def test_a_new_start_changes_nothing_else_in_a_config_or_is_refused(fuzz, stack):
    stack.enter_context(private_network())  # `set_start` contacts the config's daemon.
    path = Path("agent.toml")
    for mutator in fuzz.cases(80, 8000):
        lines = [
            mutator.choice(spellings) for spellings in mutator.sample(_SPELLINGS, len(_SPELLINGS))
        ]
        text = mutator.choice(["\n", "\r\n"]).join(lines).encode()
        before = fuzz.given(mutator.damage(text) if mutator.random() < 0.3 else text)
        path.write_bytes(before)
        if old := fuzz.attempt(_with_new_start, path, refusal=InputError):
            new = load(DaemonConfig, path)
            assert new.start_ns == parse_start(START)
            assert msgspec.structs.replace(new, start=old.start) == old
            assert "start" in tomllib.loads(path.read_text())
        else:
            assert path.read_bytes() == before
    fuzz.assert_reached("accepted", "refused")


def _with_new_start(path):
    old = load(DaemonConfig, path)
    set_start(START, [path])
    return old


def status_of(agent, go):
    return Status(
        checks={"position": Check(go, "none has been given"), "clock": Check(True, "good")},
        warnings=["the sensor is silent"],
        peers=[Peer(id=1 - agent, seconds_ago=0.5, clock_error_seconds=0.0, differs_in=None)],
        position=(3, 6),
        time=1.9e9,
        skyjury="1.0",
        agent=agent,
        team=[0, 1],
        mission="ab",
        roster="cd",
        start=START,
        phase="waiting",
        step=0,
        steps=100,
        step_seconds=0.1,
        ready=go,
        accused=[3],
    )


async def test_a_hostile_vehicle_can_neither_hide_a_no_go_nor_control_the_terminal(fuzz, capsys):
    honest = StatusAnswer(address="honest", status=status_of(0, go=False))
    sample = json.loads(to_json(status_of(1, go=True)))
    replies = []

    async def reply(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(replies[-1])
        writer.close()

    async with (
        await asyncio.start_server(reply, "127.0.0.1", 0) as server,
        aiohttp.ClientSession(auto_decompress=False) as session,
    ):
        address = Address(*server.sockets[0].getsockname())
        for mutator in fuzz.cases(300, 15_000):
            replies[:] = [fuzz.given(_http_reply(mutator, sample))]
            answer = await ask_status(session, address)
            decision = decide([honest, answer])
            echo(*_describe(decision))
            *lines, last = capsys.readouterr().out.splitlines()
            assert last == "The team is NO-GO."
            assert "no-go: agent 0's position: none has been given" in lines
            assert all(printable(line) == line for line in lines)
            assert json.loads(to_json(decision))["go"] is False
            fuzz.outcomes["refused" if answer.fault else "accepted"] += 1
    fuzz.assert_reached("accepted", "refused")


def _http_reply(mutator, sample):
    body = mutator.mutate(sample, JSON)
    head = b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % len(body)
    return (mutator.damage(head) if mutator.random() < 0.15 else head) + body
