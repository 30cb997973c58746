"""What the operator runs: the `skyjury` command, the simulator and the local cluster.

The names here are the Python API: see docs/reference/python.md. Each is imported when it is first
used, so that `--help` comes at once, and a daemon with a plug-in does not load the simulator.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from agentd.basics.errors import InputError as InputError
    from agentd.inference.own_rule import Ballot as Ballot
    from agentd.inference.own_rule import FusionRule as FusionRule
    from agentd.mission.plugins import OWN_RULES, OWN_SENSORS
    from agentd.mission.sensing.own_sensor import SensorModel as SensorModel
    from agentd.mission.sensing.own_sensor import Sight as Sight
    from agentd.strategies import OWN_ATTACKS
    from agentd.strategies import Strategy as Strategy
    from agentd.strategies import View as View
    from radio_emulator.scenario import Scenario as Scenario
    from skyjury.api import Result as Result
    from skyjury.api import check as check
    from skyjury.api import load as load
    from skyjury.api import simulate as simulate

    rule, attack, sensor = OWN_RULES, OWN_ATTACKS, OWN_SENSORS

_HOMES = {
    "load": "skyjury.api:load",
    "simulate": "skyjury.api:simulate",
    "check": "skyjury.api:check",
    "Scenario": "radio_emulator.scenario:Scenario",
    "Result": "skyjury.api:Result",
    "InputError": "agentd.basics.errors:InputError",
    "rule": "agentd.mission.plugins:OWN_RULES",
    "FusionRule": "agentd.inference.own_rule:FusionRule",
    "Ballot": "agentd.inference.own_rule:Ballot",
    "attack": "agentd.strategies:OWN_ATTACKS",
    "Strategy": "agentd.strategies:Strategy",
    "View": "agentd.strategies:View",
    "sensor": "agentd.mission.plugins:OWN_SENSORS",
    "SensorModel": "agentd.mission.sensing.own_sensor:SensorModel",
    "Sight": "agentd.mission.sensing.own_sensor:Sight",
}

if not TYPE_CHECKING:  # or a type checker would let any name through
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'skyjury' has no attribute {name!r}")
        module, attribute = _HOMES[name].split(":")
        return getattr(importlib.import_module(module), attribute)

    def __dir__() -> list[str]:
        return __all__
