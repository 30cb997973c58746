"""`sortie` judges a wait, and whether a sortie is in flight, by the clock that the steps follow."""

import socket
import threading
import time
from pathlib import Path

import pytest

from agentd.common.errors import InputError
from agentd.daemon.config import load_config
from agentd.protocol.frames import format_start
from skyjury.field.sortie import set_start
from support.field import Fleet
from support.mavlink import frame, heartbeat
from support.networks import free_port
from support.programs import skyjury, wait_until

DAY = 86_400


def start_of(config="0.toml"):
    return load_config(Path(config)).start_ns / 1e9


def at(seconds):
    return format_start(round(seconds) * 10**9)


class Vehicle:
    """A real daemon, with an autopilot whose time is a day behind the system's."""

    def __init__(self, stack, steps=100_000):
        self.fleet = Fleet(stack, f"steps={steps}", "world.origin=[47, 8]", "world.cell_metres=10")
        self.gives_the_time = True
        port = free_port()
        stop = threading.Event()
        with Path("0.toml").open("a") as config:
            config.write(f'[autopilot]\nsource = "udp:127.0.0.1:{port}"\n')

        def send_time():
            with socket.socket(type=socket.SOCK_DGRAM) as link:
                while not stop.wait(0.05):
                    micros = round(self.now() * 1e6) if self.gives_the_time else 0
                    link.sendto(heartbeat() + frame("system_time", micros, 0), ("127.0.0.1", port))

        thread = threading.Thread(target=send_time)
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)

    def now(self):
        return time.time() - DAY

    def status(self):
        return self.fleet.get(0, "/status")

    def boot(self):
        self.fleet.start([0])
        wait_until(lambda: not self.gives_the_time or abs(self.status()["time"] - self.now()) < 5)

    def fly(self):
        self.boot()
        skyjury("sortie", at(self.now() - 2), "0.toml")
        wait_until(lambda: self.status()["step"] > 0 and Path("state/agent-0.state").exists())

    def kill(self):
        self.fleet.daemons[0].kill()
        self.fleet.daemons[0].wait()


def test_a_wait_counts_from_the_autopilots_time(stack):
    vehicle = Vehicle(stack)
    assert "could mean any time" in skyjury("sortie", "+90s", "0.toml", status=2).stderr
    vehicle.boot()
    before = vehicle.now()
    result = skyjury("sortie", "+90s", "0.toml")
    assert before + 85 < start_of() < vehicle.now() + 95
    assert result.stderr == ""  # By the system's clock it would be in the past.


def test_a_sortie_is_in_flight_by_the_autopilots_time_and_not_by_the_systems(stack):
    vehicle = Vehicle(stack)
    vehicle.boot()
    skyjury("sortie", at(time.time() - 5), "0.toml")
    wait_until(lambda: vehicle.status()["start"])
    skyjury("sortie", at(vehicle.now() - 5), "0.toml")  # The last start was still a day away.
    vehicle.fleet.until("flying")
    before = start_of()
    for start in ("+1h", at(time.time())):
        assert "in flight for another" in skyjury("sortie", start, "0.toml", status=2).stderr
    assert start_of() == before


def test_with_no_daemon_that_has_the_time_the_saved_state_tells(stack, monkeypatch):
    vehicle, later = Vehicle(stack), at(time.time() + DAY)
    vehicle.fly()
    vehicle.kill()
    assert "may still be in flight" in skyjury("sortie", later, "0.toml", status=2).stderr
    vehicle.gives_the_time = False
    vehicle.boot()
    assert "may still be in flight" in skyjury("sortie", later, "0.toml", status=2).stderr
    vehicle.kill()

    monkeypatch.setattr(
        "skyjury.field.sortie.SYSTEMD_STATE", Path("state").rename("var-lib").resolve()
    )
    with pytest.raises(InputError, match="may still be in flight"):
        set_start(later, [Path("0.toml")])
    set_start(later, [Path("0.toml")], abandon=True)
    set_start(at(time.time()), [Path("0.toml")])  # The saved state is now of another sortie.


def test_a_sortie_that_was_flown_to_its_end_is_not_in_flight(stack):
    vehicle = Vehicle(stack, steps=20)
    vehicle.boot()
    skyjury("sortie", "+1s", "0.toml")
    vehicle.fleet.until("finished")
    vehicle.kill()
    later = at(time.time() + DAY)
    skyjury("sortie", later, "0.toml")
    assert at(start_of()) == later


def test_on_the_systems_clock_a_sortie_is_in_flight_while_its_daemon_is_down(stack):
    Fleet(stack, "steps=100000").schedule(-5, [])
    assert "in flight for another" in skyjury("sortie", "+1h", "0.toml", status=2).stderr


def test_text_that_looks_like_a_start_is_left_alone(stack):
    Fleet(stack)
    odd = 'state = """\nstart = 1\n"""\n'
    Path("0.toml").write_text(odd + Path("0.toml").read_text())
    set_start("2030-06-01T09:30:00Z", [Path("0.toml")])
    assert (start_of(), odd in Path("0.toml").read_text()) == (1_906_536_600, True)
