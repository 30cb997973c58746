"""Serial ports and cables, on real pseudo-terminals."""

import asyncio
import os
import random
import subprocess
import sys
import time
from contextlib import AsyncExitStack
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from agentd.common.errors import InputError
from agentd.protocol.pacing import MessageId
from agentd.testbed.messages import End, LogLine, Resent
from agentd.testbed.serial_tunnel import Segment, SerialTunnel, StreamPacket, decode, encode
from agentd.testbed.session import ChannelLost
from agentd.transport.serial import Deframer, SerialPort, enframe
from skyjury.cluster.hardware import null_modem
from support.networks import PluggableCable
from support.programs import until

FAST = 460_800


@pytest.fixture
def terminal(stack):
    """Return a port's name, and the descriptor at which to act as its device."""
    device, port = os.openpty()
    stack.callback(os.close, device)
    stack.callback(os.close, port)
    return Path(os.ttyname(port)), device


async def open_bridge(stack, port, baud=FAST):
    accepted = asyncio.Queue()
    await stack.enter_async_context(
        SerialTunnel(port, baud, lambda *ends: accepted.put_nowait(ends)).open()
    )
    return accepted


async def open_daemon_end(stack, port, baud=FAST):
    await stack.enter_async_context((tunnel := SerialTunnel(port, baud)).open())
    return tunnel


async def expect(channel, kind=Resent):
    return await channel.receive(kind, patience_seconds=60)


async def test_a_port_is_raw_and_finds_its_frames_after_a_boot_banner(stack, terminal):
    (name, device), packets = terminal, []
    port = SerialPort(name, 57_600, max_packet_bytes=256)
    await stack.enter_async_context(port.open(packets.append))
    os.write(device, b"\xff\xfeBooting...\r\n" + enframe(b"lost")[:5] + enframe(bytes(range(256))))
    await until(lambda: packets)
    assert (packets, port.deframer.damaged) == ([bytes(range(256))], 2)


async def test_a_port_never_outruns_its_baud_rate_although_a_terminal_would_let_it(stack, terminal):
    (name, device), began = terminal, time.monotonic()
    port = SerialPort(name, 57_600, max_packet_bytes=100)
    await stack.enter_async_context(port.open(lambda packet: None))
    for _ in range(30):
        await port.until_free()
        port.write(b"x" * 93)  # With its framing, this is 100 bytes.
    assert time.monotonic() - began >= 29 * 100 * 10 / 57_600
    deframer, packets = Deframer(100), []
    while len(packets) < 30:
        packets += deframer.feed(os.read(device, 4096))
    assert packets == [b"x" * 93] * 30


@pytest.mark.parametrize("bit_error_rate", [0, 3e-4])
async def test_a_channel_loses_nothing_to_bit_errors_or_an_unplug(stack, bit_error_rate):
    cable = stack.enter_context(PluggableCable(FAST, bit_error_rate))
    accepted, tunnel = (
        await open_bridge(stack, cable.ports[0]),
        await open_daemon_end(stack, cable.ports[1]),
    )
    (daemon, _), rng = tunnel.connect(), random.Random(1)
    messages = [Resent(rng.randbytes(200)) for _ in range(20)]
    for message in messages[:10]:
        daemon.send(message)
    bridge, _ = await accepted.get()
    received = [await expect(bridge)]
    with capture_logs() as logs:
        cable.unplug()
        await until(lambda: [line["event"] for line in logs] == ["unplugged"] * 2)
        for message in messages[10:]:
            daemon.send(message)
        cable.plug_in()
    received += [await expect(bridge) for _ in messages[1:]]
    assert received == messages
    assert accepted.empty()


async def test_a_slow_line_carries_the_newest_belief_and_no_backlog(stack):
    cable, received = stack.enter_context(PluggableCable(9600)), []
    accepted = await open_bridge(stack, cable.ports[0], 9600)
    _, link = (await open_daemon_end(stack, cable.ports[1], 9600)).connect()
    (await accepted.get())[1].on_datagram = lambda data, source: received.append(
        int.from_bytes(data)
    )
    for step in range(1, 1001):  # This is six minutes of traffic.
        link.send_newest(step.to_bytes(340), None, MessageId(0, step))
        if step == 1:
            await until(lambda: received)
    await until(lambda: received[-1] == 1000)
    assert received == [1, 1000]


async def test_the_last_messages_arrive_before_the_other_end_sees_the_channel_close(stack):
    cable = stack.enter_context(PluggableCable(FAST))
    accepted, tunnel = (
        await open_bridge(stack, cable.ports[0]),
        await open_daemon_end(stack, cable.ports[1]),
    )
    daemon, _ = tunnel.connect()
    bridge, _ = await accepted.get()
    bridge.send(LogLine(random.Random(1).randbytes(1000).hex()))
    bridge.send(End())
    await bridge.close()
    assert await expect(daemon, End) == End()
    with pytest.raises(ChannelLost):
        await expect(daemon)


async def test_each_end_learns_that_the_other_has_restarted(stack):
    cable = stack.enter_context(PluggableCable(FAST))
    tunnel = await open_daemon_end(stack, cable.ports[1])
    async with AsyncExitStack() as first_bridge:
        accepted = await open_bridge(first_bridge, cable.ports[0])
        daemon, _ = tunnel.connect()
        (bridge, _) = await accepted.get()
        bridge.send(End())
        await expect(daemon, End)
        cable.unplug()  # The daemon then gets no Close.
    cable.plug_in()
    accepted = await open_bridge(stack, cable.ports[0])
    with pytest.raises(ChannelLost):
        await expect(daemon)

    tunnel.connect()
    bridge, _ = await accepted.get()
    tunnel.connect()
    with pytest.raises(ChannelLost):
        await expect(bridge)


async def test_a_bridge_that_is_shutting_down_accepts_no_new_connection(terminal):
    name, device = terminal

    def connect(number):
        os.write(device, enframe(encode(StreamPacket(False, number, Segment(0, 0, b"")))))

    async with AsyncExitStack() as stack:
        accepted = await open_bridge(stack, name, 2400)  # At this rate, closing takes a while.
        connect(1)
        await accepted.get()
        asyncio.get_running_loop().call_soon(connect, 2)
    assert accepted.empty()


async def test_a_port_that_echoes_does_not_pass_for_the_bridge(stack, terminal):
    name, device = terminal
    loop, sent, deframer = asyncio.get_running_loop(), [], Deframer(256)

    def echo():
        os.write(device, data := os.read(device, 4096))
        sent.extend(decode(packet).segment for packet in deframer.feed(data))

    channel, _ = (await open_daemon_end(stack, name)).connect()
    loop.add_reader(device, echo)
    stack.callback(loop.remove_reader, device)
    channel.send(End())
    await until(lambda: len(sent) > 3)
    assert {(segment.offset, segment.acknowledged) for segment in sent} == {(0, 0)}


async def test_a_reader_that_falls_behind_holds_up_the_other_end_and_loses_nothing(stack):
    cable = stack.enter_context(PluggableCable(FAST))
    accepted, tunnel = (
        await open_bridge(stack, cable.ports[0]),
        await open_daemon_end(stack, cable.ports[1]),
    )
    (daemon, _), messages = tunnel.connect(), [Resent(bytes([n]) * 100_000) for n in range(10)]
    for message in messages:
        daemon.send(message)
    bridge, link = await accepted.get()
    for _ in range(20):
        await link.wait_for_peer()
    assert daemon._writer.transport.get_write_buffer_size() > 0
    assert [await expect(bridge) for _ in messages] == messages


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ttyUSB9", "no such device; plug it in"),
        ("notes.txt", "not a serial port"),
        (".", "not a serial port"),
        (os.devnull, "not a serial port"),
    ],
)
async def test_what_is_no_port_gets_a_message_with_a_hint(stack, name, message):
    Path("notes.txt").touch()  # noqa: ASYNC240
    with pytest.raises(InputError, match=f"cannot open {name}: .*{message}"):
        await open_daemon_end(stack, Path(name))


async def test_a_port_in_use_gets_a_message_with_a_hint(stack, terminal):
    await open_daemon_end(stack, terminal[0])
    with pytest.raises(InputError, match="another program is using it; find which with: fuser"):
        await open_daemon_end(stack, terminal[0])


def test_a_port_that_may_not_be_opened_gets_a_message_with_a_hint():
    script = """
import os, pathlib, sys
from agentd.transport.devices import check_device
if os.geteuid() == 0:
    os.setgroups([])
    os.setgid(65534)
    os.setuid(65534)
check_device(pathlib.Path(sys.argv[1]))
"""
    with null_modem(FAST) as (end, _):
        end.device.chmod(0o060)  # Like a real port, it is for its group only.
        command = [sys.executable, "-c", script, end.device]
        stderr = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    assert f"cannot open {end.device}: permission denied; " in stderr
    assert "sudo usermod -aG" in stderr or "sudo setfacl" in stderr


def test_the_null_modem_takes_a_wires_time_and_flips_its_share_of_bits():
    with null_modem(FAST, bit_error_rate=0.01) as (here, there):
        began, received = time.monotonic(), b""
        for _ in range(10):
            os.write(here.descriptor, bytes(1000))
            received += os.read(there.descriptor, 10_000)
        while len(received) < 10_000:
            received += os.read(there.descriptor, 10_000)
        assert time.monotonic() - began >= 10_000 * 10 / FAST
    assert int.from_bytes(received).bit_count() == pytest.approx(800, abs=100)
