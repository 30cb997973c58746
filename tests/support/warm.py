"""Starting our programs without paying for their imports, which cost more than most tests do.

A warm program is a real process, with its own pid, signals, sockets and exit status, but it is
forked from `support.nursery`. Where the start itself, a program's memory or its parent is the
subject, mark the test `cold`. COLD_START=1 makes every start cold.
"""

import os
import pickle
import select
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

PACKAGES = {"agentd": "agentd", "radio-emulator": "radio_emulator", "skyjury": "skyjury"}
COLD = "COLD_START"

_ADDRESS = "TEST_NURSERY"
_READ_AT_START = "PYTHON", "LANG", "LC_"
_Popen = subprocess.Popen


def _start_up_settings():
    return {name: value for name, value in os.environ.items() if name.startswith(_READ_AT_START)}


_USUAL_SETTINGS = _start_up_settings()


@contextmanager
def nursery():
    """Orders wait in the socket's backlog until it is ready."""
    with tempfile.TemporaryDirectory() as directory, socket.socket(socket.AF_UNIX) as listener:
        os.environ[_ADDRESS] = f"{directory}/nursery"
        listener.bind(os.environ[_ADDRESS])
        listener.listen(128)
        command = [sys.executable, "-m", "support.nursery", str(listener.fileno())]
        tests, pipe = Path(__file__).parents[1], subprocess.PIPE
        with _Popen(command, stdin=pipe, cwd=tests, pass_fds=[listener.fileno()]):
            listener.close()  # so that an order fails if the nursery has
            yield
    del os.environ[_ADDRESS]


def _program_in(command):
    """The module to run and its arguments, if it is one of ours."""
    match list(map(str, command)):
        case [program, *arguments] if Path(program).name in PACKAGES:
            return PACKAGES[Path(program).name], arguments
        case [sys.executable, "-P", "-m", module, *arguments] if module in PACKAGES.values():
            return module, arguments
    return None


class Warm(_Popen):
    """`Popen`, but it takes from the nursery any program that would not know the difference."""

    def __init__(self, command, **options):
        is_usual = "env" not in options and _start_up_settings() == _USUAL_SETTINGS
        is_offered = _ADDRESS in os.environ and not os.environ.get(COLD)  # a benchmark has none
        self._program = is_usual and is_offered and _program_in(command)
        self._options = options
        super().__init__(command, **options)

    def _execute_child(self, *arguments):
        """`Popen` has no public way to make the pipes and leave the fork to another."""
        if not self._program:
            super()._execute_child(*arguments)
            return
        stdin, _, _, stdout, _, stderr = pipes = arguments[10:16]
        descriptors = {n: n if end < 0 else end for n, end in enumerate([stdin, stdout, stderr])}
        descriptors |= {n: n for n in self._options.get("pass_fds", ())}
        self._order(descriptors)
        self._close_pipe_fds(*pipes)
        self.pid = self._next_number()

    def _order(self, descriptors):
        module, arguments = self._program
        order = {
            "module": module,
            "arguments": arguments,
            "directory": Path(self._options.get("cwd") or ".").absolute(),
            "environment": dict(os.environ),
            "numbers": list(descriptors),
            "own_group": self._options.get("process_group") == 0,
        }
        self._nursery, data = socket.socket(socket.AF_UNIX), pickle.dumps(order)
        self._nursery.connect(os.environ[_ADDRESS])
        socket.send_fds(self._nursery, [len(data).to_bytes(4)], list(descriptors.values()))
        self._nursery.sendall(data)

    def _next_number(self):
        """First its pid, and then its exit status."""
        number = self._nursery.recv(4, socket.MSG_WAITALL)
        assert number, "the nursery has died"
        return int.from_bytes(number, signed=True)

    def poll(self):
        return self._status_within(0) if self._program else super().poll()

    def wait(self, timeout=None):
        if not self._program:
            return super().wait(timeout)
        if self._status_within(timeout and max(0, timeout)) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def _status_within(self, seconds):
        if self.returncode is None and select.select([self._nursery], [], [], seconds)[0]:
            with self._nursery:
                self.returncode = self._next_number()
        return self.returncode
