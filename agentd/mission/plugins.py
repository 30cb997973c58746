"""The fusion rule and the sensor model that a mission names, either of which may be a plug-in's.

A mission is read without looking these names up, because a stored run must open on a machine that
lacks its plug-ins. Whoever is about to run the mission calls `check_plugins` first.
"""

from collections.abc import Sequence
from numbers import Integral

from agentd.common.registry import Registry
from agentd.common.schema import ConfigError
from agentd.inference.rules import RULES, FusionRule, PluginRuleAdapter, Rule
from agentd.mission.sensors import SENSORS, sensor_constructor
from agentd.mission.spec import InferenceSpec, MissionSpec

RULE_PLUGINS: Registry[FusionRule] = Registry(FusionRule, reserved=RULES)


def check_plugins(spec: MissionSpec) -> None:
    """Raise ConfigError if the rule or the sensor model is unknown, or refuses its parameters."""
    inference = spec.inference
    RULE_PLUGINS.check(("inference", "rule"), inference.rule, inference.parameters, inference.f)
    if name := plugin_rule(spec):
        _check_quorum(inference, name)
    if spec.sensor and (name := plugin_sensor(spec)):
        SENSORS.check(("sensor", "model"), name, spec.sensor.parameters)
    elif spec.sensor:  # Finding a bundled sensor's constructor checks its parameters.
        sensor_constructor(spec.sensor.model_name, spec.sensor.parameters)


def _check_quorum(inference: InferenceSpec, name: str) -> None:
    try:
        quorum = quorum_of(inference)
    except AttributeError as error:
        hint = "its __init__ must take f, and call super().__init__(f)"
        raise ConfigError(
            ("inference", "rule"), f"{name} has no quorum ({error}); {hint}"
        ) from None
    if not (isinstance(quorum, Integral) and quorum >= 0):
        hint = "make it a whole number from 0, or a @property that gives one"
        raise ConfigError(("inference", "rule"), f"{name}'s quorum is {quorum!r}; {hint}")


def plugin_rule(spec: MissionSpec) -> str | None:
    """Return the name of the fusion rule, if the mission uses a plug-in's."""
    if spec.inference.algorithm_class.uses_rule and spec.inference.rule not in RULES:
        return spec.inference.rule
    return None


def plugin_sensor(spec: MissionSpec) -> str | None:
    """Return the name of the sensor model, if the mission uses a plug-in's."""
    if spec.sensor and not SENSORS.is_bundled(spec.sensor.model_name):
        return spec.sensor.model_name
    return None


def has_its_sensor(spec: MissionSpec) -> bool:
    """Return False if the sensor model is that of a plug-in which has not been loaded."""
    name = plugin_sensor(spec)
    return name is None or name in SENSORS


def make_rule(inference: InferenceSpec, agent: int, ids: Sequence[int]) -> Rule:
    """Return a new fusion rule for one agent of the team that has those ids."""
    if inference.rule in RULES:
        return RULES[inference.rule](inference.f)
    rule = RULE_PLUGINS.make(inference.rule, inference.parameters, inference.f)
    return PluginRuleAdapter(rule, agent, ids)


def quorum_of(inference: InferenceSpec) -> int:
    """Return how many agents' beliefs the algorithm needs before it acts on its peers' word."""
    return inference.algorithm_class.quorum(inference.f, _rule_quorum(inference))


def peers_needed(inference: InferenceSpec) -> int:
    """Return how many of the quorum must be other agents."""
    return inference.algorithm_class.peers_needed(inference.f, _rule_quorum(inference))


def _rule_quorum(inference: InferenceSpec) -> int:
    return make_rule(inference, agent=0, ids=[0]).quorum
