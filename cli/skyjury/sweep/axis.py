"""One `--vary`: a key, and its values as they were typed."""

import re

from msgspec import Struct

from agentd.basics.errors import InputError

_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)


class Axis(Struct, frozen=True):
    key: str
    values: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Axis":
        text = text.encode(errors="replace").decode()  # a shell can pass any bytes
        key, _, listed = (part.strip() for part in text.partition("="))
        values = _split(listed)
        if not (key and all(values)):
            raise InputError(f"--vary {text}: expected KEY=A,B, as in inference.rule=min,average")
        if len(set(values)) < len(values):
            raise InputError(f"--vary {text}: a value is repeated; remove it")
        return cls(key, values)


def _split(text: str) -> tuple[str, ...]:
    """At commas, but not those in quotes or brackets."""
    values, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth <= 0:
            values.append("")
        else:
            values[-1] += token
    return tuple(value.strip() for value in values)
