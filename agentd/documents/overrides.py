"""`--set KEY=VALUE`: a change to a parsed document, made before it is checked."""

import copy
import tomllib
from typing import Any

from agentd.basics.errors import InputError
from agentd.documents.schema import BadKey, Document, Key, check_extent

_EVERY_ENTRY = "*"


class Override:
    def __init__(self, text: str, flag: str = "--set") -> None:
        self._flag = flag
        self._text = text.encode(errors="replace").decode()  # a shell can pass any bytes
        key, equals, value = self._text.partition("=")
        self._key = [part.strip() for part in key.split(".")]
        if not equals or not all(self._key):
            raise InputError(f"{self}: expected KEY=VALUE, as in inference.rule=average")
        self._value = _parse_value(value.strip())
        try:
            check_extent(self._value, tuple(self._key))
        except BadKey as error:
            raise InputError(f"{self}: {error.problem}") from None

    @classmethod
    def of(cls, key: str, value: object) -> "Override":
        """From Python, where the value needs no parsing. None takes the key away."""
        override = cls(f"{key}=0", "the change")
        override._text, override._value = f"to {key}", value
        return override

    def __str__(self) -> str:
        return f"{self._flag} {self._text}"

    def apply(self, document: Document) -> None:
        self._set(document, depth=0)

    def touches(self, key: Key) -> bool:
        """Whether that key is this override's, or lies above or below it."""
        pairs = zip(self._key, key, strict=False)
        return all(ours in (_EVERY_ENTRY, str(theirs)) for ours, theirs in pairs)

    def _set(self, parent: Any, depth: int) -> None:
        for slot in self._slots(parent, depth):
            if depth == len(self._key) - 1:
                parent[slot] = copy.deepcopy(self._value)
                if self._value is None and isinstance(parent, dict):
                    del parent[slot]
                continue
            if isinstance(parent, dict) and slot not in parent:
                following = self._key[depth + 1]
                parent[slot] = [] if following == _EVERY_ENTRY or following.isdecimal() else {}
            self._set(parent[slot], depth + 1)

    def _slots(self, parent: object, depth: int) -> list[Any]:
        part, above = self._key[depth], ".".join(self._key[:depth])
        if isinstance(parent, dict):
            return [part]
        if not isinstance(parent, list):
            raise InputError(f"{self}: {above} is a single value, with no {part} inside it")
        positions = {str(n): n for n in range(len(parent))}
        if part == _EVERY_ENTRY:
            return list(positions.values())
        if part not in positions:
            raise InputError(
                f"{self}: {above} is a list of {len(parent)}, with no entry {part}; "
                "give a position, counted from 0, or * for all"
            )
        return [positions[part]]


def _parse_value(text: str) -> object:
    """A TOML value or, failing that, a bare word."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
