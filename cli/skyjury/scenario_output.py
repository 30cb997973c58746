"""Writing a scenario to `--out`, for `import`, `generate` and `plan`."""

from collections.abc import Iterable
from pathlib import Path

from agentd.common.documents import to_toml
from agentd.common.outputs import StampedOutputs
from radio_emulator.scenario import Scenario
from skyjury.terminal.text import warn

_COMMANDS = "import", "generate", "plan"


class ScenarioFile:
    def __init__(self, path: Path, command: str, force: bool) -> None:
        """Refuse now, before any work is done, a file that could not be written."""
        hint = "use another --out, or add --force to move it aside"
        self._outputs = StampedOutputs(command, warn, related=_COMMANDS, force=force, hint=hint)
        self._path = path
        self._outputs.check(path)

    def write(self, scenario: Scenario, comments: Iterable[str] = ()) -> None:
        text = "".join(f"# {comment}\n" for comment in comments) + to_toml(scenario.to_document())
        self._outputs.write({self._path: text.encode()})
