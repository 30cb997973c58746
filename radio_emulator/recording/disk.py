"""Writing that others may be doing or watching: a directory's lock, and files replaced whole."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from agentd.basics.errors import InputError, explain


@contextmanager
def locked(path: Path, job: str) -> Iterator[None]:
    """Make a directory if need be, and keep every other job out of it meanwhile."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = os.open(path, os.O_RDONLY)
    except FileExistsError:
        raise InputError(f"{path} exists and is not a directory; name one for the {job}") from None
    except OSError as error:
        raise InputError(f"cannot make the {job} directory: {explain(error)}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another {job} is writing to {path}; name another directory"
            ) from None
        yield
    finally:
        os.close(lock)


def replace_file(path: Path, data: bytes) -> None:
    """All at once, so that a reader sees the old file or the new."""
    draft = path.with_name(f".{path.name}.draft")
    draft.write_bytes(data)
    draft.replace(path)


def to_json(value: msgspec.Struct) -> bytes:
    return msgspec.json.format(msgspec.json.encode(value)) + b"\n"
