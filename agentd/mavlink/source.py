"""Where an autopilot is, as its user writes it: `udpin:0.0.0.0:14550,system=2`."""

import math
import re
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

from agentd.common.defaults import BAUD, MAX_BAUD, MIN_BAUD
from agentd.common.errors import SkyjuryError
from agentd.common.schema import ConfigError, suggest
from agentd.transport.udp import Address

Kind = Literal["udpin", "udpout", "tcp", "serial", "log"]

# As pymavlink and MAVSDK spell them.
_SCHEMES: dict[str, Kind] = {
    "udpin": "udpin",
    "udp": "udpin",
    "udpout": "udpout",
    "tcp": "tcp",
    "tcpout": "tcp",
    "serial": "serial",
}
_RANGES = {"system": (1, 255), "baud": (MIN_BAUD, MAX_BAUD), "skip": (0, 10**9)}
_ONLY_FOR: dict[str, Kind] = {"baud": "serial", "skip": "log"}
_SWITCH = {"on": True, "true": True, "off": False, "false": False}
_FILE_SUFFIXES = ".tlog", ".bin", ".log", ".ulg", ".csv"


@dataclass(frozen=True)
class AutopilotSource:
    kind: Kind
    where: str
    """`host:port`, or a path."""
    system: int | None = None
    baud: int = BAUD
    skip: float | None = None
    """Seconds of a log to leave out, from its first position. None lets Skyjury find the launch."""
    needs_gps: bool = True
    """Whether a position over MAVLink counts only while the GPS has a 3D fix."""

    @classmethod
    def parse(cls, text: str) -> "AutopilotSource":
        """Raises ValueError."""
        if text.strip().lower().endswith(_FILE_SUFFIXES):  # whatever commas its name has
            return _parse_line(text.strip())
        line, *options = re.split(r",\s*(?=\w+\s*=|\d+\s*(?:,|$))", text.strip())
        source = _parse_line(line.strip())
        for option in options:
            source = source._with(*(option.split("=", 1) if "=" in option else ("baud", option)))
        return source

    def under(self, home: Path) -> "AutopilotSource":
        """With any path counted from there."""
        if self.kind not in ("serial", "log"):
            return self
        return replace(self, where=str(home / Path(self.where).expanduser()))

    @property
    def line(self) -> "AutopilotSource":
        """The same for all the autopilots that share it."""
        return replace(self, system=None, needs_gps=True)

    def __str__(self) -> str:
        baud = None if self.baud == BAUD else self.baud
        numbers = {"baud": baud, "skip": self.skip, "system": self.system}
        given = [f",{name}={value:.12g}" for name, value in numbers.items() if value is not None]
        if not self.needs_gps:
            given.append(",gps=off")
        return f"{self.kind}:".removeprefix("log:") + self.where + "".join(given)

    def _with(self, name: str, text: str) -> "AutopilotSource":
        if (name := name.strip().lower()) == "gps":
            if (needs_gps := _SWITCH.get(text.strip().lower())) is None:
                raise ValueError(f'gps takes on or off, not "{text}"')
            return replace(self, needs_gps=needs_gps)
        if name not in _RANGES:
            raise ValueError(f'there is no option "{name}"; {suggest(name, [*_RANGES, "gps"])}')
        if _ONLY_FOR.get(name, self.kind) != self.kind:
            raise ValueError(f"{name} is only for a {_ONLY_FOR[name]} source; remove it")
        (least, most), number = _RANGES[name], float if name == "skip" else int
        try:
            value = number(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            raise ValueError(f'{name} takes a number from {least:,} to {most:,}, not "{text}"')
        return replace(self, **{name: value})  # type: ignore[arg-type]


def check_source(text: str, *key: str | int) -> AutopilotSource:
    try:
        return AutopilotSource.parse(text)
    except ValueError as error:
        raise ConfigError(key, str(error)) from None


def check_mavlink_support() -> None:
    if not (find_spec("pymavlink") and find_spec("pyulog") and find_spec("serialx")):
        raise SkyjuryError(
            "an autopilot or its log needs the packages pymavlink, pyulog and serialx; install "
            "Skyjury with its extra, as in: pip install '.[mavlink]'"
        )


def _parse_line(text: str) -> AutopilotSource:
    if not text or not text.isprintable():
        raise ValueError("give a source, such as udpin:0.0.0.0:14550, /dev/ttyACM0 or a log")
    if re.fullmatch(r"([\d.]+:|localhost:)?\d+", text):
        raise ValueError(f"say how to reach it, as in udpin:{text} or tcp:{text}")
    if not (named := re.fullmatch(r"([a-zA-Z]{3,6}):(?://)?(.*)", text)):
        return AutopilotSource("serial" if text.startswith("/dev/") else "log", text)
    scheme, where = named[1].lower(), named[2]
    if scheme not in _SCHEMES:
        raise ValueError(f'"{scheme}:" is no kind of source; use udpin, udpout, tcp or serial')
    if (kind := _SCHEMES[scheme]) == "serial":
        device, _, baud = (where := re.sub("^/+", "/", where)).rpartition(":")
        has_baud = device and baud.isdecimal()
        return (
            AutopilotSource(kind, device)._with("baud", baud)
            if has_baud
            else AutopilotSource(kind, where)
        )
    is_port_alone = where.removeprefix(":").isdecimal()
    address = Address.parse(f"127.0.0.1:{where.removeprefix(':')}" if is_port_alone else where)
    if not address.port:
        raise ValueError(f'"{where}" names no port; give one from 1 to 65535')
    return AutopilotSource(kind, str(address))
