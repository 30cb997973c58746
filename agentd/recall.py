"""From a stored state back to a mind, if the state is this agent's own and makes sense."""

from agentd.inference.beliefs import ZERO, Logs, log_sum
from agentd.mind import Mind
from agentd.mission.model import Mission
from agentd.orders.book import OrderBook
from agentd.state import SpentState, State, UnusableState
from agentd.wire.encoding import decode_belief
from agentd.wire.rejections import Rejected
from agentd.wire.signing import Sortie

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


def orders_from(state: State, mission: Mission, sortie: Sortie) -> OrderBook:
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


def mind_from(state: State, mission: Mission, agent: int) -> Mind:
    inference, shape = mission.spec.inference, mission.hypotheses.shape
    factors = _stored_belief(state.local_statuses, mission.prior_statuses.shape, _LOWEST_STATUS)
    if (state.evidence is None) == (inference.algorithm == "witness"):
        raise UnusableState("is damaged: it is not of this mission's algorithm")
    evidence = None if state.evidence is None else _stored_logs(state.evidence, shape)
    is_open = inference.hypotheses == "open"  # then it is no distribution
    actual_belief = (_stored_logs if is_open else _stored_belief)(state.actual_belief, shape)
    mind = Mind(mission, agent, factors, actual_belief, evidence)
    mind.recall(state.verdicts, state.grounds)
    mind.excused = set(state.excused)
    mind.advice = dict.fromkeys(mission.index[adviser] for adviser in state.advisers)
    if mind.own_rule and state.rule is not None:
        mind.own_rule.rule.restore(state.rule)
    return mind


def _stored_logs(data: bytes, shape: tuple[int, ...]) -> Logs:
    try:
        return decode_belief(data, shape)
    except Rejected:
        raise UnusableState(_NO_BELIEF) from None


def _stored_belief(data: bytes, shape: tuple[int, ...], lowest: float = ZERO) -> Logs:
    belief = _stored_logs(data, shape)
    if (abs(log_sum(belief)) > _ROUNDING).any() or (belief[belief > ZERO] < lowest).any():
        raise UnusableState(_NO_BELIEF)
    return belief
