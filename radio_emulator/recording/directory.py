"""The run directory: where each file goes, and the promise to overwrite only an earlier run."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import msgspec

from agentd import __version__
from agentd.basics.errors import InputError
from agentd.documents.files import to_toml
from radio_emulator.recording.disk import locked, replace_file, to_json
from radio_emulator.recording.formats import (
    FORMAT,
    MERGED_FORMAT,
    THINNED_FORMAT,
    UNDECODABLE,
    Manifest,
    MergedSummary,
    Provenance,
    Summary,
    Thinning,
)

if TYPE_CHECKING:  # or `export` would load the whole model
    from agentd.mission.spec import MissionSpec
    from radio_emulator.scenario import Scenario

_KIND = "skyjury-run"
_BLOCK_BYTES = 512
_LOG_NAME = re.compile(r"(emulator|agent-\d+)\.log")
_MISSION_ONLY = b"# The mission that was flown. It does not say who was compromised, or how.\n"

_S = TypeVar("_S", Summary, MergedSummary)


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = path / "run.json"
        self.scenario = path / "scenario.toml"
        self.trace = path / "trace.jsonl"
        self.summary = path / "summary.json"
        self.progress = path / "progress.json"
        self.latest = path / "latest.json"
        self.logs = path / "logs"
        self.air = path / "air.jsonl"
        self.pcap = path / "air.pcap"
        self.links = path / "air-links.csv"

    @contextmanager
    def claim(self, scenario: "Scenario", source: Path) -> Iterator[None]:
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
        with self._begin(Manifest(kind=_KIND, format=FORMAT, skyjury=__version__), text):
            yield

    @contextmanager
    def claim_merged(self, mission: "MissionSpec", flight: Provenance) -> Iterator[None]:
        """As `claim`, for a run that is merged from flight logs."""
        manifest = Manifest(kind=_KIND, format=MERGED_FORMAT, skyjury=__version__, flight=flight)
        with self._begin(manifest, _MISSION_ONLY + to_toml(mission).encode()):
            yield

    def check(self, cure: str = "name the directory that `run` or `sim` wrote") -> Manifest:
        """Refuse anything but a run in a format that this version knows."""
        try:
            manifest = msgspec.json.decode(self.manifest.read_bytes(), type=Manifest)
        except (OSError, *UNDECODABLE):
            manifest = None
        if manifest is None or manifest.kind != _KIND:
            raise InputError(f"{self.path} is not a run directory (no valid run.json); {cure}")
        if manifest.format > THINNED_FORMAT:
            raise InputError(
                f"{self.path} is a run in format {manifest.format}, and this Skyjury reads "
                f"formats up to {THINNED_FORMAT}; upgrade it"
            )
        for kind, number, key in (
            ("merged", MERGED_FORMAT, "flight"),
            ("thinned", THINNED_FORMAT, "thinned"),
        ):
            if (manifest.format == number) != bool(getattr(manifest, key)):
                raise InputError(
                    f"{self.manifest} is damaged: a {kind} run, and no other, has format "
                    f"{number} and a `{key}`; {cure}"
                )
        return manifest

    def mark_thinned(self, thinning: Thinning) -> None:
        manifest = Manifest(
            kind=_KIND, format=THINNED_FORMAT, skyjury=__version__, thinned=thinning
        )
        replace_file(self.manifest, to_json(manifest))

    def replaceable_bytes(self) -> int:
        """What a new run would free, by replacing an earlier one here."""
        with suppress(InputError, OSError):
            self.check()
            stats = (file.lstat() for file in self._recorded_files() if file.exists())
            return sum(_BLOCK_BYTES * stat.st_blocks for stat in stats if stat.st_nlink == 1)
        return 0

    def write_scenario(self, scenario: "Scenario") -> None:
        replace_file(self.scenario, to_toml(scenario).encode())

    def write_summary(self, summary: Summary | MergedSummary) -> None:
        """Written last and all at once, so its presence says that the run is whole."""
        replace_file(self.summary, to_json(summary))

    def read_summary(self) -> Summary | None:
        """Of a run by `run` or `sim`."""
        return self._read_summary(Summary)

    def read_any_summary(self) -> Summary | MergedSummary | None:
        merged = self.check().format == MERGED_FORMAT
        return self._read_summary(MergedSummary) if merged else self.read_summary()

    def check_whole(self, summary: Summary | MergedSummary, records: int) -> None:
        """Refuse a trace in which that many records were found, if the run wrote more."""
        thinned = self.check().thinned
        written = (thinned.records or 0) if thinned else summary.records
        if records != written:
            state = f"has {records:,} whole records" if self.trace.exists() else "is missing"
            raise InputError(f"{self.trace} {state}, but the run wrote {written:,}")

    @contextmanager
    def _begin(self, manifest: Manifest, scenario: bytes) -> Iterator[None]:
        with locked(self.path, "run"):
            if any(self.path.iterdir()):
                self._clear_earlier_run()
            self.manifest.write_bytes(to_json(manifest))
            replace_file(self.scenario, scenario)
            yield

    def _read_summary(self, kind: type[_S]) -> _S | None:
        try:
            return msgspec.json.decode(self.summary.read_bytes(), type=kind)
        except FileNotFoundError:
            return None
        except UNDECODABLE as error:
            raise InputError(f"{self.summary} is damaged: {error}") from None

    def _clear_earlier_run(self) -> None:
        """Remove what a run writes, and nothing that its user has put beside it."""
        self.check(cure="it is not empty, so name a new or empty directory")
        for file in self._recorded_files():
            file.unlink(missing_ok=True)

    def _recorded_files(self) -> list[Path]:
        logs = [log for log in self.logs.glob("*.log") if _LOG_NAME.fullmatch(log.name)]
        captures = self.air, self.pcap, self.links
        return [self.progress, self.summary, self.latest, self.trace, *captures, *logs]


def check_outside_runs(directory: Path) -> None:
    """For private keys. A run directory is made to be shared."""
    for place in directory.resolve(), *directory.resolve().parents:
        with suppress(InputError):
            RunDirectory(place).check()
            break
    else:
        return
    raise InputError(
        f"{directory} is in the run directory {place}, which someone might share; keep private "
        "keys elsewhere"
    )
