"""Disks that really fill, and programs that are killed as they write.

As a script, `disks.py FAULT PROGRAM ARGUMENT...` runs a Python program under a fault.
"""

import ctypes
import os
import resource
import runpy
import signal
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import SkipTest

_CHANGES = "os.rename", "os.link", "os.remove", "os.mkdir", "os.rmdir", "os.chown", "os.truncate"
_NEW_MOUNT_NAMESPACE, _ALL_PRIVATE = 0x20000, 0x4000 | 0x40000


@contextmanager
def small_disk(directory, size_bytes):
    """Mount a tmpfs that only this thread, and the programs that it starts meanwhile, can see."""
    libc, here = ctypes.CDLL(None), Path.cwd()
    Path(directory).mkdir()
    with Path("/proc/thread-self/ns/mnt").open() as usual:
        if libc.unshare(_NEW_MOUNT_NAMESPACE):
            raise SkipTest("a disk is filled only in a mount namespace, which takes root")
        try:
            assert libc.mount(None, b"/", None, _ALL_PRIVATE, None) == 0
            options = f"size={size_bytes}".encode()
            assert libc.mount(b"tmpfs", os.fsencode(directory), b"tmpfs", 0, options) == 0
            yield
        finally:
            assert libc.setns(usual.fileno(), _NEW_MOUNT_NAMESPACE) == 0
            os.chdir(here)


def fill(directory, leaving_bytes=0):
    """Fill a small disk with one file, and return that file."""
    ballast = Path(directory, "ballast")
    with ballast.open("wb", buffering=0) as file:
        with suppress(OSError):
            while True:
                file.write(bytes(4096))
        file.truncate(max(0, file.tell() - leaving_bytes))
    return ballast


@contextmanager
def file_size_limit(size_bytes):
    """Make every write of this process fail beyond that size."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def arm_fault(fault):
    """Give this process a fault, for the rest of its life.

    "kill N" kills it just before its Nth change to a name in its directory. "starve N" makes its
    writes fail beyond N bytes of a file, and "tear N" kills it there, in the middle of a write.
    """
    kind, _, number = fault.partition(" ")
    if kind == "kill":
        _kill_at_change(int(number))
    else:
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL if kind == "tear" else signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(number), int(number)))


def _kill_at_change(changes_left):
    here = Path.cwd()

    def on_event(event, arguments):
        nonlocal changes_left
        is_change = event in _CHANGES or (event == "open" and arguments[2] & os.O_CREAT)
        if is_change and not isinstance(arguments[0], int):
            path = here / os.fsdecode(arguments[0])
            # Making a directory that is there, or removing a name that is not, changes nothing.
            is_idle = event != "open" and os.path.lexists(path) == (event == "os.mkdir")
            if path.is_relative_to(here) and not is_idle and not (changes_left := changes_left - 1):
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(on_event)


if __name__ == "__main__":
    arm_fault(sys.argv[1])
    del sys.argv[:2]
    runpy.run_path(sys.argv[0], run_name="__main__")
