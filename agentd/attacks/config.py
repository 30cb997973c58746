"""What an adversary is told, and no good agent is."""

from collections.abc import Mapping
from typing import Annotated, Any

from msgspec import Meta
from nacl.signing import SigningKey

from agentd.documents.schema import Table, Word
from agentd.mission.limits import MAX_STEPS, AgentId

Seed = Annotated[int, Meta(ge=0, le=2**63 - 1)]
FromStep = Annotated[int, Meta(ge=0, le=MAX_STEPS)]
Keys = Mapping[int, SigningKey]


class AttackConfig(Table, frozen=True, kw_only=True):
    attack: Word
    from_step: FromStep = 0
    accuse: tuple[AgentId, ...] = ()
    seed: Seed = 0
    truth: tuple[tuple[AgentId, FromStep], ...] = ()
    """Every adversary, and the step from which it is compromised."""
    true_hypothesis: str | None = None
    claim: str | None = None
    """These two are for named hypotheses."""
    parameters: dict[str, Any] | None = None
