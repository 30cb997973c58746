"""The question that a team has to answer, as arrays for the inference."""

from abc import ABC, abstractmethod
from collections.abc import Collection

from agentd.basics.cells import Cell, Observation
from agentd.inference.beliefs import Logs, Mask
from agentd.inference.hypotheses import Hypotheses


class Problem(ABC):
    hypotheses: Hypotheses
    log_threshold: float
    subjects: dict[int, str]
    """What verdicts are on, with the name of each: agents by id, or hypotheses by place."""

    @abstractmethod
    def prior(self, agent: int | None = None) -> Logs:
        """The factors of an agent's first local belief or, with none, the team's."""

    @abstractmethod
    def log_likelihoods(
        self, observer: int, step: int, position: Cell, observation: Observation
    ) -> Logs:
        """In the shape of the factors."""

    @abstractmethod
    def find_sources(self) -> Mask:
        """With a row for each observer, as `hypotheses.source_sets` takes them."""

    @abstractmethod
    def objection_to(self, observation: Observation) -> str | None:
        """Why no sensor of this mission could give it, if that is so."""

    def places(self, truth: Collection[int]) -> list[int]:
        """Where a flattened belief says that exactly these subjects are compromised, or true."""
        return self.hypotheses.indices({n for n, j in enumerate(self.subjects) if j in truth})
