"""Recording less of a long run. See docs/reference/files.md.

A thinned trace is the whole trace with lines left out. It has some steps whole, and of the others
only the records in which a verdict or a flight status changes. The recorder still sees every step,
so the summary is the same.
"""

from typing import NamedTuple

from radio_emulator.recording.formats import Record


class Recording(NamedTuple):
    """How much of a run is kept."""

    full: bool = False
    every: int = 1
    capture: bool = False


class Sieve(NamedTuple):
    every: int
    last_step: int

    @property
    def thins(self) -> bool:
        return self.every > 1

    @property
    def whole_steps(self) -> int:
        return len(range(0, self.last_step, self.every)) + 1

    def is_whole(self, step: int) -> bool:
        return step % self.every == 0 or step == self.last_step

    def latest_whole(self, step: int) -> int:
        return step if self.is_whole(step) else step - step % self.every

    def sift(self, records: list[Record]) -> list[Record]:
        """What is kept of one step."""
        if self.is_whole(records[0].step):
            return records
        return [record for record in records if record.verdicts or record.flight_status]
