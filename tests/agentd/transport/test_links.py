"""The UDP and HTTP links, on real sockets."""

import asyncio
import io
import itertools
import socket
from contextlib import suppress

import aiohttp
import pytest

from agentd.common.errors import SkyjuryError
from agentd.protocol.frames import MAX_FRAME_BYTES, Frame
from agentd.testbed.messages import TransmittedFrame, wrap
from agentd.testbed.session import open_link
from agentd.transport import http
from agentd.transport.link import Address

LOOPBACK = "127.0.0.1"
TICKET = b"12345678"


@pytest.fixture(params=["udp", "http"])
def transport(request):
    return request.param


async def listening(async_stack, transport):
    link, arrivals = await open_link(transport, Address(LOOPBACK, 0)), asyncio.Queue()
    async_stack.push_async_callback(link.close)
    link.on_datagram = lambda datagram, source: arrivals.put_nowait(datagram)
    return link, Address(LOOPBACK, link.port), arrivals


async def test_a_burst_and_the_largest_datagram_arrive_whole_and_in_order(async_stack, transport):
    (sender, _, _), (_, address, arrivals) = [
        await listening(async_stack, transport) for _ in range(2)
    ]
    largest = wrap(TransmittedFrame(Frame(bytes(MAX_FRAME_BYTES))), TICKET, 1)
    datagrams = [n.to_bytes(100) for n in range(100)] + [largest]
    for datagram in datagrams:
        sender.send(datagram, address)
    assert [await arrivals.get() for _ in datagrams] == datagrams


async def test_a_peer_that_has_gone_does_not_stop_traffic_with_the_others(async_stack, transport):
    (a, to_a, at_a), (b, to_b, at_b) = [await listening(async_stack, transport) for _ in range(2)]
    with socket.socket() as gone:
        gone.bind((LOOPBACK, 0))
        for n in range(5):
            a.send(b"anyone there?", Address(*gone.getsockname()))
            a.send(bytes([n]), to_b)
            b.send(await at_b.get(), to_a)
            assert await at_a.get() == bytes([n])


async def test_a_port_in_use_is_named(async_stack, transport):
    _, address, _ = await listening(async_stack, transport)
    with pytest.raises(SkyjuryError, match=f"cannot listen on {address}"):
        await open_link(transport, address)


async def test_an_http_backlog_keeps_its_newest_datagrams_and_no_more(async_stack):
    (sender, _, _), (_, address, arrivals) = [
        await listening(async_stack, "http") for _ in range(2)
    ]
    for n in range(400):
        sender.send(n.to_bytes(2**16), address)
    kept = http.MAX_BACKLOG_BYTES // 2**16
    numbers = [int.from_bytes(await arrivals.get()) for _ in range(kept)]
    assert numbers == list(range(400 - kept, 400))


async def test_unfinished_bodies_are_cut_off_and_not_a_good_peers(async_stack):
    (sender, _, _), (_, address, arrivals) = [
        await listening(async_stack, "http") for _ in range(2)
    ]
    head = f"POST /frames HTTP/1.1\r\nHost: x\r\nContent-Type: {http.CONTENT_TYPE}\r\n"
    ends = []
    for _ in range(30):
        reader, writer = await asyncio.open_connection(*address, local_addr=("127.0.0.2", 0))
        async_stack.callback(writer.close)
        writer.write(f"{head}Content-Length: {2**20}\r\n\r\n".encode() + bytes(2**20 - 1))
        ends.append(asyncio.create_task(until_closed(reader)))
    for cut_off in itertools.islice(asyncio.as_completed(ends), 30 - 16):  # Up to 16 MB may wait.
        await cut_off
    sender.send(bytes(10**6), address)
    assert len(await arrivals.get()) == 10**6


async def until_closed(reader):
    with suppress(ConnectionError):
        assert await reader.read() == b""


@pytest.mark.parametrize(
    ("content_type", "body", "status"),
    [
        ("text/plain", b"\x91\xc4\x01x", 415),
        (http.CONTENT_TYPE, b"\x91\x01", 400),
        (http.CONTENT_TYPE, b"\xdd\xff\xff\xff\xff", 400),
        pytest.param(http.CONTENT_TYPE, bytes(http.MAX_BODY_BYTES + 1), 413, id="too long"),
    ],
)
async def test_http_refuses_what_is_not_a_list_of_frames(async_stack, content_type, body, status):
    _, address, arrivals = await listening(async_stack, "http")
    url, headers = f"http://{address}{http.PATH}", {"Content-Type": content_type}
    async with aiohttp.request("POST", url, data=io.BytesIO(body), headers=headers) as response:
        assert (response.status, arrivals.qsize()) == (status, 0)


@pytest.mark.parametrize(
    "text", ["localhost", "localhost:", ":80", "a:65536", "a:-1", "a:http", "127.0..1:80", "a b:80"]
)
def test_a_bad_address_is_refused(text):
    with pytest.raises(ValueError, match="host:port"):
        Address.parse(text)


def test_an_ipv6_address_keeps_its_brackets():
    assert Address.parse("[::1]:80") == ("::1", 80)
    assert str(Address("::1", 80)) == "[::1]:80"
