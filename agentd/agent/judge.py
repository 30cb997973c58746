"""One agent's verdicts, from its beliefs and from all that may overrule them.

A verdict normally follows from the actual belief, as the estimator decides it. Three things come
before that:

- A subject that the operator has excused is undecided.
- A subject that has been convicted is accused. The agent convicts on proof from the radio, and on
  readings that fit none of the hypotheses.
- An agent that suspects its own position withdraws the accusations that rest on its sensor.
"""

from collections.abc import Collection, Mapping

import numpy as np
from msgspec.structs import replace

from agentd.agent.convictions import Convictions
from agentd.agent.flight_monitor import FlightMonitor
from agentd.agent.report import Grounds
from agentd.agent.state import State
from agentd.agent.weighing import Weigher
from agentd.inference.base import VerdictBasis
from agentd.inference.beliefs import LogProbs
from agentd.inference.estimator import Estimator
from agentd.inference.verdicts import Verdict
from agentd.mission.model import Mission
from agentd.protocol.convictions import ConvictionReason
from agentd.protocol.receiver import Proof


class Judge:
    """A judge holds one agent's verdicts, and the grounds of each. It knows subjects by id."""

    def __init__(
        self,
        mission: Mission,
        agent: int,
        estimator: Estimator,
        weigher: Weigher,
        flights: FlightMonitor,
        convictions: Convictions,
    ) -> None:
        self._mission = mission
        self._agent = agent
        self._estimator = estimator
        self._weigher = weigher
        self._flights = flights
        self._convictions = convictions
        self.verdicts = dict.fromkeys(mission.subjects, Verdict.UNDECIDED)
        self.grounds: dict[int, Grounds] = {}
        """What each verdict rests on, for the subjects that are not undecided."""

    def restore(self, state: State) -> None:
        self.verdicts |= state.verdicts
        self.grounds = state.grounds

    def convict_on_proofs(
        self, proofs: Mapping[int, Proof], judged_from: Mapping[int, int]
    ) -> None:
        """Convict each sender that has given itself away since it was last judged afresh."""
        for sender, proof in proofs.items():
            if proof.step >= judged_from.get(sender, 0):
                self._convictions.convict(sender, proof.reason)

    def convict_on_readings(self) -> None:
        """Convict each subject that this agent's readings have found on neither of its routes."""
        local_belief, actual_belief = self._estimator.local_belief, self._estimator.actual_belief
        for index in self._weigher.on_neither_route(local_belief, actual_belief):
            self._convictions.convict(self._mission.ids[index], ConvictionReason.NEITHER_ROUTE_FITS)
        if self._accuses_alone:  # What it finds alone then spreads as convictions do.
            for subject in self._accused_by(local_belief):
                self._convictions.convict(subject, ConvictionReason.OFF_ROUTE)

    def check_own_position(self, revoked: Collection[int]) -> bool:
        """Return whether the agent has just come to suspect its own position.

        If it has, all that its sensor has found is withdrawn.
        """
        estimator, ids = self._estimator, self._mission.ids
        accused = self._accused_by(estimator.actual_belief)
        if not self._flights.comes_to_suspect_own_position(
            self._accused_by(estimator.local_belief),
            uncounted={*revoked, *(ids[index] for index in estimator.excused)},
            is_accused=self._agent in accused,
        ):
            return False
        # What rests on a corridor or on its peers' word does not depend on where this agent is.
        kept = {self._agent, *accused} - self._flights.disputed
        for index in np.flatnonzero(estimator.actual_belief < 0).tolist():
            if ids[index] not in kept:
                estimator.forget(index)
                self._weigher.forget(index)
        return True

    def update_verdicts(self, step: int) -> dict[int, Verdict]:
        """Bring the verdicts and their grounds up to date, and return those that have changed."""
        mission, convicted = self._mission, self._convictions.held
        changed = {}
        # An agent that is only wrong about where it is does not join its peers in accusing it.
        withheld = [mission.index[self._agent]] if self._flights.own_position_suspect else []
        decisions = self._estimator.judge(withheld, accuses_alone=self._accuses_alone)
        for index, verdict, basis in decisions:
            subject = mission.subjects[index]
            grounds = None if basis is None else self._grounds_of(subject, basis, step)
            if subject not in convicted:
                changed[subject] = verdict
                self._set_verdict(subject, verdict, grounds)
        for subject, conviction in convicted.items():
            grounds = self.grounds.get(subject)
            if mission.index[subject] in self._estimator.excused:
                if self.verdicts[subject] != Verdict.UNDECIDED:
                    changed[subject] = Verdict.UNDECIDED
                    self._set_verdict(subject, Verdict.UNDECIDED, None)
            elif grounds is None or grounds.reason != conviction.description:
                changed[subject] = Verdict.ACCUSED
                self._set_verdict(subject, Verdict.ACCUSED, conviction.grounds(step))
        return changed

    @property
    def _accuses_alone(self) -> bool:
        """Whether the actual belief can no longer be trusted to accuse.

        Safety protects only a true hypothesis, and with a vehicle on neither route there is none.
        Where one belief holds every subject, a liar can then use the disagreement on that vehicle
        to frame another. Proof does not count, since the peers may never come to share it.
        """
        is_joint = self._mission.hypotheses.has_correlations
        return is_joint and self._convictions.has_one_on_neither_route

    def _accused_by(self, belief: LogProbs) -> list[int]:
        return [self._mission.ids[index] for index in self._estimator.affirmed_by(belief)]

    def _grounds_of(self, subject: int, basis: VerdictBasis, step: int) -> Grounds:
        peers = [self._mission.ids[peer] for peer in basis.peers]
        grounds = Grounds(step, basis.own_readings, peers)
        if subject in self._mission.claimants:
            return replace(grounds, reason=self._flights.explain(subject, grounds))
        return grounds

    def _set_verdict(self, subject: int, verdict: Verdict, grounds: Grounds | None) -> None:
        self.verdicts[subject] = verdict
        if grounds:
            self.grounds[subject] = grounds
        else:
            self.grounds.pop(subject, None)
