"""What an adversary is told, and no good agent is.

The attacks themselves are in `agentd.testbed`. Their settings are here so that a daemon can read
its config without loading them.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any

from msgspec import Meta
from nacl.signing import SigningKey

from agentd.common.schema import ConfigError, ConfigSection, Word, build
from agentd.mission.limits import MAX_STEPS, AgentId

Seed = Annotated[int, Meta(ge=0, le=2**63 - 1)]
FromStep = Annotated[int, Meta(ge=0, le=MAX_STEPS)]
Keys = Mapping[int, SigningKey]

_Metres = Annotated[float, Meta(ge=-(10**6), le=10**6)]


class Shift(ConfigSection, frozen=True, kw_only=True):
    """How far a false position is from the true one. A liar and a spoof both have one."""

    east_metres: _Metres = 0.0
    north_metres: _Metres = 0.0
    metres_per_second: Annotated[float, Meta(gt=0, le=10**6)] | None = None
    """How fast it grows to its full size. Without this, it is a jump."""

    def __post_init__(self) -> None:
        if not self.metres:
            raise ConfigError(("east_metres",), "give this, north_metres or both, and not as 0")

    @classmethod
    def of_false_claim(cls, parameters: dict[str, Any] | None) -> "Shift":
        """Return the lie that the parameters of a `false-claim` describe, or raise ConfigError."""
        return build(cls, parameters or {"east_metres": 100.0})

    @property
    def metres(self) -> float:
        return math.hypot(self.east_metres, self.north_metres)

    def metres_after(self, seconds: float) -> float:
        """Return its size that long after it began."""
        if seconds < 0:
            return 0.0
        rate = self.metres_per_second
        return self.metres if rate is None else min(self.metres, rate * seconds)

    def scaled_to(self, metres: float) -> tuple[float, float]:
        """Return the metres east and north of a shift of that size in the same direction."""
        return self.east_metres * metres / self.metres, self.north_metres * metres / self.metres


class AttackConfig(ConfigSection, frozen=True, kw_only=True):
    """The `[adversary]` table of a daemon's config."""

    attack: Word
    from_step: FromStep = 0
    accuse: tuple[AgentId, ...] = ()
    seed: Seed = 0
    truth: tuple[tuple[AgentId, FromStep], ...] = ()
    """Every adversary, and the step from which it is compromised."""
    true_hypothesis: str | None = None
    claim: str | None = None
    """Among named hypotheses, the one that the adversary argues for."""
    parameters: dict[str, Any] | None = None
