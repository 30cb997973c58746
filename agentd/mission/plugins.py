"""Where a user's own fusion rules and sensor models join a mission."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Integral
from typing import Any, Generic, TypeVar

from agentd.common.schema import ConfigError, Key, suggest
from agentd.inference.rules import RULES, FusionRule, PluginRuleAdapter, Rule
from agentd.mission.sensors import ModelledSensor, Sensor, SensorModel
from agentd.mission.spec import InferenceSpec, MissionSpec, SensorSpec

# MERGED:
# The names by which a scenario picks a user's own code. A scenario itself never loads any.

T = TypeVar("T")
Class = TypeVar("Class", bound=type)

Parameters = Mapping[str, Any] | None

_NAME = re.compile(r"[a-z][a-z0-9_-]*")


class Registry(Generic[T]):
    def __init__(
        self,
        base: type[Any],
        reserved: Collection[str],
        bundled: Mapping[str, Callable[..., T]] | None = None,
    ) -> None:
        """`reserved` are Skyjury's own choices, of which the `bundled` subclass `base` too."""
        self._base, self._reserved = base, reserved
        self._classes: dict[str, Callable[..., T]] = dict(bundled or {})

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self._reserved, *self._classes]))

    def __contains__(self, name: str) -> bool:
        return name in self._classes

    def __call__(self, name: str) -> Callable[[Class], Class]:
        """A class decorator. A later class of the same name replaces it, as in a notebook."""
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise ValueError(f'give it a name in lower case, as in ("my-own"), and not {name!r}')
        if name in self._reserved:
            raise ValueError(f'"{name}" is the name of one of Skyjury\'s own; choose another')

        def register(cls: Class) -> Class:
            if not (isinstance(cls, type) and issubclass(cls, self._base)):
                raise TypeError(f"{cls!r} must be a subclass of skyjury.{self._base.__name__}")
            self._classes[name] = cls
            return cls

        return register

    def make(self, name: str, parameters: Parameters, *arguments: object) -> T:
        return self._classes[name](*arguments, **(parameters or {}))

    def check(self, key: Key, name: str, parameters: Parameters, *arguments: object) -> None:
        """Refuse an unknown name at `key`, or the `parameters` beside it."""
        beside = (*key[:-1], "parameters")
        if name in self._classes:
            self._check_parameters(beside, name, parameters or {}, arguments)
        elif name not in self._reserved:
            own = "(for one of your own, use --plugin or SKYJURY_PLUGINS)"
            raise ConfigError(key, f'"{name}" is not supported; {suggest(name, self.names)} {own}')

    def _check_parameters(
        self, key: Key, name: str, parameters: Mapping[str, Any], arguments: tuple[object, ...]
    ) -> None:
        taken = list(inspect.signature(self._classes[name]).parameters.values())[len(arguments) :]
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in taken):
            known = [parameter.name for parameter in taken]
            for unknown in sorted(parameters.keys() - set(known)):
                cure = suggest(unknown, known) if known else "it takes none"
                raise ConfigError((*key, unknown), f"{name} has no such parameter; {cure}")
        try:
            self.make(name, parameters, *arguments)
        except (TypeError, ValueError) as error:
            raise ConfigError(key, f"{name} cannot be made: {error}") from None


# MERGED:
# Where a user's own fusion rules and sensor models join a mission.

RULE_PLUGINS: Registry[FusionRule] = Registry(FusionRule, reserved=RULES)
SENSOR_PLUGINS: Registry[SensorModel] = Registry(SensorModel, reserved=["gaussian"])


def check_plugins(spec: MissionSpec) -> None:
    """Not a part of reading a mission, since a stored run must open without them."""
    inference, sight = spec.inference, spec.sight
    RULE_PLUGINS.check(("inference", "rule"), inference.rule, inference.parameters, inference.f)
    if name := plugin_rule(spec):
        _check_quorum(inference, name)
    if sight.model is not None:
        SENSOR_PLUGINS.check(("sensor", "model"), sight.model, sight.parameters)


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
    is_own = spec.inference.uses_quorums and spec.inference.rule not in RULES
    return spec.inference.rule if is_own else None


def plugin_sensor(spec: MissionSpec) -> str | None:
    return None if spec.sight.model == "gaussian" else spec.sight.model


def has_its_sensor(spec: MissionSpec) -> bool:
    """A stored run may be opened without the plug-in that has it."""
    return (name := plugin_sensor(spec)) is None or name in SENSOR_PLUGINS


def make_rule(inference: InferenceSpec, agent: int, ids: Sequence[int]) -> Rule:
    if inference.rule in RULES:
        return RULES[inference.rule](inference.f)
    rule = RULE_PLUGINS.make(inference.rule, inference.parameters, inference.f)
    return PluginRuleAdapter(rule, agent, ids)


def quorum_of(inference: InferenceSpec) -> int:
    return make_rule(inference, 0, [0]).quorum


def make_sensor(gaussian: Sensor, sight: SensorSpec) -> Sensor:
    if (name := sight.model) in (None, "gaussian"):
        return gaussian
    assert name is not None
    return ModelledSensor(
        **vars(gaussian), make=lambda: SENSOR_PLUGINS.make(name, sight.parameters)
    )
