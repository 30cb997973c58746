"""A vehicle has four TOML files, and one is easily given in the place of another."""

from pathlib import Path
from typing import Literal

from agentd.basics.errors import InputError
from agentd.documents.files import read_toml
from agentd.documents.schema import BadKey, Document, T, build

Kind = Literal["a private key", "a roster", "a mission", "a daemon's config"]

_SCENARIO_KEYS = {"name", "seed", "adversaries", "events", "drift"}


def load_as(kind: Kind, table: type[T], path: Path) -> T:
    """As `load`, but a file of another kind is named as that, and not by its first odd key."""
    document = read_toml(path)
    try:
        return build(table, document)
    except BadKey as error:
        raise InputError(_mistake(path, document, kind) or f"{path}: {error}") from None


def _mistake(path: Path, document: Document, wanted: Kind) -> str | None:
    found = _kind_of(document)
    if found == wanted == "a mission" and _SCENARIO_KEYS & document.keys():
        return (
            f"{path} is a scenario, and so holds what no vehicle may know; make its mission with "
            "`skyjury mission`"
        )
    if found in (None, wanted):
        return None
    name = "a public key or a roster" if found == "a roster" else found
    return f"{path} is {name}, but {wanted} is needed here"


def _kind_of(document: Document) -> Kind | None:
    match document:
        case {"private_key": _}:
            return "a private key"
        case {"agents": [{"public_key": _}, *_]} | {"operator_key": _}:
            return "a roster"
        case {"agent": _, "mission": _}:
            return "a daemon's config"
        case {"world": _, "agents": _}:
            return "a mission"
    return None
