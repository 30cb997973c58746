"""What an adversary is told, and no good agent is.

The attacks themselves are in `agentd.testbed`. Their settings are here so that a daemon can read
its config without loading them.
"""

from collections.abc import Mapping
from typing import Annotated, Any

from msgspec import Meta
from nacl.signing import SigningKey

from agentd.common.schema import ConfigSection, Word
from agentd.mission.limits import MAX_STEPS, AgentId

Seed = Annotated[int, Meta(ge=0, le=2**63 - 1)]
FromStep = Annotated[int, Meta(ge=0, le=MAX_STEPS)]
Keys = Mapping[int, SigningKey]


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
