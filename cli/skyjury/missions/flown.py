"""What a mission comes to: the legs that its vehicle flies."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from agentd.mission.geography.earth import Earth, Place
from skyjury.missions.items import MissionFile


class Leg(NamedTuple):
    to: Place | None
    speed: float | None
    hold_seconds: float


@dataclass
class Flown:
    file: MissionFile
    home: Place
    legs: list[Leg] = field(default_factory=list)
    repeat_from: int | None = None
    has_wings: bool = False
    loiter_metres: float = 0.0
    """The radius of its widest circle."""
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def durations(self) -> tuple[float, float]:
        """The seconds that all its legs take, and then each further lap."""
        lap = [] if self.repeat_from is None else self.legs[self.repeat_from :]
        earth, here, seconds = Earth(self.home), (0.0, 0.0), []
        for to, speed, hold_seconds in *self.legs, *lap:
            there = earth.point(to) if to else here
            seconds.append(math.dist(here, there) / (speed or 1) + hold_seconds)
            here = there
        return sum(seconds[: len(self.legs)]), sum(seconds[len(self.legs) :])

    def repeat(self, first: int) -> None:
        """A loop is known for one only on its second round, and need be written only once."""
        while first and self.legs[first - 1] == self.legs[-1]:
            first -= 1
            self.legs.pop()
        self.repeat_from = first
