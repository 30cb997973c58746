"""Several hosts on one network of their own, each in a network namespace with its own loopback."""

import ctypes
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from support.testbed import tool

_LIBC, _NEW_NETWORK = ctypes.CDLL(None), 0x40000000
_THIS_THREADS = Path("/proc/thread-self/ns/net")


class Lan:
    """A bridge that joins several hosts. The ground station is on it, at 10.74.0.1."""

    def __init__(self, stack, hosts):
        self._stack, self._ip = stack, tool("ip")
        self._outside = stack.enter_context(_THIS_THREADS.open())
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
        with _THIS_THREADS.open() as before:
            assert _LIBC.setns(self._namespaces[host].fileno(), _NEW_NETWORK) == 0
            try:
                yield
            finally:
                assert _LIBC.setns(before.fileno(), _NEW_NETWORK) == 0

    def _new_namespace(self):
        if _LIBC.unshare(_NEW_NETWORK):
            pytest.skip("a network namespace takes root")
        namespace = self._stack.enter_context(_THIS_THREADS.open())
        assert _LIBC.setns(self._outside.fileno(), _NEW_NETWORK) == 0
        return namespace

    def _run(self, host, *commands):
        with self.on(host):
            subprocess.run(
                [self._ip, "-batch", "-"], input="\n".join(commands), text=True, check=True
            )
