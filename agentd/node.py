"""One agent as a state machine, with no I/O, no clock and no randomness.

The daemon and the simulator both drive it like this:

    report = node.launch()
    for step in range(1, steps + 1):
        frames = node.broadcast(step)                    # the belief of step - 1
        node.receive(frame)                              # at any time, any number of times
        report = node.update(step, position, readings)
"""

import numpy as np
from nacl.signing import SigningKey

from agentd.cells import Cell, Readings
from agentd.inference.algorithms import ALGORITHMS, Update
from agentd.inference.baselines import BASELINES, Consensus
from agentd.inference.beliefs import Logs, bayes, credible
from agentd.inference.hypotheses import COMPROMISED
from agentd.inference.rules import RULES
from agentd.inference.verdicts import Verdict, judge
from agentd.mission.model import Mission
from agentd.report import Report
from agentd.wire.encoding import encode_belief
from agentd.wire.frames import Frame, Writer
from agentd.wire.receiver import Receiver
from agentd.wire.rejections import Reason
from agentd.wire.signing import Sortie


class Node:
    def __init__(self, mission: Mission, sortie: Sortie, agent: int, key: SigningKey) -> None:
        self.mission, self.id = mission, agent
        self.step = 0
        self.verdicts = dict.fromkeys(mission.ids, Verdict.UNDECIDED)

        settings, hypotheses = mission.spec.inference, mission.hypotheses
        # Readings of different agents are independent, so the local belief stays a product.
        self._local_statuses = mission.prior_statuses
        self._local_belief = self._shared_belief = hypotheses.belief_from(self._local_statuses)
        self._algorithm = (ALGORITHMS | BASELINES)[settings.algorithm](
            agent=mission.index[agent],
            prior=self._local_belief,
            sources=hypotheses.source_sets(mission.sources),
            rule=RULES[settings.rule](settings.f),
        )
        self._log_threshold = hypotheses.log_threshold(
            settings.prior_compromised, settings.false_verdict_rate
        )

        frame_bytes = mission.spec.radio.frame_bytes
        self._writer = Writer(sortie, agent, key, frame_bytes)
        self._receiver = Receiver(
            sortie, agent, hypotheses.shape, frame_bytes, mission.spec.steps, settings.encoding
        )
        self._heard: list[tuple[int, int]] = []
        self._sent_bytes: list[int] = []  # of each message since the last report

    def launch(self) -> Report:
        """Step 0, at which both beliefs are the prior."""
        return self._conclude(Update(self._local_belief), readings={}, impossible_readings=0)

    def broadcast(self, step: int) -> list[Frame]:
        payload = encode_belief(self._shared_belief, self.mission.spec.inference.encoding)
        frames = self._writer.write(step - 1, payload)
        self._sent_bytes.append(sum(map(len, frames)))
        return [Frame(data) for data in frames]

    def receive(self, frame: bytes) -> None:
        """Take anything at all. A frame that completes a good message puts it in the inbox."""
        if message := self._receiver.feed(frame, self.step):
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

    def _observe(self, likelihoods: Logs) -> int:
        """Gives how many of the readings were impossible, and so ignored."""
        hypotheses = self.mission.hypotheses
        if isinstance(self._algorithm, Consensus):  # the rest need only the local belief
            evidence = credible(self._local_statuses, likelihoods)
            self._algorithm.observe(hypotheses.belief_from(evidence))
        self._local_statuses, impossible_readings = bayes(self._local_statuses, likelihoods)
        self._local_belief = hypotheses.belief_from(self._local_statuses)
        return impossible_readings

    def _conclude(
        self, update: Update, readings: Readings | None, impossible_readings: int
    ) -> Report:
        self._shared_belief = self.share(update.actual_belief)
        statuses = self.mission.hypotheses.statuses_in(update.actual_belief)
        report = Report(
            agent=self.id,
            step=self.step,
            readings=readings,
            heard=sorted(self._heard),
            local_belief=self._local_belief.ravel(),
            actual_belief=self._shared_belief.ravel(),
            suspicion=np.exp(statuses[:, COMPROMISED]).clip(max=1.0).tolist(),
            verdicts=self._revise_verdicts(statuses),
            case_one=update.case_one,
            collapsed=update.collapsed,
            impossible_readings=impossible_readings,
            rejected={reason.value: n for reason, n in self._receiver.rejected.items()},
            messages_sent=len(self._sent_bytes),
            bytes_sent=sum(self._sent_bytes),
        )
        self._heard.clear()
        self._sent_bytes.clear()
        self._receiver.rejected.clear()
        return report

    def _revise_verdicts(self, statuses: Logs) -> dict[int, Verdict]:
        verdicts = zip(self.mission.ids, judge(statuses, self._log_threshold), strict=True)
        changed = {subject: new for subject, new in verdicts if new != self.verdicts[subject]}
        self.verdicts |= changed
        return changed
