"""The run directory: where each file goes, and the promise to overwrite only an earlier run."""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from agentd import __version__
from agentd.documents.files import to_toml
from agentd.errors import InputError, explain
from radio_emulator.recording.formats import FORMAT, Manifest, Summary
from radio_emulator.scenario import Scenario

_KIND = "skyjury-run"
_LOG_NAME = re.compile(r"(emulator|agent-\d+)\.log")


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = path / "run.json"
        self.scenario = path / "scenario.toml"
        self.trace = path / "trace.jsonl"
        self.summary = path / "summary.json"
        self.logs = path / "logs"

    @contextmanager
    def claim(self, scenario: Scenario, source: Path) -> Iterator[None]:
        """Make this the directory of a new run, and keep other runs out of it meanwhile."""
        text = to_toml(scenario).encode()
        if (
            self.scenario.exists()
            and self.scenario.samefile(source)
            and source.read_bytes() != text
        ):
            raise InputError(
                f"this run would rewrite its own scenario, {source}; name another directory"
            )
        with locked(self.path, "run"):
            if any(self.path.iterdir()):
                self._clear_earlier_run()
            manifest = Manifest(kind=_KIND, format=FORMAT, skyjury=__version__)
            self.manifest.write_bytes(to_json(manifest))
            replace_file(self.scenario, text)
            yield

    def check(self, cure: str = "name the directory that `run` or `sim` wrote") -> None:
        """Refuse anything but a run in a format that this version knows."""
        try:
            manifest = msgspec.json.decode(self.manifest.read_bytes(), type=Manifest)
        except (OSError, msgspec.DecodeError, UnicodeError):
            manifest = None
        if manifest is None or manifest.kind != _KIND:
            raise InputError(f"{self.path} is not a run directory (no valid run.json); {cure}")
        if manifest.format > FORMAT:
            raise InputError(
                f"{self.path} is a run in format {manifest.format}, and this Skyjury reads "
                f"format {FORMAT}; upgrade it"
            )

    def write_summary(self, summary: Summary) -> None:
        """Written last and all at once, so its presence says that the run is whole."""
        replace_file(self.summary, to_json(summary))

    def read_summary(self) -> Summary | None:
        try:
            return msgspec.json.decode(self.summary.read_bytes(), type=Summary)
        except FileNotFoundError:
            return None
        except (msgspec.DecodeError, UnicodeError) as error:
            raise InputError(f"{self.summary} is damaged: {error}") from None

    def check_whole(self, summary: Summary, records: int) -> None:
        """Refuse a trace in which that many records were found, if the run wrote more."""
        if records != summary.records:
            state = f"has {records:,} whole records" if self.trace.exists() else "is missing"
            raise InputError(f"{self.trace} {state}, but the run wrote {summary.records:,}")

    def _clear_earlier_run(self) -> None:
        """Remove what a run writes, and nothing that its user has put beside it."""
        self.check(cure="it is not empty, so name a new or empty directory")
        logs = [log for log in self.logs.glob("*.log") if _LOG_NAME.fullmatch(log.name)]
        for file in self.summary, self.trace, *logs:
            file.unlink(missing_ok=True)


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


def to_json(value: msgspec.Struct) -> bytes:
    return msgspec.json.format(msgspec.json.encode(value)) + b"\n"


def replace_file(path: Path, data: bytes) -> None:
    """All at once, so that a reader sees the old file or the new."""
    draft = path.with_name(f".{path.name}.draft")
    draft.write_bytes(data)
    draft.replace(path)
