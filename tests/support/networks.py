"""The networks that tests set up for themselves: ports, network namespaces and serial cables."""

import ctypes
import fcntl
import os
import secrets
import socket
import struct
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from skyjury.cluster.hardware import null_modem
from support.testbed import require_tool

_LIBC = ctypes.CDLL(None)
_CLONE_NEWNET = 0x40000000
_SIOCSIFFLAGS = 0x8914
_OWN_NAMESPACE = Path("/proc/thread-self/ns/net")


def free_port(kind=socket.SOCK_DGRAM):
    """Return a port below the range that the kernel hands out, so that no other test gets it."""
    while True:
        with socket.socket(type=kind) as probe, suppress(OSError):
            probe.bind(("127.0.0.1", 15_000 + secrets.randbelow(17_000)))
            return probe.getsockname()[1]


@contextmanager
def private_network():
    """Give this thread, and what it starts, a network that has only a loopback of its own."""
    with _OWN_NAMESPACE.open() as usual:
        _enter_new_namespace()
        try:
            with socket.socket() as control:
                fcntl.ioctl(control, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", 1))
            yield
        finally:
            _enter(usual)


def _enter_new_namespace():
    if _LIBC.unshare(_CLONE_NEWNET):
        pytest.skip("a network namespace takes root")


def _enter(namespace):
    assert _LIBC.setns(namespace.fileno(), _CLONE_NEWNET) == 0


class Lan:
    """Hosts in network namespaces, on one bridge. The ground station is on it, at 10.74.0.1."""

    def __init__(self, stack, hosts):
        self._stack, self._ip = stack, require_tool("ip")
        self._outside = stack.enter_context(_OWN_NAMESPACE.open())
        self._namespaces = {host: self._new_namespace() for host in ("ground", *hosts)}
        self._run("ground", "link add lan type bridge", "addr add 10.74.0.1/24 dev lan")
        for host in hosts:
            namespace = f"/proc/{os.getpid()}/fd/{self._namespaces[host].fileno()}"
            cable = f"link add to{host} type veth peer name eth0 netns {namespace}"
            self._run("ground", cable, f"link set to{host} master lan up")
            address = f"addr add {self.address(host)}/24 dev eth0"
            self._run(
                host, address, "link set eth0 up", "link set lo up", "route add default dev eth0"
            )
        self._run("ground", "link set lan up", "link set lo up")

    @staticmethod
    def address(host):
        return f"10.74.0.{10 + host}"

    @contextmanager
    def on(self, host):
        """Put this thread, and what it starts, on that host."""
        with _OWN_NAMESPACE.open() as before:
            _enter(self._namespaces[host])
            try:
                yield
            finally:
                _enter(before)

    def _new_namespace(self):
        _enter_new_namespace()
        namespace = self._stack.enter_context(_OWN_NAMESPACE.open())
        _enter(self._outside)
        return namespace

    def _run(self, host, *commands):
        with self.on(host):
            subprocess.run(
                [self._ip, "-batch", "-"], input="\n".join(commands), text=True, check=True
            )


class PluggableCable(ExitStack):
    """A serial cable whose ports keep their names when it is plugged in again, as udev's do."""

    def __init__(self, baud=57_600, bit_error_rate=0.0, name="tty"):
        super().__init__()
        self.ports = Path(f"{name} here").absolute(), Path(f"{name} there").absolute()
        self._settings = baud, bit_error_rate
        self.plug_in()

    def plug_in(self):
        ends = self.enter_context(null_modem(*self._settings))
        for port, end in zip(self.ports, ends, strict=True):
            port.symlink_to(end.device)
            self.callback(port.unlink)

    def unplug(self):
        self.close()
