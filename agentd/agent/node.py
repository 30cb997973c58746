"""One agent as a state machine, with no I/O, no clock and no randomness.

The daemon and the simulator both drive it like this:

    report = node.launch()
    for step in range(1, steps + 1):
        frames = node.broadcast(step)                    # the belief of step - 1
        node.receive(frame)                              # at any time, any number of times
        node.take_order(frame)                           # likewise, straight from the operator
        report = node.update(inputs)
        state = node.checkpoint()                        # store it, and only then tell the report

After a crash, `restore(state)` and `resume(step)` take the place of `launch()`.
"""

import math

from msgspec.structs import replace
from nacl.signing import SigningKey

from agentd.agent.flight_monitor import FlightMonitor
from agentd.agent.orders import Action, Order, OrderBook
from agentd.agent.report import Grounds, Report, StepInput
from agentd.agent.state import (
    State,
    StoredOrder,
    check_own,
    decode_state,
    encode_state,
    restore_estimator,
    restore_orders,
)
from agentd.common.geometry import Observation, Position, sightings
from agentd.inference.base import UpdateCounts
from agentd.inference.beliefs import LogProbs
from agentd.inference.verdicts import Verdict
from agentd.mission.model import Mission
from agentd.protocol.frames import ORDER_MARK, Frame, FrameWriter, Reason, Rejected, Sortie
from agentd.protocol.messages import Message, MessageDecoder, encode_belief
from agentd.protocol.pacing import StepPacer
from agentd.protocol.receiver import Receiver, SourceAddress, SourceRateLimit

# While no verdict changes, an SD card is asked for no more than this.
_STORE_SECONDS, _STORE_BYTES_PER_SECOND = 1.0, 2**16


def create_decoder(mission: Mission, sortie: Sortie, cached_frames: int = 0) -> MessageDecoder:
    """Return a decoder of this mission's messages. The nodes in one process may share one."""
    spec = mission.spec
    return MessageDecoder(
        sortie,
        spec.radio.largest_frame_bytes,
        mission.hypotheses.shape,
        spec.inference.encoding,
        mission.claim_codec,
        cached_frames,
    )


class Node:
    def __init__(
        self,
        mission: Mission,
        sortie: Sortie,
        agent: int,
        key: SigningKey,
        *,
        paced: bool = True,
        decoder: MessageDecoder | None = None,
    ) -> None:
        self.mission = self._first_mission = mission
        """The mission as it stands. A retask replaces it with one that has the same digest."""
        self.sortie, self.id = sortie, agent
        self.step = 0
        self.orders = OrderBook(mission, sortie, agent)
        self.estimator = mission.create_estimator(agent)
        self.verdicts = dict.fromkeys(mission.subjects, Verdict.UNDECIDED)
        self.grounds: dict[int, Grounds] = {}
        """These are for the verdicts that are not undecided. Both are by the subject's id."""
        self.flights = FlightMonitor(mission, agent)
        self._shared_belief = self.estimator.outgoing_belief
        self._must_restate = False
        self._store_at_step = 0

        spec, frame_bytes = mission.spec, mission.spec.radio.largest_frame_bytes
        self._writer = FrameWriter(sortie, agent, key, frame_bytes)
        self.receiver = Receiver(decoder or create_decoder(mission, sortie), agent, spec.steps)
        self.receiver.restrict(mission.accepted_by(agent))
        modem, peers = spec.radio.modem, len(mission.ids) - 1
        self._pacer: StepPacer | None = None
        if modem and paced:
            self._pacer = StepPacer(modem, mission.step_ns, peers, spec.inference.f)
        self._heard: list[tuple[int, int]] = []
        self._sent_bytes: list[int] = []  # of each message since the last report
        self._sent_order_bytes = 0
        self._order_budget = SourceRateLimit(frames_per_message=1)

    @property
    def local_marginals(self) -> LogProbs:
        return self.estimator.local_marginals

    @property
    def actual_belief(self) -> LogProbs:
        return self.estimator.actual_belief

    @property
    def excused(self) -> list[int]:
        """These are the ids of the agents that are left unjudged, in order."""
        return [self.mission.ids[subject] for subject in sorted(self.estimator.excused)]

    def launch(self) -> Report:
        """Step 0, at which both beliefs are the prior."""
        return self._conclude(UpdateCounts(), readings={}, impossible_readings=0)

    def broadcast(self, step: int) -> list[Frame]:
        def write() -> list[Frame]:
            # Orders go first, so that a peer that lacked one can use the belief that follows.
            orders = self.orders.frames_to_send()
            self._sent_order_bytes += sum(map(len, orders))
            message = self._writer.write(step - 1, self._encode(self._shared_belief))
            return [*map(Frame, orders), *self._send(message)]

        return self._pacer.release(step, write) if self._pacer else write()

    def receive(self, frame: bytes, source: SourceAddress = None) -> None:
        """Take anything at all. A frame that completes a good message puts it in the inbox."""
        if self._pacer:
            self._pacer.note_neighbour(source)
        if frame.startswith(ORDER_MARK):
            self._receive_order(frame, source)
        elif message := self.receiver.receive(frame, self.step, source):
            self._hear(message)

    def take_order(self, frame: bytes) -> None:
        """Take a frame of an order, and obey the order once it is whole. Raise Rejected if bad."""
        if order := self.orders.add(frame, self.step):
            self._obey(order)

    def relay_orders(self) -> list[bytes]:
        """Return the frames of orders to send before the start, when no message goes out."""
        self._order_budget.reset()
        return self.orders.frames_to_send()

    def count_rejection(self, reason: Reason) -> None:
        """Count something that the shell refused before it could become a frame."""
        self.receiver.rejected[reason] += 1

    def update(self, inputs: StepInput) -> Report:
        """Close a step. With no position or no report from the sensor, the local belief stays."""
        step, position, readings = inputs.step, inputs.position, inputs.readings
        unwatched, navigation = inputs.unwatched, inputs.navigation
        self.step, impossible_readings, likelihoods = step, 0, None
        self._order_budget.reset()
        if position is None or readings is None:
            readings = None
        else:
            likelihoods = self.mission.log_likelihoods(self.id, step, position, readings)
            for subject in unwatched:
                likelihoods[self.mission.index[subject]] = 0.0
        if self.mission.corridors:
            seen = None if readings is None else sightings(readings)
            of_flights = self.flights.close_step(
                step, self.claim(navigation), position, seen, unwatched
            )
            likelihoods = of_flights if likelihoods is None else likelihoods + of_flights
        if likelihoods is not None:
            in_handover = (j for j, first in self.orders.judged_from.items() if step < first)
            for subject in in_handover:
                likelihoods[self.mission.index[subject]] = 0.0
            impossible_readings = self.estimator.observe(likelihoods, step)
        return self._conclude(self.estimator.update(), readings, impossible_readings)

    def share(self, actual_belief: LogProbs) -> LogProbs:
        """What to tell the team of this step, given what a good agent would."""
        return actual_belief

    def claim(self, navigation: Position | None) -> Position | None:
        """Return the position to claim for this step, given the one that a good agent would."""
        return navigation

    def checkpoint(self) -> bytes | None:
        """The state, if it is due to be stored: when a verdict has changed, and now and then."""
        if self.step < self._store_at_step:
            return None
        state = self.snapshot()
        seconds = max(_STORE_SECONDS, len(state) / _STORE_BYTES_PER_SECOND)
        self._store_at_step = self.step + math.ceil(seconds * 1e9 / self.mission.step_ns)
        return state

    def snapshot(self) -> bytes:
        algorithm = self.estimator.algorithm.save()
        return encode_state(
            State(
                mission_digest=self.mission.digest,
                sortie_digest=self.sortie.digest,
                agent=self.id,
                step=self.step,
                local_marginals=encode_belief(self.local_marginals),
                actual_belief=encode_belief(algorithm.actual_belief),
                verdicts=self.verdicts,
                grounds=self.grounds,
                fused_senders=[self.mission.ids[sender] for sender in algorithm.fused_senders],
                marks=self.receiver.windows,
                evidence=None if algorithm.evidence is None else encode_belief(algorithm.evidence),
                rule=algorithm.rule,
                excused=self.excused,
                flight_status=self.flights.statuses,
                deviations=self.flights.deviations,
                orders=[StoredOrder(each.step, each.frames) for each in self.orders.held.values()],
            )
        )

    def restore(self, snapshot: bytes) -> None:
        """Raises UnusableState, and then has changed nothing."""
        state = decode_state(snapshot)
        check_own(state, self.mission, self.sortie, self.id)
        orders = restore_orders(state, self._first_mission, self.sortie)
        self.estimator = restore_estimator(state, self._first_mission)
        self.verdicts = dict.fromkeys(self.mission.subjects, Verdict.UNDECIDED) | state.verdicts
        self.grounds = state.grounds
        self.orders = orders
        self._follow_orders()
        for subject, first_step in orders.judged_from.items():
            self.flights.reset(self.mission, subject, first_step)
        self.step, self._shared_belief = state.step, self.estimator.outgoing_belief
        self.receiver.windows |= state.marks
        self.flights.restore(state.flight_status, state.deviations)

    def resume(self, step: int) -> int:
        """Carry on after a gap, at this step or the first that has not been closed. Gives which.

        Messages from before it are refused, since those heard after the state was last stored
        have left no mark. The next report states every verdict, since whoever reads it may have
        missed a change.
        """
        last_closed, self.step = self.step, max(self.step, step - 1)
        judged_from = dict(self.orders.judged_from)
        self.orders.skip_steps(last_closed, self.step)
        for subject, first_step in self.orders.judged_from.items() - judged_from.items():
            self.flights.reset(self.mission, subject, first_step)
        self._shared_belief, self._must_restate = self.share(self.estimator.outgoing_belief), True
        self.flights.resume(self.step)
        for sender in self.mission.accepted_by(self.id) or self.mission.ids:
            self.receiver.windows[sender].advance_to(self.step - 1)
        return self.step + 1

    def _receive_order(self, frame: bytes, source: SourceAddress) -> None:
        """Copies of good frames cost nothing. A source may send only a few bad ones a step."""
        if self.orders.has_frame(frame):
            return
        if not self._order_budget.allows(source):
            self.count_rejection(Reason.FLOOD)
            return
        try:
            self.take_order(frame)
        except Rejected as rejection:
            self.count_rejection(rejection.reason)
            self._order_budget.charge(source)

    def _obey(self, order: Order) -> None:
        """Any verdict that the order changes is in the next report."""
        self._follow_orders()
        self._store_at_step, subject = self.step, order.agent
        if order.action == Action.REVOKE:
            self.estimator.empty_inbox()
        elif self.orders.is_excused(subject):
            self.estimator.excused.add(self.mission.index[subject])
        else:
            self.estimator.excused.discard(self.mission.index[subject])
        if self.orders.is_reset(order):
            self.estimator.forget(self.mission.index[subject])
            self.flights.reset(self.mission, subject, self.orders.judged_from[subject])
            self._shared_belief = self.share(self.estimator.outgoing_belief)

    def _follow_orders(self) -> None:
        self.mission = self.orders.mission
        self.receiver.restrict(self.mission.accepted_by(self.id), self.orders.revoked)

    def _hear(self, message: Message) -> None:
        if self.orders.receive_digest(message.sender, message.orders_digest):
            self.estimator.receive(self.mission.index[message.sender], message.belief)
            self.flights.receive_deviations(message)
        # Whatever orders it shows, a vehicle is held to its own claims.
        self.flights.receive_claim(message, open_step=self.step + 1)
        self._heard.append((message.sender, message.step))

    def _encode(self, belief: LogProbs, sender: int | None = None) -> bytes:
        """Return a message's payload. Under another sender's id, it holds no claim."""
        payload = encode_belief(belief, self.mission.spec.inference.encoding)
        if codec := self.mission.claim_codec:
            claim = self.flights.claims.get(self.id) if sender in (None, self.id) else None
            payload += codec.encode(self.step, claim, self.flights.deviations)
        return payload + self.orders.digest

    def _send(self, message: list[bytes], listener: int | None = None) -> list[Frame]:
        self._sent_bytes.append(sum(map(len, message)))
        return [Frame(data, listener) for data in message]

    def _judge(self) -> dict[int, Verdict]:
        """Bring the verdicts and their grounds up to date, and return those that have changed."""
        changed = {}
        for index, verdict, basis in self.estimator.judge():
            subject = self.mission.subjects[index]
            changed[subject] = self.verdicts[subject] = verdict
            self.grounds.pop(subject, None)
            if basis is None:
                continue
            peers = [self.mission.ids[peer] for peer in basis.peers]
            grounds = Grounds(self.step, basis.own_readings, peers)
            if subject in self.flights.trackers:
                grounds = replace(grounds, reason=self.flights.explain(subject, grounds))
            self.grounds[subject] = grounds
        return changed

    def _conclude(
        self, update: UpdateCounts, readings: Observation | None, impossible_readings: int
    ) -> Report:
        estimator = self.estimator
        sends_evidence = estimator.algorithm.sends_evidence
        shared = self._shared_belief = self.share(estimator.outgoing_belief)
        if changed := self._judge():
            self._store_at_step = self.step
        flight_status = self.flights.update_statuses(self.step, self.verdicts)
        verdicts = changed
        if self._must_restate:
            verdicts, flight_status = dict(self.verdicts), dict(self.flights.statuses)
        report = Report(
            agent=self.id,
            step=self.step,
            readings=readings,
            heard=sorted(self._heard),
            local_belief=estimator.local_belief.ravel(),
            actual_belief=(estimator.actual_belief if sends_evidence else shared).ravel(),
            evidence=shared.ravel() if sends_evidence else None,
            suspicion=self.mission.hypotheses.suspicion(estimator.marginals).tolist(),
            verdicts=verdicts,
            case_one=update.case_one,
            collapsed=update.collapsed,
            impossible_readings=impossible_readings,
            rejected={reason.value: n for reason, n in self.receiver.rejected.items()},
            messages_sent=len(self._sent_bytes),
            bytes_sent=sum(self._sent_bytes) + self._sent_order_bytes,
            grounds={j: self.grounds[j] for j in verdicts if j in self.grounds},
            flight_status=flight_status,
        )
        self._heard.clear()
        self._sent_bytes.clear()
        self.receiver.rejected.clear()
        self._must_restate, self._sent_order_bytes = False, 0
        return report
