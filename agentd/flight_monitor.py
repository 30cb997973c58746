"""One agent's watch over every vehicle that is on a flight, itself included.

A vehicle that leaves its mission must either say so or lie. So there are two tests of it. A
`CorridorTracker` asks whether its claims follow its mission, and needs no sensor. A `ClaimCheck`
asks whether its claims are true, and needs one. Both give likelihoods for the open hypotheses, from
which the witness rule spreads evidence as it does for any other reading.

Only a vehicle's own signed claims count against it, so nobody can frame it with false ones.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from agentd.basics.cells import Cell, Position
from agentd.inference.beliefs import ZERO, Logs
from agentd.inference.hypotheses import COMPROMISED, GOOD
from agentd.inference.verdicts import Verdict
from agentd.mission.claim_check import ClaimCheck, Look
from agentd.mission.corridor_tracker import CorridorTracker
from agentd.mission.model import Mission
from agentd.protocol.claims import Claim, Deviation
from agentd.report import FlightStatus, Grounds
from agentd.wire.messages import Message


class FlightMonitor:
    def __init__(self, mission: Mission, agent: int) -> None:
        self._mission, self._agent, spec = mission, agent, mission.spec
        self.trackers = {
            subject: CorridorTracker(corridor, spec.inference.grace)
            for subject, corridor in mission.corridors.items()
        }
        self._checks = {
            subject: ClaimCheck(mission, agent, subject)
            for subject in mission.corridors
            if spec.sensor and subject != agent
        }
        self.claims: dict[int, Claim] = {}
        """Each vehicle's latest claim."""
        self.statuses: dict[int, FlightStatus] = {}
        """Each vehicle's status as the last step closed."""
        self.deviations: dict[int, Deviation] = {}
        """Why each accused vehicle is accused. These are passed on to peers."""
        self._left_corridor: dict[int, Deviation] = {}
        self._reported: dict[tuple[int, int], Deviation] = {}  # By subject and sender.
        self._look: Look | None = None
        self._unwatched: Collection[int] = ()
        self._listening_since = 0
        self._judged_from: dict[int, int] = {}
        self._missing_steps = max(3, math.ceil(spec.inference.missing / spec.step_seconds))

    def restore(
        self, statuses: Mapping[int, FlightStatus], deviations: Mapping[int, Deviation]
    ) -> None:
        """Take up stored statuses. A vehicle that had launched may now be on any of its legs."""
        self.statuses, self.deviations = dict(statuses), dict(deviations)
        for subject, status in statuses.items():
            if status not in (FlightStatus.MISSING, FlightStatus.OFF_MISSION):
                self.trackers[subject].status_tracker.status = status

    def resume(self, step: int) -> None:
        """Carry on after a gap. Nobody goes missing for the time that this agent was down."""
        self._listening_since = step

    def start_afresh(self, mission: Mission, subject: int, first_step: int) -> None:
        """Forget what a vehicle has done, and judge it by this mission from that step on."""
        self._mission, self._judged_from[subject] = mission, first_step
        if (old := self.trackers.get(subject)) is None:
            return
        grace_seconds = mission.spec.inference.grace
        tracker = CorridorTracker(mission.corridors[subject], grace_seconds, is_joining=True)
        tracker.status_tracker.status, self.trackers[subject] = old.status_tracker.status, tracker
        if subject in self._checks:
            self._checks[subject] = ClaimCheck(mission, self._agent, subject, first_step)
        self._left_corridor.pop(subject, None)
        self.deviations.pop(subject, None)
        self._reported = {key: why for key, why in self._reported.items() if key[0] != subject}

    def hear_claim(self, message: Message, open_step: int) -> None:
        # A claim from the future would keep its sender's later ones from being judged.
        if message.claim and message.claim.step <= open_step:
            self.follow(message.sender, message.claim)

    def hear_deviations(self, message: Message) -> None:
        for subject, deviation in message.deviations.items():
            self._reported[subject, message.sender] = deviation

    def weigh(
        self,
        step: int,
        own_position: Position | None,
        cell: Cell | None,
        readings: dict[int, Cell] | None,
        unwatched: Collection[int],
    ) -> Logs:
        """Close a step. Return log-likelihoods, agents × 2: if compromised, and if good.

        A peer's claim for a step arrives in the next one, so readings are weighed a step late.
        """
        if own_position:
            self.follow(self._agent, Claim(step, own_position))
        likelihoods, rows = np.zeros((len(self._mission.ids), 2)), self._mission.index
        for subject, check in self._checks.items():
            if self._look and subject not in self._unwatched:
                ratio = check.weigh(self._look, self.claims.get(subject))
                likelihoods[rows[subject], COMPROMISED] = ratio
        for subject in self._left_corridor:
            likelihoods[rows[subject], GOOD] = ZERO
        self._look, self._unwatched = None, unwatched
        if cell is not None and readings is not None:
            self._look = Look(step, cell, own_position.z if own_position else None, readings)
        return likelihoods

    def explain(self, subject: int, grounds: Grounds) -> str:
        """Return why a vehicle has just been accused, and keep that to pass on."""
        check = self._checks.get(subject)
        own = self._left_corridor.get(subject) or (check.deviation if check else None)
        witnesses = [peer for peer in grounds.peers if (subject, peer) in self._reported]
        if own and (grounds.own_readings or not witnesses):
            self.deviations[subject] = own
            return own.describe()
        if witnesses:
            self.deviations[subject] = reported = self._reported[subject, witnesses[0]]
            return f"{reported.describe()}, according to agent {witnesses[0]}"
        return "its accusers have sent no figures"

    def update_statuses(
        self, step: int, verdicts: Mapping[int, Verdict]
    ) -> dict[int, FlightStatus]:
        """Return the statuses that have changed."""
        changed = {}
        for subject in self.trackers:
            if verdicts[subject] == Verdict.ACCUSED:
                status = FlightStatus.OFF_MISSION
            else:
                status = self._status_of_unaccused(subject, step)
                self.deviations.pop(subject, None)
            if status != self.statuses.get(subject):
                changed[subject] = self.statuses[subject] = status
        return changed

    def _status_of_unaccused(self, subject: int, step: int) -> FlightStatus:
        tracker, claim, check = (
            self.trackers[subject],
            self.claims.get(subject),
            self._checks.get(subject),
        )
        claim_step, seen_step = claim.step if claim else -1, check.seen_step if check else -1
        news_step = max(claim_step, seen_step)
        if (
            news_step <= self._listening_since
            and self.statuses.get(subject) == FlightStatus.MISSING
        ):
            return FlightStatus.MISSING
        is_overdue = step - max(news_step, self._listening_since) > self._missing_steps
        status = tracker.status_tracker.status
        if is_overdue and status != FlightStatus.LANDED:  # One that is down is turned off.
            return FlightStatus.MISSING
        if tracker.deviation and status == FlightStatus.ON_MISSION:
            return FlightStatus.RETURNING  # It has been excused, or it would be accused.
        return status

    def follow(self, subject: int, claim: Claim) -> None:
        """Take a claim, unless it is no newer than the last or its sender is on no flight."""
        latest, tracker = self.claims.get(subject), self.trackers.get(subject)
        if tracker is None or (latest and claim.step <= latest.step):
            return
        self.claims[subject] = claim
        if claim.step < self._judged_from.get(subject, 0):
            return
        tracker.follow(claim.step * self._mission.spec.step_seconds, claim.position)
        if tracker.deviation:
            self._left_corridor.setdefault(subject, tracker.deviation)
