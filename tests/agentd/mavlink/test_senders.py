"""Two vehicles on one system id, and the innocent things that look like them."""

import socket
from pathlib import Path

import pytest

from agentd.common.errors import InputError
from agentd.common.geometry import LocalFrame
from agentd.mavlink.autopilot import create_autopilots, follow_autopilots
from agentd.mavlink.recordings import read_track
from agentd.mavlink.source import AutopilotSource
from agentd.mavlink.telemetry import Telemetry
from support.mavlink import heartbeat, parsed, position, tlog
from support.mission_files import HOME, place
from support.networks import free_port
from support.programs import until

FIRST, SECOND = ("10.0.0.1", 14550), ("10.0.0.2", 14550)

on_one_address_or_two_addresses = pytest.mark.parametrize("address", [FIRST, SECOND])


def stream(start, end, *, north=0, booted=-100, delay=0.0, address=FIRST):
    """Return four positions a second of a vehicle that flies east, as (time, frame, address)."""
    times = (n / 4 for n in range(4 * start, 4 * end))
    return [
        (at + delay, position(*place(8 * at, north), boot_seconds=at - booted), address)
        for at in times
    ]


def listen(*streams):
    """Return the telemetry after it has heard these streams, and the positions that it took."""
    telemetry = Telemetry(None)
    telemetry.receive(*parsed(heartbeat()), 0, FIRST)
    heard = sorted((each for stream in streams for each in stream), key=lambda each: each[0])
    samples = [telemetry.receive(*parsed(data), now, address) for now, data, address in heard]
    return telemetry, [sample for sample in samples if sample]


def norths(samples):
    return {round(LocalFrame(HOME).position(sample.place).y) for sample in samples}


@on_one_address_or_two_addresses
@pytest.mark.parametrize(("north", "booted"), [(4, -300), (4, -95), (500, -104), (60, 19)])
def test_a_second_vehicle_is_never_followed_even_after_the_first_falls_silent(
    address, north, booted
):
    other = stream(20, 120, north=north, booted=booted, delay=0.1, address=address)
    telemetry, samples = listen(stream(0, 40), other)
    assert (norths(samples), len(samples)) == ({0}, 160)
    assert "two vehicles have the system id 1" in telemetry.no_fix_reason(120)
    assert telemetry.addresses == {FIRST}


def test_two_vehicles_that_only_their_places_tell_apart_give_no_position():
    telemetry, samples = listen(stream(0, 40), stream(20, 40, north=80, delay=0.1))
    assert norths(samples) == {0}
    assert samples[-1].seconds < 22
    assert "80 m apart" in telemetry.no_fix_reason(40)


@on_one_address_or_two_addresses
def test_another_vehicle_does_not_replace_one_that_has_fallen_silent(address):
    telemetry, samples = listen(
        stream(0, 20), stream(30, 60, north=40, booted=-900, address=address)
    )
    assert norths(samples) == {0}
    assert "no longer those of the same vehicle" in telemetry.no_fix_reason(60)


@pytest.mark.parametrize(
    "streams",
    [
        [stream(0, 20), stream(30, 60, booted=22)],
        [stream(0, 20), stream(30, 60, booted=22, address=SECOND)],
        [stream(0, 20), stream(20, 60, address=SECOND)],
        [stream(0, 30), stream(0, 60, delay=0.1, address=SECOND)],
        [stream(0, 30)[::3], stream(0, 60, delay=4.1, address=SECOND)[1::2]],
        [stream(0, 60, delay=2.6), stream(10, 60)],
        [stream(0, 60), stream(0, 60, delay=0.01)],
        [stream(0, 20), stream(20, 60, north=900)],
        [stream(0, 20), stream(20, 24, north=90), stream(24, 60)],
    ],
    ids=[
        "reboot",
        "reboot on a new port",
        "new port",
        "second link",
        "slow second link",
        "two links on one address",
        "duplicates",
        "spoofed jump",
        "glitch",
    ],
)
def test_one_vehicle_raises_no_alarm_and_is_followed_to_the_end(streams):
    telemetry, samples = listen(*streams)
    assert telemetry.conflict is None
    assert len([sample for sample in samples if sample.seconds > 40]) >= 40


@pytest.mark.parametrize(("north", "booted"), [(4, -300), (80, -100)])
def test_a_log_of_two_vehicles_on_one_system_id_is_refused(north, booted):
    both = sorted(stream(0, 40) + stream(20, 40, north=north, booted=booted, delay=0.1))
    Path("two.tlog").write_bytes(tlog([(0, heartbeat()), *(each[:2] for each in both)]))
    with pytest.raises(InputError, match=r"two\.tlog: two vehicles have the system id 1"):
        read_track(AutopilotSource.parse("two.tlog"), LocalFrame(HOME))


async def test_two_vehicles_that_are_there_from_the_start_stop_the_program():
    port = free_port()
    [autopilot] = create_autopilots(
        [AutopilotSource.parse(f"udpin:{port}")], 194, 1, LocalFrame(HOME)
    )
    with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=socket.SOCK_DGRAM) as two:

        def send_both():
            for north, vehicle in (0, one), (5, two):
                vehicle.sendto(heartbeat() + position(*place(0, north)), ("127.0.0.1", port))

        async def follow():
            async with follow_autopilots([autopilot]):
                await until(send_both)

        for vehicle in one, two:
            vehicle.bind(("127.0.0.1", 0))
        with pytest.raises(
            InputError, match=r"system id 1 .* at 127\.0\.0\.1:\d+ and 127\.0\.0\.1"
        ):
            await follow()
