"""Where a user's own fusion rules and sensor models join a mission."""

from collections.abc import Sequence
from numbers import Integral

from agentd.documents.schema import BadKey
from agentd.inference.own_rule import FusionRule, OneBallotAtATime
from agentd.inference.rules import RULES, Rule
from agentd.mission.registry import Registry
from agentd.mission.sensing.own_sensor import ModelledSensor, SensorModel
from agentd.mission.sensing.sensor import Sensor
from agentd.mission.spec import InferenceSpec, MissionSpec, SensorSpec

OWN_RULES: Registry[FusionRule] = Registry(FusionRule, reserved=RULES)
OWN_SENSORS: Registry[SensorModel] = Registry(SensorModel, reserved=["gaussian"])


def check_plugins(spec: MissionSpec) -> None:
    """Not a part of reading a mission, since a stored run must open without them."""
    inference, sight = spec.inference, spec.sight
    OWN_RULES.check(("inference", "rule"), inference.rule, inference.parameters, inference.f)
    if name := own_rule(spec):
        _check_quorum(inference, name)
    if sight.model is not None:
        OWN_SENSORS.check(("sensor", "model"), sight.model, sight.parameters)


def _check_quorum(inference: InferenceSpec, name: str) -> None:
    try:
        quorum = quorum_of(inference)
    except AttributeError as error:
        cure = "its __init__ must take f, and call super().__init__(f)"
        raise BadKey(("inference", "rule"), f"{name} has no quorum ({error}); {cure}") from None
    if not (isinstance(quorum, Integral) and quorum >= 0):
        cure = "make it a whole number from 0, or a @property that gives one"
        raise BadKey(("inference", "rule"), f"{name}'s quorum is {quorum!r}; {cure}")


def own_rule(spec: MissionSpec) -> str | None:
    is_own = spec.inference.uses_quorums and spec.inference.rule not in RULES
    return spec.inference.rule if is_own else None


def own_sensor(spec: MissionSpec) -> str | None:
    return None if spec.sight.model == "gaussian" else spec.sight.model


def has_its_sensor(spec: MissionSpec) -> bool:
    """A stored run may be opened without the plug-in that has it."""
    return (name := own_sensor(spec)) is None or name in OWN_SENSORS


def make_rule(inference: InferenceSpec, agent: int, ids: Sequence[int]) -> Rule:
    if inference.rule in RULES:
        return RULES[inference.rule](inference.f)
    rule = OWN_RULES.make(inference.rule, inference.parameters, inference.f)
    return OneBallotAtATime(rule, agent, ids)


def quorum_of(inference: InferenceSpec) -> int:
    return make_rule(inference, 0, [0]).quorum


def make_sensor(gaussian: Sensor, sight: SensorSpec) -> Sensor:
    if (name := sight.model) in (None, "gaussian"):
        return gaussian
    assert name is not None
    return ModelledSensor(**vars(gaussian), make=lambda: OWN_SENSORS.make(name, sight.parameters))
