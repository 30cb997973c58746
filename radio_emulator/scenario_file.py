"""Reading a scenario from its file and its overrides."""

from collections.abc import Sequence
from pathlib import Path

from agentd.documents.files import read_toml
from agentd.documents.overrides import Override
from agentd.documents.schema import BadKey, Document, build
from agentd.errors import InputError
from radio_emulator.scenario import Scenario


def load_scenario(path: Path, overrides: Sequence[str] = ()) -> Scenario:
    """The scenario in a file, changed by any `KEY=VALUE` overrides."""
    document = read_toml(path)
    document.setdefault("name", path.stem.encode(errors="replace").decode())
    return build_scenario(document, str(path), [Override(text) for text in overrides])


def build_scenario(document: Document, origin: str, changes: Sequence[Override] = ()) -> Scenario:
    """The changes are made to the document itself. An error names its origin."""
    for change in changes:
        change.apply(document)
    try:
        _refuse_reserved_keys(document)
        return build(Scenario, document)
    except BadKey as error:
        blamed = [change for change in changes if change.touches(error.key)]
        source = f"{origin} with {blamed[-1]}" if blamed else origin
        raise InputError(f"{source}: {error}") from None


def _refuse_reserved_keys(document: Document) -> None:
    """These belong to the format, so calling them misspelt would mislead."""
    problem = "this version of Skyjury does not support it; remove it"
    events = document.get("events")
    for n, event in enumerate(events if isinstance(events, list) else []):
        if isinstance(event, dict) and event.get("action") in ("partition", "heal"):
            raise BadKey(("events", n, "action"), problem)
    if isinstance(radio := document.get("radio"), dict) and "preset" in radio:
        raise BadKey(("radio", "preset"), problem)
