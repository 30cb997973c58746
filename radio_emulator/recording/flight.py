"""What stands for the scenario in a merged run: a real sortie has no seed and no script."""

from functools import cached_property

from msgspec.structs import asdict

from agentd.mission.model import Mission
from agentd.mission.spec import MissionSpec
from radio_emulator.recording.formats import Provenance


class Flight(MissionSpec, frozen=True, kw_only=True, dict=True):
    provenance: Provenance

    @classmethod
    def of(cls, spec: MissionSpec, provenance: Provenance) -> "Flight":
        return cls(**asdict(spec), provenance=provenance)

    @cached_property
    def mission(self) -> Mission:
        public = {name: getattr(self, name) for name in MissionSpec.__struct_fields__}
        return Mission(MissionSpec(**public))

    @property
    def name(self) -> str:
        return f"sortie of {self.provenance.start}"

    @property
    def has_truth(self) -> bool:
        return (
            bool(self.provenance.truth) if self.problem else self.provenance.compromised is not None
        )

    def truth_at(self, step: int) -> set[int]:
        if self.problem is None:
            return self.compromised_at(step)
        return {
            n for n, name in enumerate(self.problem.hypotheses) if name == self.provenance.truth
        }

    def compromised_at(self, step: int) -> set[int]:
        """Those known to be. Nobody knows when they turned, so they count from the start."""
        return set(self.provenance.compromised or ())

    @cached_property
    def good_agents(self) -> list[int]:
        """Those that have left a log, and are not known to be compromised."""
        return sorted(set(self.provenance.logged) - self.compromised_at(self.steps))

    @property
    def unlogged(self) -> list[int]:
        return [agent for agent in self.mission.ids if agent not in self.provenance.logged]

    def warnings(self) -> list[str]:
        warnings, f = [], self.inference.f
        compromised = len(self.compromised_at(self.steps))
        if compromised > f and self.inference.accept == "anyone":
            warnings.append(
                f"f = {f}, but more agents than that were compromised ({compromised}), so good "
                "agents may have been misled"
            )
        if not self.good_agents:
            warnings.append("no good agent has left a log, so there are no beliefs to judge")
        return warnings
