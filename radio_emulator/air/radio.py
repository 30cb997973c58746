"""The radio as it really is: what everyone knows of it, and its impairments."""

from typing import Annotated

from msgspec import Meta

from agentd.mission.limits import Milliseconds, Probability
from agentd.mission.radio.spec import RadioSpec


class EmulatedRadio(RadioSpec, frozen=True, kw_only=True):
    loss: Probability = 0.0
    burst_frames: Annotated[float, Meta(ge=1, le=1_000_000)] | None = None
    duplicate: Probability = 0.0
    corrupt: Probability = 0.0
    delay_ms: Milliseconds = 0.0
    jitter_ms: Milliseconds = 0.0

    @property
    def is_flawless(self) -> bool:
        """Whether it leaves nothing to chance."""
        return not (
            self.loss or self.burst_frames or self.duplicate or self.corrupt or self.jitter_ms
        )

    def chance_of_loss(self, link_loss: float, was_lost: bool | None) -> float:
        """On a link that loses that share itself, given the fate of its last frame.

        Bursts are Gilbert's chain of two states, set so that the long-run share stays as it was.
        """
        share = self.loss + link_loss - self.loss * link_loss
        if self.burst_frames is None or was_lost is None or share >= 1:
            return share
        # Independent losses come in runs too, and no chain is asked for shorter ones.
        recovery = min(1 / self.burst_frames, 1 - share)
        return 1 - recovery if was_lost else recovery * share / (1 - share)
