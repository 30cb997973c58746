"""Writing a deployment's files, over nothing but those of an earlier one."""

from collections.abc import Mapping
from pathlib import Path

from agentd.errors import InputError, explain
from agentd.keys import write_private

_MARK = "# Written by `skyjury deploy`"
_HEADER = f"{_MARK}, which will overwrite any change.\n"


def is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return _MARK.encode() in file.readline(len(_HEADER))


def write_files(out: Path, public: Mapping[str, str], private: Mapping[str, str]) -> None:
    """By their paths under `out`. Nothing is written unless all may be."""
    files = {**private, **public}
    try:
        for path in (out / name for name in files):
            if path.exists() and not is_ours(path):
                raise InputError(
                    f"{path} was not written by `skyjury deploy`; move it, or use another --out"
                )
        for name, text in files.items():
            _replace(out / name, _HEADER + text, private=name in private)
    except OSError as error:
        raise InputError(f"cannot write the deployment: {explain(error)}") from None


def _replace(path: Path, text: str, *, private: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.draft")
    draft.unlink(missing_ok=True)
    if private:
        write_private(draft, text)
    else:
        draft.write_text(text, encoding="utf-8")
    draft.replace(path)
