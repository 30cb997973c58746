"""Flight logs, written by the simulator's real nodes as a field daemon would write them."""

import json
from pathlib import Path

from agentd.basics.start_time import parse_start
from agentd.field.flight_log import entry_line, opening_line
from agentd.wire.testbed import Sensing
from skyjury.simulator import Simulation
from support.scenarios import Flown

START = "2030-06-01T09:30:00Z"


class _Logging(Simulation):
    def __init__(self, scenario, sink, directory, start):
        self._directory, self._start, self._opened = directory, start, []
        super().__init__(scenario, sink)

    def _tell(self, node, report):
        node.sortie.start_ns = parse_start(self._start)
        # A daemon opens its log before it has a position.
        sensing = self.world.sense(node.id, report.step) if report.step else Sensing(0, None, None)
        name = f"flight-{node.id}-{self._start.replace(':', '').replace('-', '')}.jsonl"
        with (self._directory / name).open("ab") as log:
            if node not in self._opened:
                self._opened.append(node)
                log.write(opening_line(node))
            log.write(entry_line(node, report, sensing, late=False))
        super()._tell(node, report)


def fly_with_logs(scenario, directory="logs", start=START):
    """What the simulator makes of the flight whose logs it leaves in the directory."""
    Path(directory).mkdir(parents=True, exist_ok=True)
    records = []
    simulation = _Logging(scenario, records.extend, Path(directory), start)
    for step in range(1, scenario.steps + 1):
        simulation.advance(step)
    return Flown(simulation.finish(), records)


def log_of(agent, directory="logs"):
    (path,) = Path(directory).glob(f"flight-{agent}-*.jsonl")
    return path


def lines_of(agent, directory="logs"):
    """With no restart, step n is at place n + 1."""
    return log_of(agent, directory).read_bytes().splitlines(keepends=True)


def changed(line, **fields):
    return json.dumps(json.loads(line) | fields, separators=(",", ":")).encode() + b"\n"
