"""Reading a scenario from its file and its overrides."""

from collections.abc import Sequence
from pathlib import Path

from agentd.documents.files import read_toml
from agentd.documents.overrides import Override
from agentd.documents.schema import BadKey, Document, build
from agentd.errors import InputError
from agentd.plugins import load_plugins
from radio_emulator.scenario import Scenario


def load_scenario(
    path: Path, overrides: Sequence[str | Override] = (), *, to_fly: bool = True
) -> Scenario:
    """The scenario in a file, changed by any `KEY=VALUE` overrides."""
    document = read_toml(path)
    document.setdefault("name", path.stem.encode(errors="replace").decode())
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
    try:
        _refuse_reserved_keys(document)
        scenario = build(Scenario, document)
        if to_fly:
            load_plugins()
            scenario.check_plugins()
    except BadKey as error:
        blamed = [change for change in changes if change.touches(error.key)]
        source = f"{origin} with {blamed[-1]}" if blamed else origin
        raise InputError(f"{source}: {error}") from None
    return scenario


def _refuse_reserved_keys(document: Document) -> None:
    """These belong to the format, so calling them misspelt would mislead."""
    problem = "this version of Skyjury does not support it; remove it"
    events = document.get("events")
    for n, event in enumerate(events if isinstance(events, list) else []):
        if isinstance(event, dict) and event.get("action") in ("partition", "heal"):
            raise BadKey(("events", n, "action"), problem)
    if isinstance(radio := document.get("radio"), dict) and "preset" in radio:
        raise BadKey(("radio", "preset"), problem)
