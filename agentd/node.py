"""One agent as a state machine, with no I/O, no clock and no randomness.

The daemon and the simulator both drive it like this:

    report = node.launch()
    for step in range(1, steps + 1):
        frames = node.broadcast(step)                    # the belief of step - 1
        node.receive(frame)                              # at any time, any number of times
        report = node.update(step, position, readings)
        state = node.checkpoint()                        # store it, and only then tell the report

After a crash, `restore(state)` and `resume(step)` take the place of `launch()`.
"""

import math
from collections.abc import Mapping

import numpy as np
from nacl.signing import SigningKey

from agentd.cells import Cell, Readings
from agentd.inference.algorithms import ALGORITHMS, Update
from agentd.inference.baselines import BASELINES, Consensus
from agentd.inference.beliefs import ZERO, Logs, bayes, credible, log_sum
from agentd.inference.grounds import support_for
from agentd.inference.hypotheses import COMPROMISED
from agentd.inference.rules import RULES
from agentd.inference.verdicts import Verdict, judge
from agentd.mission.model import Mission
from agentd.report import Grounds, Report
from agentd.state import SpentState, State, UnusableState, decode_state, encode_state
from agentd.wire.budget import Source
from agentd.wire.encoding import decode_belief, encode_belief, encoded_bytes
from agentd.wire.frames import Frame, Writer
from agentd.wire.receiver import Receiver
from agentd.wire.rejections import Reason, Rejected
from agentd.wire.signing import Sortie

# While no verdict changes, an SD card is asked for no more than this.
_STORE_SECONDS, _STORE_BYTES_PER_SECOND = 1.0, 2**16

_ROUNDING = 1e-6
_LOWEST_STATUS = -1e300  # far below what any readings give; lower ones would overflow when summed


class Node:
    def __init__(self, mission: Mission, sortie: Sortie, agent: int, key: SigningKey) -> None:
        self.mission, self.sortie, self.id = mission, sortie, agent
        self.step = 0
        self.verdicts = dict.fromkeys(mission.ids, Verdict.UNDECIDED)
        self.grounds: dict[int, Grounds] = {}

        settings, hypotheses = mission.spec.inference, mission.hypotheses
        self._start_from(mission.prior_statuses, hypotheses.belief_from(mission.prior_statuses))
        self._log_threshold = hypotheses.log_threshold(
            settings.prior_compromised, settings.false_verdict_rate
        )
        self._advice: Mapping[int, Logs | None] = {}  # from the last update that used peers
        self._must_restate = False
        self._store_at_step = 0

        frame_bytes = mission.spec.radio.frame_bytes
        self._writer = Writer(sortie, agent, key, frame_bytes)
        self._receiver = Receiver(
            sortie, agent, hypotheses.shape, frame_bytes, mission.spec.steps, settings.encoding
        )
        self._heard: list[tuple[int, int]] = []
        self._sent_bytes: list[int] = []  # of each message since the last report

    def launch(self) -> Report:
        """Step 0, at which both beliefs are the prior."""
        return self._conclude(Update(self.actual_belief), readings={}, impossible_readings=0)

    def broadcast(self, step: int) -> list[Frame]:
        return self._send(self._writer.write(step - 1, self._encode(self._shared_belief)))

    def receive(self, frame: bytes, source: Source = None) -> None:
        """Take anything at all. A frame that completes a good message puts it in the inbox."""
        if message := self._receiver.feed(frame, self.step, source):
            self._algorithm.hear(self.mission.index[message.sender], message.belief)
            self._heard.append((message.sender, message.step))

    def count_rejection(self, reason: Reason) -> None:
        """Count something that the shell refused before it could become a frame."""
        self._receiver.rejected[reason] += 1

    def update(self, step: int, position: Cell | None, readings: Readings | None) -> Report:
        """Close a step. With no position or no report from the sensor, the local belief stays."""
        self.step, impossible_readings = step, 0
        if position is None or readings is None:
            readings = None
        else:
            likelihoods = self.mission.log_likelihoods(self.id, step, position, readings)
            impossible_readings = self._observe(likelihoods)
        update = self._algorithm.update(self._local_belief)
        return self._conclude(update, readings, impossible_readings)

    def share(self, actual_belief: Logs) -> Logs:
        """What to tell the team of this step. A good agent tells the truth."""
        return actual_belief

    def checkpoint(self) -> bytes | None:
        """The state, if it is due to be stored: when a verdict has changed, and now and then."""
        if self.step < self._store_at_step:
            return None
        belief_bytes = encoded_bytes(self.mission.hypotheses.shape)
        seconds = max(_STORE_SECONDS, belief_bytes / _STORE_BYTES_PER_SECOND)
        self._store_at_step = self.step + math.ceil(seconds * 1e9 / self.mission.step_ns)
        return self.snapshot()

    def snapshot(self) -> bytes:
        return encode_state(
            State(
                mission_digest=self.mission.digest,
                sortie_digest=self.sortie.digest,
                agent=self.id,
                step=self.step,
                local_statuses=encode_belief(self.local_statuses),
                actual_belief=encode_belief(self.actual_belief),
                verdicts=self.verdicts,
                grounds=self.grounds,
                advisers=[self.mission.ids[adviser] for adviser in self._advice],
                marks=self._receiver.marks,
            )
        )

    def restore(self, snapshot: bytes) -> None:
        """Raises UnusableState, and then has changed nothing."""
        state = decode_state(snapshot)
        self._check_own(state)
        self._start_from(
            _stored_belief(state.local_statuses, self.local_statuses.shape, _LOWEST_STATUS),
            _stored_belief(state.actual_belief, self.actual_belief.shape),
        )
        self.step, self.grounds = state.step, state.grounds
        self.verdicts |= state.verdicts
        self._advice = dict.fromkeys(self.mission.index[adviser] for adviser in state.advisers)
        self._receiver.marks |= state.marks

    def resume(self, step: int) -> int:
        """Carry on after a gap, at this step or the first that has not been closed. Gives which.

        Messages from before it are refused, since those heard after the state was last stored
        have left no mark. The next report states every verdict, since whoever reads it may have
        missed a change.
        """
        self.step = max(self.step, step - 1)
        self._shared_belief, self._must_restate = self.share(self.actual_belief), True
        for sender in self.mission.ids:
            self._receiver.marks[sender].spend_through(self.step - 1)
        return self.step + 1

    def _start_from(self, local_statuses: Logs, actual_belief: Logs) -> None:
        mission, settings = self.mission, self.mission.spec.inference
        # Readings of different agents are independent, so the local belief stays a product.
        self.local_statuses: Logs = local_statuses
        self._local_belief = mission.hypotheses.belief_from(local_statuses)
        self.actual_belief: Logs = actual_belief
        self._shared_belief = actual_belief
        self._algorithm = (ALGORITHMS | BASELINES)[settings.algorithm](
            agent=mission.index[self.id],
            prior=actual_belief,
            sources=mission.hypotheses.source_sets(mission.sources),
            rule=RULES[settings.rule](settings.f),
        )

    def _check_own(self, state: State) -> None:
        if state.mission_digest != self.mission.digest:
            raise UnusableState("is of another mission")
        if state.sortie_digest != self.sortie.digest:
            if state.step == self.mission.spec.steps:
                raise SpentState("is of another sortie, which is over")
            raise UnusableState("is of another sortie, with a different start time or roster")
        if state.agent != self.id:
            raise UnusableState(f"is agent {state.agent}'s")
        named = {*state.verdicts, *state.grounds, *state.advisers, *state.marks}
        named.update(peer for grounds in state.grounds.values() for peer in grounds.peers)
        if not (named <= self.verdicts.keys() and 0 <= state.step <= self.mission.spec.steps):
            raise UnusableState("is damaged: it names an agent or a step that the mission lacks")
        if not state.is_timely:
            raise UnusableState("is damaged: it holds a verdict or a mark from after it was saved")

    def _encode(self, belief: Logs) -> bytes:
        return encode_belief(belief, self.mission.spec.inference.encoding)

    def _send(self, message: list[bytes], listener: int | None = None) -> list[Frame]:
        self._sent_bytes.append(sum(map(len, message)))
        return [Frame(data, listener) for data in message]

    def _observe(self, likelihoods: Logs) -> int:
        """Gives how many of the readings were impossible, and so ignored."""
        hypotheses = self.mission.hypotheses
        if isinstance(self._algorithm, Consensus):  # the rest need only the local belief
            evidence = credible(self.local_statuses, likelihoods)
            self._algorithm.observe(hypotheses.belief_from(evidence))
        self.local_statuses, impossible_readings = bayes(self.local_statuses, likelihoods)
        self._local_belief = hypotheses.belief_from(self.local_statuses)
        return impossible_readings

    def _conclude(
        self, update: Update, readings: Readings | None, impossible_readings: int
    ) -> Report:
        self.actual_belief, self._advice = update.actual_belief, update.advice or self._advice
        self._shared_belief = self.share(update.actual_belief)
        statuses = self.mission.hypotheses.statuses_in(update.actual_belief)
        verdicts = self._revise_verdicts(statuses)
        report = Report(
            agent=self.id,
            step=self.step,
            readings=readings,
            heard=sorted(self._heard),
            local_belief=self._local_belief.ravel(),
            actual_belief=self._shared_belief.ravel(),
            suspicion=np.exp(statuses[:, COMPROMISED]).clip(max=1.0).tolist(),
            verdicts=verdicts,
            case_one=update.case_one,
            collapsed=update.collapsed,
            impossible_readings=impossible_readings,
            rejected={reason.value: n for reason, n in self._receiver.rejected.items()},
            messages_sent=len(self._sent_bytes),
            bytes_sent=sum(self._sent_bytes),
            grounds={j: self.grounds[j] for j in verdicts if j in self.grounds},
        )
        self._heard.clear()
        self._sent_bytes.clear()
        self._receiver.rejected.clear()
        self._must_restate = False
        return report

    def _revise_verdicts(self, statuses: Logs) -> dict[int, Verdict]:
        """Gives those to report."""
        verdicts = zip(self.mission.ids, judge(statuses, self._log_threshold), strict=True)
        if changed := {subject: new for subject, new in verdicts if new != self.verdicts[subject]}:
            self.verdicts |= changed
            self._revise_grounds(changed)
            self._store_at_step = self.step
        return dict(self.verdicts) if self._must_restate else changed

    def _revise_grounds(self, changed: Mapping[int, Verdict]) -> None:
        mission, alone = self.mission, judge(self.local_statuses, self._log_threshold)
        advice = {
            mission.ids[peer]: None if belief is None else mission.hypotheses.statuses_in(belief)
            for peer, belief in self._advice.items()
        }
        for subject, verdict in changed.items():
            self.grounds.pop(subject, None)
            if verdict != Verdict.UNDECIDED:
                row = mission.index[subject]
                support = support_for(verdict, alone[row], advice, row)
                self.grounds[subject] = Grounds(self.step, *support)


def _stored_belief(data: bytes, shape: tuple[int, ...], lowest: float = ZERO) -> Logs:
    try:
        belief = decode_belief(data, shape)
    except Rejected:
        belief = None
    if (
        belief is None
        or (abs(log_sum(belief)) > _ROUNDING).any()
        or (belief[belief > ZERO] < lowest).any()
    ):
        raise UnusableState("is damaged: it holds something that is not a belief")
    return belief
