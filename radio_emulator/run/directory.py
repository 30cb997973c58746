"""The logs of processes whose standard error is elsewhere: in a container, or on other hardware."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import msgspec

from agentd import __version__
from agentd.common.console import printable
from agentd.common.documents import MAX_RUN_SCENARIO_BYTES, check_readable, to_toml
from agentd.common.errors import InputError
from agentd.common.files import open_regular, real_path, set_aside, write_file
from agentd.common.outputs import ChecksumList, Warn, check_no_link
from radio_emulator.run.claim import Claimant, claimed
from radio_emulator.run.formats import (
    FORMAT,
    MERGED_FORMAT,
    THINNED_FORMAT,
    UNDECODABLE,
    Manifest,
    MergedSummary,
    Provenance,
    Summary,
    Thinning,
    to_json,
)

# MERGED:
# The run directory: where each file goes, and how those that describe the run are read.

if TYPE_CHECKING:  # or `export` would load the whole model
    from agentd.mission.spec import MissionSpec
    from radio_emulator.scenario import Scenario

_KIND = "skyjury-run"
_MAX_OPENING_BYTES = MAX_RUN_SCENARIO_BYTES - 32 * 2**20  # the rest is for events sent live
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
        self.checksums = path / ".skyjury-run.json"

    def claim(
        self, scenario: "Scenario", source: Path, claimant: Claimant
    ) -> AbstractContextManager[None]:
        """Make this the directory of a new run, and keep other runs out of it meanwhile."""
        text = to_toml(scenario.to_document()).encode()
        check_readable(self.scenario, text, _MAX_OPENING_BYTES)
        if (
            self.scenario.exists()
            and self.scenario.samefile(source)
            and source.read_bytes() != text
        ):
            raise InputError(
                f"this run would rewrite its own scenario, {source}; name another directory"
            )
        manifest = Manifest(kind=_KIND, format=FORMAT, skyjury=__version__)
        return claimed(self, claimant, to_json(manifest), text)

    def claim_merged(
        self, mission: "MissionSpec", provenance: Provenance, claimant: Claimant
    ) -> AbstractContextManager[None]:
        """As `claim`, for a run that is merged from flight logs."""
        manifest = Manifest(
            kind=_KIND, format=MERGED_FORMAT, skyjury=__version__, provenance=provenance
        )
        text = _MISSION_ONLY + to_toml(mission).encode()
        check_readable(self.scenario, text, MAX_RUN_SCENARIO_BYTES)
        return claimed(self, claimant, to_json(manifest), text)

    def check(self, cure: str = "name the directory that `run` or `sim` wrote") -> Manifest:
        """Refuse anything but a run in a format that this version knows."""
        try:
            data = self.manifest.read_bytes() if self.manifest.is_file() else b""
            manifest = msgspec.json.decode(data, type=Manifest)
        except (OSError, *UNDECODABLE):
            manifest = None
        if manifest is None or manifest.kind != _KIND:
            raise InputError(f"{self.path} is not a run directory (no valid run.json); {cure}")
        if manifest.format > THINNED_FORMAT:
            raise InputError(
                f"{self.path} is a run in format {manifest.format}, and this Skyjury reads "
                f"formats up to {THINNED_FORMAT}; upgrade it"
            )
        for kind, is_of_kind, number, key in (
            ("merged", manifest.is_merged, MERGED_FORMAT, "flight"),
            ("thinned", manifest.is_thinned, THINNED_FORMAT, "thinned"),
        ):
            if (manifest.format == number) != is_of_kind:
                raise InputError(
                    f"{self.manifest} is damaged: a {kind} run, and no other, has format "
                    f"{number} and a `{key}`; {cure}"
                )
        return manifest

    def mark_thinned(self, thinning: Thinning) -> None:
        manifest = Manifest(
            kind=_KIND, format=THINNED_FORMAT, skyjury=__version__, thinned=thinning
        )
        write_file(self.manifest, to_json(manifest))

    def write_scenario(self, scenario: "Scenario", warn: Warn) -> None:
        """Replace the scenario that the run began with. If that has been edited, it is kept."""
        record = ChecksumList.read(self.checksums)
        text = to_toml(scenario.to_document()).encode()
        if not (record and record.matches(self.path, self.scenario)):
            with suppress(FileNotFoundError):
                warn(f"moved {self.scenario} to {set_aside(self.scenario)}, as it has been edited")
        write_file(self.scenario, text)

    def write_summary(self, summary: Summary | MergedSummary) -> None:
        """Written last and all at once, so its presence says that the run is whole."""
        write_file(self.summary, to_json(summary))

    def read_summary(self) -> Summary | None:
        """Of a run by `run` or `sim`."""
        return self._read_summary(Summary)

    def read_any_summary(self) -> Summary | MergedSummary | None:
        return self._read_summary(MergedSummary) if self.check().is_merged else self.read_summary()

    def check_whole(self, summary: Summary | MergedSummary, records: int) -> None:
        """Refuse a trace in which that many records were found, if the run wrote more."""
        thinned = self.check().thinned
        written = (thinned.records or 0) if thinned else summary.records
        if records != written:
            state = f"has {records:,} whole records" if self.trace.exists() else "is missing"
            raise InputError(f"{self.trace} {state}, but the run wrote {written:,}")

    def _read_summary(self, kind: type[_S]) -> _S | None:
        try:
            return msgspec.json.decode(self.summary.read_bytes(), type=kind)
        except FileNotFoundError:
            return None
        except UNDECODABLE as error:
            raise InputError(f"{self.summary} is damaged: {error}") from None


def check_outside_runs(directory: Path) -> None:
    """For private keys. A run directory is made to be shared."""
    for place in real_path(directory), *real_path(directory).parents:
        with suppress(InputError):
            RunDirectory(place).check()
            break
    else:
        return
    raise InputError(
        f"{directory} is in the run directory {place}, which someone might share; keep private "
        "keys elsewhere"
    )


# MERGED:
# The logs of processes whose standard error is elsewhere: in a container, or on other hardware.

_MAX_LOG_BYTES = 64 * 2**20  # a daemon must not be able to fill the disk

Write = Callable[[str], None]


def log_writer(run: RunDirectory, name: str, *, append: bool = False) -> Write | None:
    """What adds a line to that log, or None if `skyjury run` is writing it already."""
    path = run.logs / f"{name}.log"
    check_no_link(run.path, run.logs)
    run.logs.mkdir(exist_ok=True)
    if path.exists() and not append:
        return None
    with open_regular(path, "ab") as file:
        room = _MAX_LOG_BYTES - file.tell()

    def write(line: str) -> None:
        nonlocal room
        data = printable(line).encode() + b"\n"  # A daemon wrote it, and a person will `cat` it.
        if (room := room - len(data)) >= 0:
            # A full disk shows in the trace.
            with suppress(OSError), open_regular(path, "ab") as file:
                file.write(data)

    return write


class AgentLogs:
    """An agent has one log, however often its daemon rejoins."""

    def __init__(self, run: RunDirectory, *, append: bool) -> None:
        self._run, self._append = run, append
        self._writers: dict[int, Write | None] = {}

    def writer(self, agent: int) -> Write | None:
        if agent not in self._writers:
            self._writers[agent] = log_writer(self._run, f"agent-{agent}", append=self._append)
        return self._writers[agent]
