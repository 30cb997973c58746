"""Both ends of a testbed session, on real sockets, and the bytes that they exchange."""

import asyncio

import msgpack
import pytest

from agentd.agent.report import StepInput
from agentd.protocol.frames import Frame
from agentd.testbed.messages import (
    LogLine,
    PacketCounts,
    ReceivedFrame,
    Resent,
    Sent,
    StepReport,
    TransmittedFrame,
    encode,
    wrap,
)
from agentd.testbed.session import Channel, ChannelClosed, TestbedSession, open_link
from agentd.transport.link import Address
from support.team import Team

LOOPBACK = "127.0.0.1"
TICKET = b"12345678"


async def udp_link(stack):
    link = await open_link("udp", Address(LOOPBACK, 0))
    stack.push_async_callback(link.close)
    return link, Address(LOOPBACK, link.port)


async def session_ends(async_stack, **receivers_options):
    accepted = asyncio.Queue()
    server = await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), LOOPBACK, 0)
    async_stack.callback(server.close)
    ends = await asyncio.open_connection(*server.sockets[0].getsockname()), await accepted.get()
    channels = [Channel(*end) for end in ends]
    for channel in channels:
        async_stack.push_async_callback(channel.close)
    (a, to_a), (b, to_b) = [await udp_link(async_stack) for _ in range(2)]
    return (
        TestbedSession(TransmittedFrame, channels[0], a, to_b.port, TICKET, 60),
        TestbedSession(
            TransmittedFrame, channels[1], b, to_a.port, TICKET, 60, **receivers_options
        ),
        to_b,
    )


async def test_lockstep_resends_what_overflows_the_hosts_buffer(async_stack):
    sender, receiver, _ = await session_ends(async_stack)
    for step in 1, 2:
        frames = [
            TransmittedFrame(Frame(n.to_bytes(60_000), listener=n), step, n) for n in range(400)
        ]
        _, received = await asyncio.gather(
            sender.send_batch(step, frames), receiver.receive_batch()
        )
        assert received == frames
    assert 0 < sender.resent < 800
    assert receiver.counts.received == sender.counts.sent == 800


async def test_a_datagram_without_the_ticket_is_ignored(async_stack):
    refused = asyncio.Event()
    _, receiver, address = await session_ends(async_stack, on_bad_ticket=refused.set)
    stranger, _ = await udp_link(async_stack)
    stranger.send(wrap(TransmittedFrame(Frame(b"x")), b"87654321", 1), address)
    await refused.wait()
    assert receiver.counts.received == 0


@pytest.mark.parametrize(
    ("messages", "complaint"),
    [
        ([Sent(10**12)], "claimed 1,000,000,000,000 datagrams"),
        ([Sent(1), Resent(b"x")], "resent something other than datagram 1"),
        ([Resent(b"x")], "sent Resent out of turn"),
    ],
)
async def test_an_end_that_breaks_the_protocol_closes_the_channel(async_stack, messages, complaint):
    sender, receiver, _ = await session_ends(async_stack)
    for message in messages:
        sender.channel.send(message)
    with pytest.raises(ChannelClosed, match=complaint):
        await receiver.receive_batch()


async def test_a_channel_gives_up_on_an_end_that_reads_too_slowly(async_stack, monkeypatch):
    monkeypatch.setattr("agentd.testbed.session.MAX_BACKLOG_BYTES", 2**20)
    sender, _, _ = await session_ends(async_stack)
    for _ in range(50):
        sender.channel.send(Resent(bytes(2**20)))
    with pytest.raises(ChannelClosed, match="too far behind"):
        await sender.receive(Sent)


@pytest.mark.parametrize("kind", [TransmittedFrame, ReceivedFrame])
def test_version_two_of_the_datagram_stays_as_it_is(kind):
    datagram = wrap(kind(Frame(b"f", listener=2), 3, 4), TICKET, 5)
    assert datagram == TICKET + bytes.fromhex("0000000000000005 00000003 00000004 00000002 66")


def test_version_two_keeps_the_tags_that_differ_from_their_classes_names():
    report = StepReport(Team().node().launch(), False, PacketCounts(), 0)
    messages = [StepInput(1, None, None), report, LogLine("{}")]
    tags = [msgpack.unpackb(encode(message), strict_map_key=False)[0] for message in messages]
    assert tags == ["Sensing", "Done", "Logged"]
