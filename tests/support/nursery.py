"""A process that imports Skyjury once, and then forks a copy of itself for each program asked for.

`support.warm` starts it. Each copy takes on its caller's arguments, directory, environment and
descriptors, runs the program's own `__main__`, and ends as any interpreter does.
"""

import atexit
import fcntl
import gc
import importlib
import os
import pickle
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from support.disks import arm_fault
from support.warm import PACKAGES, Warm

MOST_DESCRIPTORS = 250


def import_everything():
    importlib.import_module("agentd.common.resources").limit_threads()
    for package in map(importlib.import_module, PACKAGES.values()):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)
    gc.freeze()  # or each copy's first collection would touch, and so copy, every page


def serve(listener):
    """Returns only in a copy, with its order. The nursery itself ends with its standard input."""
    callers, (deaths, bell) = {}, socket.socketpair()
    bell.setblocking(False)
    signal.set_wakeup_fd(bell.fileno())
    signal.signal(signal.SIGCHLD, lambda *_: None)
    while sys.stdin not in (ready := select.select([sys.stdin, listener, deaths], [], [])[0]):
        if deaths in ready:
            deaths.recv(4096)
            report_deaths(callers)
        if listener not in ready:
            continue
        caller, _ = listener.accept()
        size, descriptors, *_ = socket.recv_fds(caller, 4, MOST_DESCRIPTORS)
        if not (order := caller.recv(int.from_bytes(size), socket.MSG_WAITALL)):
            continue  # it was killed as it asked
        if not (pid := os.fork()):
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for each in listener, deaths, bell, *callers.values():
                each.close()
            return caller, pickle.loads(order), descriptors
        callers[pid] = caller
        for descriptor in descriptors:
            os.close(descriptor)
    sys.exit()


def report_deaths(callers):
    for pid in list(callers):
        dead, status = os.waitpid(pid, os.WNOHANG)
        if dead:
            with callers.pop(pid) as caller:
                tell(caller, os.waitstatus_to_exitcode(status))


def tell(caller, number):
    try:
        caller.sendall(number.to_bytes(4, signed=True))
    except ConnectionError:  # nobody is left to care
        caller.close()


def become(caller, order, descriptors):
    if order["own_group"]:
        os.setpgid(0, 0)
    with caller:
        tell(caller, os.getpid())
    renumber(dict(zip(order["numbers"], descriptors, strict=True)))
    os.chdir(order["directory"])
    os.environ.clear()
    os.environ.update(order["environment"])
    # Whether a stream is a terminal, or can seek, is settled when it is opened.
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    sys.stdout = open(1, "w", errors=sys.stdout.errors, closefd=False)  # noqa: SIM115
    sys.stderr = open(2, "w", 1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    sys.argv[1:] = order["arguments"]


def renumber(descriptors):
    """Give each the number that it has in the caller, by way of numbers that none is to have."""
    free = max(descriptors) + 1
    aside = {n: fcntl.fcntl(old, fcntl.F_DUPFD, free) for n, old in descriptors.items()}
    for old in descriptors.values():
        os.close(old)
    for number, descriptor in aside.items():
        os.dup2(descriptor, number)
        os.close(descriptor)


def run(module):
    """The interpreter ends as usual, up to the slow part: taking all those modules apart."""
    status, standard_streams = 1, (sys.stdout, sys.stderr)

    @atexit.register  # before any handler of the program's, and so run after them
    def leave():
        for stream in sys.stdout, sys.stderr, *standard_streams:
            with suppress(OSError, ValueError):
                stream.flush()
        os._exit(status)

    try:
        runpy.run_module(module, run_name="__main__", alter_sys=True)
        status = 0
    except SystemExit as end:
        status = (end.code or 0) if isinstance(end.code, int | None) else 1
        raise


if __name__ == "__main__":
    sys.path.remove(str(Path.cwd()))  # a program is not to find the tests' modules
    import_everything()
    caller, order, descriptors = serve(socket.socket(fileno=int(sys.argv[1])))
    become(caller, order, descriptors)
    subprocess.Popen = Warm  # for the team that `skyjury run` starts
    arm_fault()
    run(order["module"])
