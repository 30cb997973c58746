"""`radio-emulator` alone, with programs that know nothing of Skyjury."""

import itertools
import json
import signal
import socket
import statistics
import subprocess
import time
from pathlib import Path

import pytest
import tomli_w
from scapy.layers.inet import IP, UDP
from scapy.utils import rdpcap

from support.programs import csv_rows, run_program, wait_until
from support.testbed import Emulator, require_tool

PAIR = [{"id": 1, "position": [0, 0]}, {"id": 2, "position": [30, 40]}]
DISC = {"propagation": "disc", "range": 50}


def socat(stack, emulator, node):
    command = [require_tool("socat"), "-", f"UDP:127.0.0.1:{emulator.ports[node]}"]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def test_two_socats_talk_only_while_in_range_and_scapy_reads_what_they_sent(stack):
    emulator = Emulator(stack, nodes=PAIR, radio=DISC, pcap="air.pcap", links_csv="links.csv")
    one, two = socat(stack, emulator, 1), socat(stack, emulator, 2)
    two.stdin.write(b"anyone there?\n")
    assert emulator.settled(1)["dropped"] == {"dead_node": 1}
    one.stdin.write(b"near\n")
    assert two.stdout.readline() == b"near\n"
    emulator.inject(action="move", node=2, to=[30, 40.1])
    one.stdin.write(b"far\n")
    emulator.settled(3)
    why = emulator.get("why", listener=2, sender=1)
    assert (why["reason"], why["so_far"]["dropped"]) == ("out_of_range", {"out_of_range": 1})
    assert "50.08 cells apart" in why["detail"]
    emulator.inject(action="release", node=2)
    one.stdin.write(b"back\n")
    assert two.stdout.readline() == b"back\n"
    two.stdin.write(b"good\n")
    assert one.stdout.readline() == b"good\n"

    emulator.process.terminate()
    totals = json.loads(emulator.process.stdout.readline())["counters"]
    assert (emulator.process.wait(), totals["offered"], totals["delivered"]) == (0, 5, 3)
    packets = rdpcap("air.pcap")
    assert [(p[IP].src, p[IP].dst, bytes(p[UDP].payload)) for p in packets] == [
        ("10.0.0.1", "10.0.0.2", b"near\n"),
        ("10.0.0.1", "10.0.0.2", b"back\n"),
        ("10.0.0.2", "10.0.0.1", b"good\n"),
    ]
    for packet in packets:
        written, packet[IP].chksum = packet[IP].chksum, None
        assert IP(bytes(packet[IP])).chksum == written
    steps = {int(row["step"]) for row in csv_rows("links.csv")}
    assert why["step"] not in steps
    assert min(steps) == 1 < why["step"] < max(steps)


def test_nodes_follow_a_route_or_a_csv_and_are_nowhere_before_their_first_row(stack):
    Path("tracks.csv").write_text("seconds,node,x,y\n2,2,0,10\n1,2,0,0\n")
    nodes = [{"id": 1, "route": [[0, 0], [3, 4]], "speed": 5}, {"id": 2}, {"id": 3}]
    timing = {"step_seconds": 0.5, "control": {"paused": True}}
    emulator = Emulator(stack, nodes=nodes, radio=DISC, motion="tracks.csv", **timing)
    emulator.step(6)
    states = [emulator.get("state", step=step) for step in range(1, 7)]
    route, csv, nowhere = ([s["nodes"][n]["position"] for s in states] for n in range(3))
    assert route == [[0, 0], [1.5, 2], [3, 4], [1.5, 2], [0, 0], [1.5, 2]]
    assert csv == [None, None, [0, 0], [0, 5], [0, 10], [0, 10]]
    assert nowhere == [None] * 6
    assert [len(state["links"]) for state in states] == [0, 0, 2, 2, 2, 2]


@pytest.mark.long
def test_a_seed_gives_each_datagram_the_same_outcome_in_every_run(stack):
    def heard(seed):
        radio = DISC | {"loss": 0.3, "burst_frames": 3}
        emulator = Emulator(stack, nodes=PAIR, radio=radio, seed=seed)
        one, two = emulator.attach(1), emulator.attach(2)
        for n in range(100):
            one.send(b"%d" % n)
        return [two.recv(9) for _ in range(emulator.settled(100)["delivered"])]

    assert heard(seed=1) == heard(seed=1) != heard(seed=2)


def test_datagrams_never_come_before_their_airtime_and_delay_and_the_pcap_has_them_on_time(stack):
    radio = DISC | {"bit_rate": 80_000, "delay_ms": 40}
    emulator = Emulator(stack, nodes=PAIR, radio=radio, pcap="air.pcap")
    one, two, began = emulator.attach(1), emulator.attach(2), time.monotonic()
    for _ in range(20):
        one.send(bytes(500))
    for n in range(1, 21):
        assert len(two.recv(999)) == 500
        assert time.monotonic() - began > 0.04 + n * 0.05 - 0.002
    emulator.reach(emulator.get("status")["last_step"] + 1)
    times = [float(packet.time) for packet in rdpcap("air.pcap")]
    assert statistics.median(b - a for a, b in itertools.pairwise(times)) == pytest.approx(0.05)


def test_a_host_that_stalls_makes_datagrams_late_and_does_not_overflow_the_radio(stack):
    radio = DISC | {"bit_rate": 10_000_000, "frame_bytes": 100, "queue_bytes": 100}
    emulator = Emulator(stack, nodes=PAIR, radio=radio, step_seconds=0.01)
    one, two = emulator.attach(1), emulator.attach(2)
    emulator.process.send_signal(signal.SIGSTOP)
    for _ in range(30):
        one.send(bytes(100))
        time.sleep(0.01)  # The program paces itself, since the queue holds only one.
    emulator.process.send_signal(signal.SIGCONT)
    counters = emulator.settled(30)
    assert (counters["delivered"], counters["dropped"]) == (30, {})
    assert counters["late_frames"] >= 25
    assert len(two.recv(999)) == 100


def test_what_the_kernel_drops_is_counted_as_the_hosts_loss(stack):
    emulator = Emulator(stack, nodes=PAIR, radio={"range": 1})
    one = emulator.attach(1)
    emulator.process.send_signal(signal.SIGSTOP)
    for _ in range(1000):
        one.send(bytes(50_000))
    emulator.process.send_signal(signal.SIGCONT)
    # The kernel reports its drops with the next datagram that it has room for.
    wait_until(lambda: one.send(b"") or emulator.get("counters")["offered"] == 1000)
    assert emulator.get("counters")["dropped"].keys() == {"host_loss", "out_of_range"}


def test_a_pause_holds_what_is_sent_and_an_event_for_the_next_step_still_catches_it(stack):
    emulator = Emulator(stack, nodes=PAIR, radio=DISC, control={"paused": True})
    one, two = emulator.attach(1), emulator.attach(2)
    for action, data in (
        ({"action": "partition", "groups": [[1]]}, b"cut"),
        ({"action": "heal"}, b"on"),
    ):
        one.send(data)
        emulator.post("events", action)
        emulator.step()
    assert two.recv(9) == b"on"
    assert emulator.get("counters")["dropped"] == {"partition": 1}
    assert emulator.get("status")["last_step"] == 2


def test_a_program_cannot_send_as_another_node_but_one_that_restarts_gets_its_own_back(stack):
    emulator = Emulator(stack, nodes=[*PAIR, {"id": 3, "position": [1, 1]}], radio=DISC)
    one, two = emulator.attach(1), emulator.attach(2)
    emulator.socket(1).send(b"a stranger, as 1")
    two.sendto(b"2, as 1", ("127.0.0.1", emulator.ports[1]))
    two.sendto(b"2, as the vacant 3", ("127.0.0.1", emulator.ports[3]))
    wait_until(lambda: (emulator.node(1)["refused"], emulator.node(3)["refused"]) == (2, 1))
    successor = emulator.socket(1)
    one.close()
    successor.send(b"1 again")
    assert two.recv(99) == b"1 again"


def test_a_node_may_be_tied_to_its_program_and_deliver_elsewhere(stack):
    sender, inbox = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
    for udp in sender, inbox:
        udp.bind(("127.0.0.1", 0))
    program, deliver_to = (f"localhost:{udp.getsockname()[1]}" for udp in (sender, inbox))
    nodes = [PAIR[0] | {"program": program}, PAIR[1] | {"deliver_to": deliver_to}]
    emulator = Emulator(stack, nodes=nodes, radio=DISC)
    emulator.socket(1).send(b"first, but not its program")
    sender.sendto(b"genuine", ("127.0.0.1", emulator.ports[1]))
    inbox.settimeout(60)
    assert inbox.recv(99) == b"genuine"


def test_a_killed_node_neither_sends_nor_hears_until_it_is_started(stack):
    emulator = Emulator(stack, nodes=PAIR, radio=DISC)
    one, two = emulator.attach(1), emulator.attach(2)
    emulator.inject(action="kill", node=2)
    one.send(b"unheard")
    two.send(b"unsent")
    assert emulator.settled(2)["dropped"] == {"dead_node": 2}
    emulator.inject(action="start", node=2)
    one.send(b"heard")
    assert two.recv(9) == b"heard"


def test_a_frame_that_is_in_transit_when_its_listener_is_killed_does_not_arrive(stack):
    emulator = Emulator(stack, nodes=PAIR, radio=DISC | {"delay_ms": 250}, control={"paused": True})
    one, _ = emulator.attach(1), emulator.attach(2)
    one.send(b"slow")
    emulator.post("events", {"action": "kill", "node": 2, "step": 2})
    emulator.step(4)
    assert emulator.settled(1)["dropped"] == {"dead_node": 1}


def test_a_program_that_has_exited_counts_as_dead_until_its_successor_comes(stack):
    emulator = Emulator(stack, nodes=PAIR, radio=DISC | {"loss": 1e-9})
    one = emulator.attach(1)
    emulator.attach(2).close()
    for _ in range(5):
        one.send(b"anyone there?")
    assert emulator.settled(5)["dropped"] == {"dead_node": 5}
    wait_until(lambda: emulator.get("why", listener=2, sender=1)["reason"] == "dead_node")
    two = emulator.attach(2)
    one.send(b"welcome back")
    assert two.recv(99) == b"welcome back"
    wait_until(lambda: emulator.node(2)["up"])
    assert "loses 1e-07% of frames" in emulator.get("why", listener=2, sender=1)["detail"]


def test_with_steps_it_ends_by_itself_and_prints_its_totals():
    Path("short.toml").write_text(tomli_w.dumps({"steps": 2, "nodes": PAIR, "radio": DISC}))
    lines = run_program("radio-emulator", "short.toml").stdout.splitlines()
    assert json.loads(lines[1])["counters"]["step"] == 2


@pytest.mark.sampled(every=4)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nodes": [{"id": 1, "port": 9}, {"id": 2, "port": 9}]}, "nodes.1.port: port 9 is repeat"),
        ({"nodes": [{"id": 1, "route": [[0, 0]]}]}, "nodes.0.speed: a route needs it"),
        ({"nodes": [{"id": 1, "program": "9000"}]}, 'nodes.0.program: expected "host:port"'),
        ({"events": [{"step": 1, "action": "kill", "node": 5}]}, "events.0.node: there is no"),
        ({"control": {"token": "short"}}, "control.token: it needs 8 or more"),
        ({"motion": "tracks.csv"}, "tracks.csv: node 1 has a position or route too"),
        ({"motion": "tracks.csv", "links_csv": "./tracks.csv"}, "this would overwrite"),
        ({"format": 2}, "reads format 1, not 2"),
    ],
)
def test_a_bad_file_is_refused_by_its_key(change, message):
    Path("tracks.csv").write_text("seconds,node,x,y\n0,1,0,0\n")
    Path("bad.toml").write_text(tomli_w.dumps({"nodes": PAIR, "radio": DISC} | change))
    assert message in run_program("radio-emulator", "bad.toml", status=2).stderr


def test_a_port_that_is_taken_is_named_and_the_first_emulators_capture_is_left_alone(stack):
    first = Emulator(stack, nodes=PAIR, radio=DISC, links_csv="links.csv", control={"paused": True})
    first.step()
    nodes, kept = [PAIR[0] | {"port": first.ports[1]}], Path("links.csv").read_text()
    second = {"nodes": nodes, "radio": DISC, "links_csv": "links.csv"}
    Path("second.toml").write_text(tomli_w.dumps(second))
    stderr = run_program("radio-emulator", "second.toml", status=1).stderr
    assert f"cannot open node 1's port, 127.0.0.1:{first.ports[1]}" in stderr
    assert Path("links.csv").read_text() == kept != ""
