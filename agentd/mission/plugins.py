"""Where a user's own fusion rules and sensor models join a mission."""

from collections.abc import Sequence
from numbers import Integral

from agentd.common.registry import Registry
from agentd.common.schema import ConfigError
from agentd.inference.rules import RULES, FusionRule, PluginRuleAdapter, Rule
from agentd.mission.sensors import SENSORS
from agentd.mission.spec import InferenceSpec, MissionSpec

RULE_PLUGINS: Registry[FusionRule] = Registry(FusionRule, reserved=RULES)


def check_plugins(spec: MissionSpec) -> None:
    """Not a part of reading a mission, since a stored run must open without them."""
    inference, sight = spec.inference, spec.sight
    RULE_PLUGINS.check(("inference", "rule"), inference.rule, inference.parameters, inference.f)
    if name := plugin_rule(spec):
        _check_quorum(inference, name)
    if name := plugin_sensor(spec):
        SENSORS.check(("sensor", "model"), name, sight.parameters)


def _check_quorum(inference: InferenceSpec, name: str) -> None:
    try:
        quorum = quorum_of(inference)
    except AttributeError as error:
        cure = "its __init__ must take f, and call super().__init__(f)"
        raise ConfigError(
            ("inference", "rule"), f"{name} has no quorum ({error}); {cure}"
        ) from None
    if not (isinstance(quorum, Integral) and quorum >= 0):
        cure = "make it a whole number from 0, or a @property that gives one"
        raise ConfigError(("inference", "rule"), f"{name}'s quorum is {quorum!r}; {cure}")


def plugin_rule(spec: MissionSpec) -> str | None:
    is_own = spec.inference.algorithm_class.uses_rule and spec.inference.rule not in RULES
    return spec.inference.rule if is_own else None


def plugin_sensor(spec: MissionSpec) -> str | None:
    name = spec.sight.model_name
    return None if SENSORS.is_bundled(name) else name


def has_its_sensor(spec: MissionSpec) -> bool:
    """A stored run may be opened without the plug-in that has it."""
    return (name := plugin_sensor(spec)) is None or name in SENSORS


def make_rule(inference: InferenceSpec, agent: int, ids: Sequence[int]) -> Rule:
    if inference.rule in RULES:
        return RULES[inference.rule](inference.f)
    rule = RULE_PLUGINS.make(inference.rule, inference.parameters, inference.f)
    return PluginRuleAdapter(rule, agent, ids)


def quorum_of(inference: InferenceSpec) -> int:
    """Return how many agents' beliefs the algorithm needs before it acts on its peers' word."""
    return inference.algorithm_class.quorum(inference.f, make_rule(inference, 0, [0]).quorum)


def peers_needed(inference: InferenceSpec) -> int:
    """Return how many of the quorum must be other agents."""
    return inference.algorithm_class.peers_needed(inference.f, make_rule(inference, 0, [0]).quorum)
