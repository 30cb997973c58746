"""Reading a scenario from its file and its overrides."""

from collections.abc import Sequence
from pathlib import Path

from agentd.common.csv_input import read_csv
from agentd.common.documents import read_toml
from agentd.common.errors import InputError
from agentd.common.plugins import load_plugins
from agentd.common.schema import (
    ConfigError,
    Document,
    Override,
    build,
    to_document,
)
from agentd.mission.radio import LinkSpec
from radio_emulator.radio.propagation import EmulatedRadio as EmulatedRadio
from radio_emulator.scenario import Scenario

_A_CAPTURE = "it is a capture, whose rows hold for one step each, and no table of measured links"


def load_scenario(
    path: Path, overrides: Sequence[str | Override] = (), *, to_fly: bool = True
) -> Scenario:
    """The scenario in a file, changed by any `KEY=VALUE` overrides."""
    document = read_toml(path)
    if "nodes" in document and "agents" not in document:
        raise InputError(f"{path} is a network of plain nodes; start it with `radio-emulator`")
    document.setdefault("name", path.stem.encode(errors="replace").decode())
    inline_links(document, path.parent)
    changes = [Override(each) if isinstance(each, str) else each for each in overrides]
    return build_scenario(document, str(path), changes, to_fly=to_fly)


def build_scenario(
    document: Document, origin: str, changes: Sequence[Override] = (), *, to_fly: bool = True
) -> Scenario:
    """The changes are made to the document itself. An error names its origin.

    Only one that is to fly needs its plug-ins.
    """
    for change in changes:
        change.apply(document)
    inline_links(document, Path())
    try:
        scenario = build(Scenario, document)
        if to_fly:
            load_plugins()
            scenario.check_plugins()
    except ConfigError as error:
        blamed = [change for change in changes if change.touches(error.key)]
        source = f"{origin} with {blamed[-1]}" if blamed else origin
        raise InputError(f"{source}: {error}") from None
    return scenario


def inline_links(document: Document, home: Path) -> None:
    """Put a table of links in place of its file's name, so that a stored run needs no other."""
    radio = document.get("radio")
    if isinstance(radio, dict) and isinstance(name := radio.get("links"), str | Path):
        links = read_csv(
            LinkSpec, home / str(name).replace("\0", ""), ["loss"], {"state": _A_CAPTURE}
        )
        radio["links"] = to_document(links, defaults=False)
