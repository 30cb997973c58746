"""One connection of one daemon, as the emulator sees it. A daemon that rejoins gets a new seat."""

from dataclasses import dataclass, field

from agentd.links.tether import Tether
from agentd.wire.testbed import Tally


@dataclass(eq=False)
class Seat:
    agent: int
    pid: int
    port: int
    ticket: bytes
    tether: Tether
    serial: bool = False
    start_ns: int | None = None
    """Of the run that the daemon is flying already, if it is."""
    has_own_radio: bool = False
    roster_digest: bytes = b""
    orders_handed: set[int] = field(default_factory=set)
    """The times of the orders that it has been handed."""
    has_started: bool = False
    left: bool = False
    reported_step: int = -1
    last_step: int = 0
    """The mission's, or the one before the daemon is to be killed."""
    tally: Tally = field(default_factory=Tally)
    """The daemon's own count of parcels, as of its last report."""
    due: int = 0
    punctual: int = 0
    """In real time: how many frames were due for its updates, and how many came in time."""

    @property
    def is_occupied(self) -> bool:
        return not (self.left or self.tether.channel.closed)

    @property
    def late_frames(self) -> int:
        """A frame that never came is lost, and must not count as late too."""
        lost = max(0, self.tally.newest - self.tally.received)
        return max(0, self.due - self.punctual - lost)
