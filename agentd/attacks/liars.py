"""Attacks on the inference: well-formed, well-signed messages that hold a false belief."""

from abc import ABC, abstractmethod

import numpy as np

from agentd.attacks.adversary import Adversary
from agentd.basics.cells import Position
from agentd.inference.beliefs import ZERO, Logs
from agentd.mission.trajectory import Trajectory
from agentd.wire.frames import Frame


class Liar(Adversary, ABC):
    def share(self, actual_belief: Logs) -> Logs:
        if self.step < self.attack_config.from_step:
            return actual_belief
        return self._as_belief(self.weights())

    @abstractmethod
    def weights(self) -> Logs:
        """This step's lie, before it is normalised."""

    def _as_belief(self, weights: Logs) -> Logs:
        return self.mission.hypotheses.normalised(weights, fallback=self.actual_belief)[0]


class RandomLiar(Liar):
    """A fresh belief each step, uniform among all beliefs."""

    def weights(self, *occasion: int) -> Logs:
        return np.log(self._dice(*occasion).exponential(size=self.mission.hypotheses.shape))


class FixedLiar(Liar):
    """Certainty that exactly the agents it accuses are compromised, or of its claim."""

    def weights(self) -> Logs:
        problem, subjects = self.mission.spec.problem, list(self.attack_config.accuse)
        if problem:
            false = (
                name for name in problem.hypotheses if name != self.attack_config.true_hypothesis
            )
            subjects = [problem.hypotheses.index(self.attack_config.claim or next(false))]
        return np.where(self._singling_out(subjects), 0.0, ZERO)


class OpposingLiar(Liar):
    """Zero on the truth, and the rest equal."""

    def weights(self) -> Logs:
        return np.where(self._singling_out(self._truth()), ZERO, 0.0)


class FalseClaimer(OpposingLiar):
    """From the step at which it turns, it claims to fly the rest of its mission, wherever it is."""

    _pretence: tuple[int, Trajectory] | None = None  # The step at which it begins, and its course.

    def claim(self, navigation: Position | None) -> Position | None:
        corridor, spec = self.mission.corridors.get(self.id), self.mission.spec
        if corridor is None or self.step <= self.attack_config.from_step:
            return navigation
        if self._pretence is None:
            last_true = self.flights.claims.get(self.id)
            start = last_true.position if last_true else None
            segments = self.flights.trackers[self.id].segments
            leg = min((each.leg for each in segments if each.leg is not None), default=0)
            trajectory = Trajectory(corridor.flight, spec.cell_metres, start, leg)
            self._pretence = self.step - 1, trajectory
        first_step, trajectory = self._pretence
        return trajectory.at((self.step - first_step) * spec.step_seconds)


class Wormhole(OpposingLiar):
    """It speaks for its accomplices too, and so carries their voices beyond their range."""

    def attack(self, step: int) -> list[Frame]:
        turned = sorted(self._lent_keys.keys() & self._compromised())
        borrowed = [self._write_as(agent, self._lent_keys[agent], step) for agent in turned]
        return super().attack(step) + [frame for message in borrowed for frame in message]


class Equivocator(RandomLiar):
    """A random belief for each listener. What it shares, and the trace shows, is the first's."""

    def attack(self, step: int) -> list[Frame]:
        frames = []
        for n, listener in enumerate(self._others):
            lie = self._as_belief(self.weights(n)) if n else self._shared_belief
            frames += self._send(self._writer.write(step - 1, self._encode(lie)), listener)
        return frames
