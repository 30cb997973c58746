"""Disks that really fill."""

import ctypes
import os
import resource
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import pytest

from support.warm import COLD

_NEW_MOUNT_NAMESPACE, _ALL_PRIVATE = 0x20000, 0x4000 | 0x40000


@contextmanager
def small_disk(directory, size_bytes):
    """Mount a tmpfs that only this thread, and the programs that it starts meanwhile, can see."""
    libc, here = ctypes.CDLL(None), Path.cwd()
    Path(directory).mkdir()
    with Path("/proc/thread-self/ns/mnt").open() as usual:
        if libc.unshare(_NEW_MOUNT_NAMESPACE):
            pytest.skip("a disk is filled only in a mount namespace, which takes root")
        try:
            assert libc.mount(None, b"/", None, _ALL_PRIVATE, None) == 0
            options = f"size={size_bytes}".encode()
            assert libc.mount(b"tmpfs", os.fsencode(directory), b"tmpfs", 0, options) == 0
            with patch.dict(os.environ, {COLD: "1"}):  # the nursery is outside it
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
