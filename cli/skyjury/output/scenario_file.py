"""Writing a scenario to `--out`, over no file but one that a command of ours wrote."""

from collections.abc import Iterable
from pathlib import Path

from agentd.basics.errors import InputError, explain
from agentd.documents.files import to_toml
from radio_emulator.recording.disk import replace_file
from radio_emulator.scenario import Scenario

_MARK = "# Written by `skyjury "


def check_writable(out: Path, force: bool) -> None:
    if out.exists() and not out.is_file():
        raise InputError(f"--out {out} is not a file; name one, as in team.toml")
    if out.exists() and not force:
        with out.open("rb") as file:
            if file.read(len(_MARK)) not in (b"", _MARK.encode()):
                raise InputError(f"{out} is there already; use another --out, or add --force")


def write_scenario(
    out: Path, scenario: Scenario, command: str, comments: Iterable[str] = ()
) -> None:
    header = f"{_MARK}{command}`. Delete this line to keep it from being overwritten.\n"
    header += "".join(f"# {comment}\n" for comment in comments)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        replace_file(out.resolve(), (header + to_toml(scenario)).encode())
    except OSError as error:
        raise InputError(f"cannot write {out}: {explain(error)}") from None
