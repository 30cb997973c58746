"""A sweep on disk. `rows.jsonl` is the record, and `results.csv` is made from it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
from msgspec import Struct

from agentd import __version__
from agentd.common.errors import InputError, SkyjuryError
from agentd.common.files import irregular_kind, locked, open_regular
from agentd.common.outputs import Authorship, Outputs
from radio_emulator.run.formats import UNDECODABLE, to_json
from radio_emulator.run.trace import Tail
from skyjury.sweep.design import Design, Results, Row
from skyjury.terminal.text import to_csv, warn

FORMAT = 1

_KIND = "skyjury-sweep"


class _Header(Struct, kw_only=True):
    kind: str
    format: int
    skyjury: str


class _Manifest(_Header, kw_only=True):
    design: Design


class SweepDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = path / "sweep.json"
        self.journal = path / "rows.jsonl"
        self.results = path / "results.csv"

    def read_design(self) -> Design:
        try:
            data = self.manifest.read_bytes()
            if (stored := msgspec.json.decode(data, type=_Header).format) > FORMAT:
                raise InputError(
                    f"{self.path} is a sweep in format {stored}, and this Skyjury reads "
                    f"format {FORMAT}; upgrade it"
                )
            return msgspec.json.decode(data, type=_Manifest).design
        except UNDECODABLE as error:
            raise InputError(f"{self.manifest} is damaged: {error}") from None

    def read_rows(self) -> list[Row]:
        """Half a line, left by a crash, is no row."""
        rows, decoder = [], msgspec.json.Decoder(Row)
        for line in (tail := Tail(self.journal)).read():
            try:
                rows.append(decoder.decode(line))
            except UNDECODABLE as error:
                raise InputError(
                    f"{self.journal}: line {tail.lines} is damaged: {error}; delete that line, "
                    "and the sweep will run its row again"
                ) from None
        return rows

    @contextmanager
    def resume(self, design: Design) -> Iterator[tuple[list[Row], Callable[[Row], None]]]:
        """Start or go on, with other sweeps kept out. Gives the rows, and how to add to them."""
        with locked(self.path, "sweep"):
            self._check_continues(design)
            manifest = _Manifest(kind=_KIND, format=FORMAT, skyjury=__version__, design=design)
            rows, outputs = _in_order(design, self.read_rows()), _SweepOutputs(self)
            outputs.write(
                {
                    self.manifest: to_json(manifest),
                    self.results: _results(design, rows),
                    self.journal: msgspec.json.Encoder().encode_lines(rows),
                }
            )

            def add(row: Row) -> None:
                _append(self.journal, msgspec.json.encode(row) + b"\n")
                rows.append(row)
                _append(self.results, to_csv([list(_cells(design, row).values())]))

            try:
                yield rows, add
            finally:
                outputs.write({self.results: _results(design, _in_order(design, self.read_rows()))})

    def _check_continues(self, design: Design) -> None:
        for path in self.manifest, self.journal, self.results:
            if kind := irregular_kind(path):
                raise InputError(f"{path} is {kind}, and not a file; move it, or use another --out")
        if not self.manifest.exists():
            if any(not path.name.startswith(".") for path in self.path.iterdir()):
                raise InputError(
                    f"{self.path} is not empty and holds no sweep; name a new or empty directory"
                )
            return
        earlier = self.read_design()
        changes = {
            "another scenario, or other --set": earlier.scenario != design.scenario,
            "other --vary": earlier.axes != design.axes,
            "another choice of --random-teams": earlier.random_teams != design.random_teams,
            f"more seeds ({earlier.seeds:,})": earlier.seeds > design.seeds,
            "other code (Skyjury or numpy has changed)": earlier.code != design.code,
        }
        if changed := [change for change, differs in changes.items() if differs]:
            raise InputError(
                f"cannot resume the sweep in {self.path}: it began with {' and '.join(changed)}; "
                "use another --out, or delete it"
            )


class _SweepOutputs(Outputs):
    """A sweep needs no checksums: a file is unedited if writing what it holds gives it again."""

    def __init__(self, directory: SweepDirectory) -> None:
        super().__init__("sweep", warn, root=directory.path)
        self._directory = directory

    def authorship(self, path: Path) -> Authorship:
        sweep, data = self._directory, path.read_bytes()
        if path == sweep.manifest:
            is_unedited = data == to_json(msgspec.json.decode(data, type=_Manifest))
        elif path == sweep.journal:
            whole_lines = data[: data.rfind(b"\n") + 1]
            is_unedited = whole_lines == msgspec.json.Encoder().encode_lines(sweep.read_rows())
        else:
            design, rows = sweep.read_design(), sweep.read_rows()
            # While the sweep runs, the table follows the journal, and may lack its last row.
            is_unedited = data == _results(design, _in_order(design, rows)) or (
                _results(design, rows).startswith(data)
                and data.startswith(_results(design, rows[:-1]))
            )
        return Authorship(self.command, is_unedited)


def _in_order(design: Design, rows: list[Row]) -> list[Row]:
    """Sort the rows as the trials are, so that the table is the same however they were run."""
    place = {setting: n for n, setting in enumerate(design.settings)}
    return sorted(rows, key=lambda row: (row.seed, place[row.setting]))


def _results(design: Design, rows: list[Row]) -> bytes:
    header = list(dict.fromkeys(["seed", *design.keys, *Results.__struct_fields__]))
    return to_csv([header, *(list(_cells(design, row).values()) for row in rows)])


def _cells(design: Design, row: Row) -> dict[str, object]:
    """A varied key that is also a result, such as `steps`, has one column."""
    varied = dict(zip(design.keys, row.setting, strict=True))
    return {"seed": row.seed} | varied | msgspec.structs.asdict(row.results)


def _append(path: Path, data: bytes) -> None:
    try:
        with open_regular(path, "ab") as file:
            file.write(data)
    except OSError as error:
        raise SkyjuryError(f"cannot write {path}: {error.strerror}") from None
