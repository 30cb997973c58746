"""Seeded damage to valid input: to its bytes, or to the values that they encode."""

import copy
import json
import math
import random
import struct
from collections.abc import Callable
from typing import NamedTuple

import msgpack
import tomli_w

_NUMBERS = [0, 1, -1, 2, 3, 5, 64, 65, 127, 255, 65_535, 65_536, 2**31 - 1, 2**31, 2**32]
_NUMBERS += [2**63 - 1, 2**63, 2**64 - 1, -(2**63), 0.5, -0.0, 1e-320, 1e10, 1.7e308, -1.7e308]
_TEXTS = ["", " ", "0", "-1", "nan", "*", "é", "٣", "İ", "\0", "\n", "\x1b[2J", "\\", "x" * 300]
_TEXTS += ["9" * 5000, "#", '"', "{0}", "%s", "[", "]", ":", ".", ",", "="]
_VALUES = [*_NUMBERS, *_TEXTS, True, False, math.nan, math.inf, -math.inf, [], {}, [[]], [0, 0]]
_LOGS = [0.0, -0.0, 5e-324, -5e-324, -745.2, -65504.0, -1e300, -1.7e308, -math.inf, 1.0]
_LOGS += [math.inf, math.nan]
_DEEP = 3000  # This is past Python's limit on recursion.
_SPLICE = "@splice@"


class Syntax(NamedTuple):
    """A format, with the values and the raw bytes that a mutation may put into a document."""

    encode: Callable[[object], bytes]
    splice: bytes
    """An oddity takes the place of these bytes, which are `_SPLICE` encoded."""
    values: list
    oddities: list[bytes]
    """An oddity is an encoding that no encoder would write."""


MSGPACK = Syntax(
    msgpack.packb,
    msgpack.packb(_SPLICE),
    [*_VALUES, None, b"", bytes(4), bytes(16), bytes(64)],
    [
        *(b"\x91" * _DEEP + b"\0", b"\x81\0" * _DEEP + b"\0", b"\xdc\xff\xff" * 50),
        *(marker + b"\xff" * 4 for marker in (b"\xc6", b"\xc9", b"\xdb", b"\xdd", b"\xdf")),
        *(b"\xc1", b"\xa1\xff", b"\xa3\xed\xa0\x80", b"\xd4\x01\0", b"\xd6\xff\0\0\0\0"),
        *(b"\xc7\x0c\xff" + b"\x7f" * 12, b"\x82\0\0\0\1", b"\x81\x90\0", b"\xcf" + bytes(8)),
    ],
)
JSON = Syntax(
    lambda value: json.dumps(value, separators=(",", ":")).encode(),
    json.dumps(_SPLICE).encode(),
    [*_VALUES, None, 10**30],
    [
        *(b"[" * _DEEP + b"]" * _DEEP, b'{"a":' * _DEEP + b"0" + b"}" * _DEEP),
        *(b"1e999", b"9" * 400, b"9" * 5000, b"-", b"01", b'{"0":0,"0":1}'),
        *(b'"\\ud800"', b'"\xff"', b'"\xed\xa0\x80"', b'"\\u202e"'),
    ],
)
TOML = Syntax(
    lambda value: tomli_w.dumps(value).encode(),
    json.dumps(_SPLICE).encode(),
    [*_VALUES, 10**30],
    [
        *(b"[" * _DEEP + b"]" * _DEEP, b"[" * 300 + b"]" * 300, b"[{" + b"a." * 1100 + b"a=0}]"),
        *(b"1e999", b"9" * 400, b"9" * 5000, b"0x" + b"f" * 5000, b"0,5", b"True", b"```"),
        *(b"0001-01-01T00:00:00+23:59", b"2030-06-01", b"09:30:00", b'"""\n"""', b'"\xff"'),
    ],
)


class Mutator(random.Random):
    """A seeded source of damaged inputs."""

    def damage(self, data: bytes) -> bytes:
        """Return the data with a few edits that ignore its format, or now and then pure noise."""
        if self.random() < 0.05:
            return self.randbytes(self.randrange(2 * len(data) + 2))
        edited = bytearray(data)
        for _ in range(self.choice([1, 1, 1, 2, 5])):
            self._edit(edited)
        return bytes(edited)

    def garble(self, text: str) -> str:
        """Return damaged text as a shell might pass it, perhaps with bytes that are not UTF-8."""
        at = self.randint(0, len(text))
        if self.random() < 0.3:
            return self.damage(text.encode()).decode(errors="surrogateescape")
        word = self.choice([self.choice(_TEXTS), str(self.choice(_NUMBERS)), *"0123456789"])
        return text[:at] + word + text[at + self.randrange(3) :]

    def mutate(self, value, syntax: Syntax) -> bytes:
        """Return the encoding of a list or a dict, with some of its parts or bytes changed."""
        if self.random() < 0.25:
            return self.damage(syntax.encode(value))
        return self.encode(self.reshape(value, syntax), syntax)

    def reshape(self, value, syntax: Syntax):
        value = copy.copy(value)
        for _ in range(self.choice([1, 1, 1, 2, 3])):
            self._change(value, syntax)
        return value

    def encode(self, value, syntax: Syntax) -> bytes:
        return syntax.encode(value).replace(syntax.splice, self.choice(syntax.oddities))

    def spoil_belief(self, belief: bytes, code: str = "d") -> bytes:
        """Put an extreme logarithm in some places or all. `code` is one number's struct format."""
        width = struct.calcsize(code)
        numbers = [belief[n : n + width] for n in range(0, len(belief), width)]
        log = self.choice([log for log in _LOGS if code == "d" or not 1e5 < -log < math.inf])
        some = self.sample(range(len(numbers)), self.randint(0, len(numbers)))
        for n in self.choice([some, some[:1], range(len(numbers))]):
            numbers[n] = struct.pack(f"<{code}", log)
        return b"".join(numbers)

    def _edit(self, data: bytearray) -> None:
        at, length = self.randrange(len(data) + 1), self.choice([1, 1, 2, 4, 8, 40])
        match self.randrange(6):
            case 0 if at < len(data):
                data[at] ^= 1 << self.randrange(8)
            case 1:
                data[at : at + length] = self.randbytes(length)
            case 2:
                del data[at : at + length]
            case 3:
                del data[at:]
            case 4:
                start = self.randrange(len(data) + 1)
                data[at:at] = data[start : start + length]
            case _:
                data[at : at + length] = self.choice([b"\0", b"\xff", b"\n", b"9"]) * length

    def _change(self, parent, syntax: Syntax) -> None:
        """Change one part, and copy each container above it, since all cases share them."""
        slots = list(parent) if isinstance(parent, dict) else range(len(parent))
        if not slots or self.random() < 0.08:
            self._add(parent, syntax)
            return
        child = parent[slot := self.choice(slots)]
        if isinstance(child, dict | list) and self.random() < 0.8:
            parent[slot] = copy.copy(child)
            self._change(parent[slot], syntax)
        elif self.random() < 0.1:
            del parent[slot]
        else:
            parent[slot] = self._near(child) if self.random() < 0.5 else self._any(syntax)

    def _add(self, parent, syntax: Syntax) -> None:
        siblings = list(parent.values()) if isinstance(parent, dict) else parent
        new = self.choice(siblings) if siblings and self.random() < 0.5 else self._any(syntax)
        if isinstance(parent, list):
            parent.insert(self.randint(0, len(parent)), new)
        else:
            key = self._near(self.choice(list(parent) or ["0"]))
            parent[key if syntax is MSGPACK and not isinstance(key, list) else str(key)] = new

    def _any(self, syntax: Syntax):
        return _SPLICE if self.random() < 0.3 else self.choice(syntax.values)

    def _near(self, value):
        """Return a value that is mostly of the same type, so that it gets past the decoder."""
        match value if self.random() < 0.9 else [value]:
            case bool():
                return not value
            case int():
                return self.choice([value % 2**32 + self.randint(-3, 3), self.choice(_NUMBERS)])
            case float():
                return self.choice([value / 2, -value, float(self.choice(_NUMBERS))])
            case str():
                return self.garble(value).encode(errors="replace").decode()
            case bytes():
                return self.damage(value)
        return [value] if value is not None else self.choice(_NUMBERS)
