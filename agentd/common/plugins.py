"""Loading a user's own code. The environment names it, so that every child process has it too."""

import hashlib
import importlib
import importlib.util
import os
import sys
from collections.abc import Iterable
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from types import ModuleType

from agentd.common.errors import InputError

VARIABLE = "SKYJURY_PLUGINS"


def add_plugins(names: Iterable[str]) -> None:
    """Each is a Python file, or a module that can be imported."""
    whole = [str(Path(name).resolve()) if _is_file(name) else name for name in names]
    if unlistable := [name for name in whole if os.pathsep in name]:
        raise InputError(f'--plugin {unlistable[0]}: its path has a "{os.pathsep}" in it; move it')
    if whole:
        os.environ[VARIABLE] = os.pathsep.join(dict.fromkeys([*_named(), *whole]))
    load_plugins()


def load_plugins() -> list[ModuleType]:
    """An error inside one keeps its traceback, which its author needs."""
    with redirect_stdout(sys.stderr):
        return [_load(name) for name in _named()]


def plugins_digest() -> bytes:
    """Of their own files, and not of what those import."""
    files = (module.__file__ for module in load_plugins())
    return b"".join(hashlib.sha256(Path(file).read_bytes()).digest() for file in files if file)


def _named() -> list[str]:
    return [name for name in os.environ.get(VARIABLE, "").split(os.pathsep) if name]


def _is_file(name: str) -> bool:
    return name.endswith(".py") or not all(map(str.isidentifier, name.split(".")))


@cache
def _load(name: str) -> ModuleType:
    if _is_file(name):
        return _load_file(Path(name))
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            raise InputError(f"plug-in {name}: no such module; name a .py file") from None
        raise


def _load_file(path: Path) -> ModuleType:
    # Under a name of its own, or a file such as random.py would displace a real module.
    name = f"skyjury_plugin_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    spec = importlib.util.spec_from_file_location(name, path)
    if not (path.is_file() and spec and spec.loader):
        raise InputError(f"plug-in {path}: there is no such .py file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))  # for the files beside it, and last for the same reason
    spec.loader.exec_module(module)
    return module
