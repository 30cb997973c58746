"""From a stored state back to a mind, if the state is this agent's own and makes sense."""

import hashlib
import struct

import msgspec

from agentd.agent.estimator import Estimator
from agentd.agent.orders import OrderBook
from agentd.agent.report import FlightStatus, Grounds
from agentd.inference.beliefs import ZERO, LogProbs, log_sum
from agentd.inference.verdicts import Verdict
from agentd.mission.model import Mission
from agentd.protocol.frames import Rejected, Sortie
from agentd.protocol.messages import Deviation, decode_belief
from agentd.protocol.receiver import MAX_STEPS_AHEAD, ReplayWindow

# MERGED:
# What a node needs to carry on after a crash, and its bytes. See docs/reference/files.md.
#
#     "skyjury state\n"   format, 2 bytes   SHA-256 of the rest   a msgpack map
#
# The inbox is left out. It is as large as a belief for each peer, and peers fill it again.

FORMAT = 1

_MAGIC = b"skyjury state\n"
_HEADER = struct.Struct(f">{len(_MAGIC)}sH32s")


class UnusableState(Exception):
    """Reads as "the saved state …"."""


class SpentState(UnusableState):
    """Of an earlier sortie that was flown to its end. Nothing is wrong."""


class StoredOrder(msgspec.Struct, frozen=True, array_like=True):
    step: int
    """The last step that had been closed when the order was taken."""
    frames: list[bytes]


class State(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    mission_digest: bytes
    sortie_digest: bytes
    agent: int
    step: int
    """The last whose readings it holds."""
    local_statuses: bytes
    actual_belief: bytes
    verdicts: dict[int, Verdict]
    grounds: dict[int, Grounds]
    advisers: list[int]
    """The peers whose beliefs it last used."""
    marks: dict[int, ReplayWindow]
    evidence: bytes | None = None
    """Under the witness rule."""
    rule: bytes | None = None
    """What a user's own rule has saved."""
    excused: list[int] = []
    flight_status: dict[int, FlightStatus] = {}
    deviations: dict[int, Deviation] = {}
    orders: list[StoredOrder] = []
    """These are in the sequence in which they were taken."""

    @property
    def is_timely(self) -> bool:
        """A mark from further ahead than a message may be would lock its peer out."""
        spent = (step for marks in self.marks.values() for step in (marks.last, *marks.early))
        past = [each.step for each in self.grounds.values()] + [each.step for each in self.orders]
        return max(spent, default=0) <= self.step + MAX_STEPS_AHEAD and all(
            0 <= step <= self.step for step in past
        )


def encode_state(state: State) -> bytes:
    body = msgspec.msgpack.encode(state)
    return _HEADER.pack(_MAGIC, FORMAT, hashlib.sha256(body).digest()) + body


def decode_state(data: bytes) -> State:
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise UnusableState("is damaged: it does not begin as a state file does")
    (_, number, checksum), body = _HEADER.unpack_from(data), data[_HEADER.size :]
    if number != FORMAT:
        raise UnusableState(f"is in format {number}, and this Skyjury reads format {FORMAT}")
    if checksum != hashlib.sha256(body).digest():
        raise UnusableState("is damaged: its checksum is wrong")
    try:
        return msgspec.msgpack.decode(body, type=State)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise UnusableState(f"is damaged: {error}") from None


# MERGED:
# From a stored state back to a mind, if the state is this agent's own and makes sense.

_ROUNDING = 1e-6
_LOWEST_STATUS = -1e300  # far below what any readings give; lower ones would overflow when summed
_NO_BELIEF = "is damaged: it holds something that is not a belief"


def check_own(state: State, mission: Mission, sortie: Sortie, agent: int) -> None:
    if state.mission_digest != mission.digest:
        raise UnusableState("is of another mission")
    if state.sortie_digest != sortie.digest:
        if state.step == mission.spec.steps:
            raise SpentState("is of another sortie, which is over")
        raise UnusableState("is of another sortie, with a different start time or roster")
    if state.agent != agent:
        raise UnusableState(f"is agent {state.agent}'s")
    peers = (peer for grounds in state.grounds.values() for peer in grounds.peers)
    if not (
        {*state.advisers, *state.marks, *peers} <= mission.index.keys()
        and mission.knows(state.verdicts, state.grounds)
        and {*state.flight_status, *state.deviations} <= mission.corridors.keys()
        and all(deviation.fits_a_message for deviation in state.deviations.values())
        and not mission.objection_to_excusing(state.excused)
        and 0 <= state.step <= mission.spec.steps
    ):
        raise UnusableState("is damaged: it names an agent or a step that the mission lacks")
    if not state.is_timely:
        raise UnusableState("is damaged: it holds a verdict or a mark from after it was saved")


def restore_orders(state: State, mission: Mission, sortie: Sortie) -> OrderBook:
    orders = OrderBook(mission, sortie, state.agent)
    try:
        for stored in state.orders:
            for frame in stored.frames:
                orders.add(frame, stored.step)
    except Rejected:
        raise UnusableState(
            "is damaged: it holds an order that the operator did not sign"
        ) from None
    return orders


def restore_estimator(state: State, mission: Mission, agent: int) -> Estimator:
    inference, shape = mission.spec.inference, mission.hypotheses.shape
    factors = _stored_belief(state.local_statuses, mission.prior_statuses.shape, _LOWEST_STATUS)
    if (state.evidence is None) == (inference.algorithm == "witness"):
        raise UnusableState("is damaged: it is not of this mission's algorithm")
    evidence = None if state.evidence is None else _stored_logs(state.evidence, shape)
    is_open = inference.hypotheses == "open"  # then it is no distribution
    actual_belief = (_stored_logs if is_open else _stored_belief)(state.actual_belief, shape)
    mind = Estimator(mission, agent, factors, actual_belief, evidence)
    mind.recall(state.verdicts, state.grounds)
    mind.excused = set(state.excused)
    mind.advice = dict.fromkeys(mission.index[adviser] for adviser in state.advisers)
    if mind.own_rule and state.rule is not None:
        mind.own_rule.rule.restore(state.rule)
    return mind


def _stored_logs(data: bytes, shape: tuple[int, ...]) -> LogProbs:
    try:
        return decode_belief(data, shape)
    except Rejected:
        raise UnusableState(_NO_BELIEF) from None


def _stored_belief(data: bytes, shape: tuple[int, ...], lowest: float = ZERO) -> LogProbs:
    belief = _stored_logs(data, shape)
    if (abs(log_sum(belief)) > _ROUNDING).any() or (belief[belief > ZERO] < lowest).any():
        raise UnusableState(_NO_BELIEF)
    return belief
