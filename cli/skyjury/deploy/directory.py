"""Writing a deployment's files, over nothing but those of an earlier one."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from agentd.basics.errors import InputError, explain
from agentd.keys import write_private

_MARK = "# Written by `skyjury deploy`"
_HEADER = f"{_MARK}, which will overwrite any change.\n"
_PRIVATE_PATHS = "/secrets.yaml\n/agent-*/\n/emulator/\n"


def kit_of(agent: int) -> str:
    """The directory of the files that only this agent is given."""
    return f"agent-{agent}"


def is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return _MARK.encode() in file.readline(len(_HEADER))


def write_files(out: Path, public: Mapping[str, str], private: Mapping[str, str]) -> None:
    """By their paths under `out`. Nothing is written unless all may be."""
    files = {**private, **public}
    try:
        if not (out / ".gitignore").exists():
            files[".gitignore"] = _PRIVATE_PATHS
        for path in (out / name for name in files):
            if path.exists() and not is_ours(path):
                raise InputError(
                    f"{path} was not written by `skyjury deploy`; move it, or use another --out"
                )
        for name, text in files.items():
            _replace(out / name, _HEADER + text, private=name in private)
    except OSError as error:
        raise InputError(f"cannot write the deployment: {explain(error)}") from None


def remove_other_kits(out: Path, agents: Iterable[int]) -> None:
    """Those of agents that have left the team: their keys, but nothing that a user has added."""
    for kit in set(out.glob("agent-*")) - {out / kit_of(agent) for agent in agents}:
        if ours := [path for path in kit.glob("*") if path.is_file() and is_ours(path)]:
            for path in ours:
                path.unlink()
            with suppress(OSError):
                kit.rmdir()


def _replace(path: Path, text: str, *, private: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.draft")
    draft.unlink(missing_ok=True)
    if private:
        write_private(draft, text)
    else:
        draft.write_text(text, encoding="utf-8")
    draft.replace(path)
