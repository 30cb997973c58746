"""What everyone knows of the radio: its reach and its speed. See docs/reference/radio.md."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Literal

from msgspec import Meta

from agentd.documents.schema import BadKey, Key, Table
from agentd.mission.geography.reach import FARTHEST_CELLS, Reach
from agentd.mission.geography.terrain import Terrain
from agentd.mission.limits import Metres, Milliseconds, RadioRange
from agentd.mission.radio.link_budget import LinkBudget
from agentd.mission.radio.link_table import LinkSpec, check_once_each
from agentd.mission.radio.schedule import PhaseSpec
from agentd.wire.airtime import Modem
from agentd.wire.frames import MAX_FRAME_BYTES

Propagation = Literal["square", "disc", "budget", "table", "schedule"]

# docs/reference/radio.md says where each figure comes from.
PRESETS = {
    "sik": Modem(252, 64_000, overhead_ms=4.2, queue_bytes=1024, shared=True),
    "xbee": Modem(116, 250_000, overhead_ms=0.544, queue_bytes=1024),
    "lora": Modem(255, 5469, overhead_ms=26.2, queue_bytes=255, duty_cycle=0.01),
    "wifi": Modem(1472, 6_000_000, overhead_ms=0.207, queue_bytes=131_072),
}

_KEY_OF: dict[Propagation, str] = {
    "schedule": "schedule",
    "table": "links",
    "budget": "budget",
    "square": "range",
    "disc": "range",
}
_MODEM_KEYS = "bit_rate", "overhead_ms", "queue_bytes", "duty_cycle", "shared"


class RadioSpec(Table, frozen=True, kw_only=True):
    propagation: Propagation | None = None
    range: RadioRange | None = None
    range_metres: Metres | None = None
    """It takes the place of `range`."""
    frame_bytes: Annotated[int, Meta(ge=1, le=MAX_FRAME_BYTES)] = 60_000
    preset: Literal["sik", "xbee", "lora", "wifi", "none"] | None = None
    """The last is for a sweep, which needs a word for it."""
    bit_rate: Annotated[float, Meta(ge=1, le=1e12)] | None = None
    overhead_ms: Milliseconds | None = None
    queue_bytes: Annotated[int, Meta(ge=1, le=2**26)] | None = None
    duty_cycle: Annotated[float, Meta(ge=0.000_001, le=1)] | None = None
    shared: bool | None = None
    budget: LinkBudget | None = None
    links: tuple[LinkSpec, ...] | None = None
    schedule: Annotated[tuple[PhaseSpec, ...], Meta(min_length=1)] | None = None

    def __post_init__(self) -> None:
        self._check_propagation()
        check_once_each(self.links or ())
        for key in _MODEM_KEYS:
            if getattr(self, key) is not None and not (self._preset or self.bit_rate):
                raise BadKey((key,), "it needs a bit_rate or a preset; add one, or remove it")

    @property
    def model(self) -> Propagation:
        """The propagation that is named, or else the one whose key is given."""
        given = (model for model, key in _KEY_OF.items() if getattr(self, key) is not None)
        return self.propagation or next(given, "square")

    @property
    def goes_by_distance(self) -> bool:
        return self.model not in ("table", "schedule")

    @property
    def largest_frame_bytes(self) -> int:
        return min(self.frame_bytes, (self._preset or self).frame_bytes)

    @property
    def _preset(self) -> Modem | None:
        return PRESETS.get(self.preset or "none")

    @property
    def modem(self) -> Modem | None:
        """None if a frame takes no time."""
        if not (self._preset or self.bit_rate):
            return None
        given = {key: getattr(self, key) for key in _MODEM_KEYS if getattr(self, key) is not None}
        if self._preset:
            return replace(self._preset, frame_bytes=self.largest_frame_bytes, **given)
        return Modem(self.frame_bytes, **given)

    def reach(self, own_range: int | None, terrain: Terrain, cell_metres: float) -> Reach:
        """Under a link budget: as far as a frame is heard at least half the time."""
        if self.model == "budget" and self.budget:
            cells = min(self.budget.range_metres() / cell_metres, FARTHEST_CELLS)
            return Reach(cells, is_round=True, terrain=terrain)
        if own_range is not None:
            cells = own_range
        elif self.range_metres is not None:
            cells = min(self.range_metres / cell_metres, FARTHEST_CELLS)
        else:
            cells = self.range or 0
        return Reach(cells, is_round=self.model == "disc", terrain=terrain)

    def nodes_named(self) -> Iterator[tuple[Key, int]]:
        for n, phase in enumerate(self.schedule or ()):
            yield from ((("schedule", n, *key), agent) for key, agent in phase.agents())
        for n, link in enumerate(self.links or ()):
            yield ("links", n, "sender"), link.sender
            yield ("links", n, "listener"), link.listener

    def check_own_range(self, key: Key) -> None:
        if (deciding := _KEY_OF[self.model]) != "range":
            raise BadKey(key, f"radio.{deciding} says who hears whom; remove one of the two")

    def _check_propagation(self) -> None:
        key, has_range = _KEY_OF[self.model], (self.range, self.range_metres) != (None, None)
        if not (has_range if key == "range" else getattr(self, key) is not None):
            other_ways = "" if self.propagation else ", or a budget, links or a [[radio.schedule]]"
            raise BadKey((key,), f"this key is required; add it{other_ways}")
        if self.propagation:
            return
        if has_range and self.schedule is not None:
            raise BadKey(("range",), "the schedule says who hears whom; remove one of the two")
        if sum(way is not None for way in (self.schedule, self.links, self.budget)) > 1:
            raise BadKey(("propagation",), "several models are given; add this key to pick one")
