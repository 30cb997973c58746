"""What time it is for the daemon of a config, and whether its sortie is in flight.

The system's clock may not say: the steps can follow the autopilot's time, and a daemon in flight
holds its clock against a jump. So the running daemon is asked. If none answers, a config that
follows the system's clock is judged by that, and one that follows an autopilot by its saved state.
"""

import asyncio
import ipaddress
import math
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import aiohttp
import msgspec

from agentd.api.status import Status
from agentd.basics.errors import InputError
from agentd.basics.start_time import format_start
from agentd.common.files import open_regular
from agentd.config import ApiConfig, DaemonConfig, load_mission
from agentd.field.readiness import NO_AUTOPILOT_TIME
from agentd.keys import load_roster
from agentd.links.link import Address
from agentd.mission.model import Mission
from agentd.state import State, UnusableState, decode_state
from agentd.wire.signing import Sortie
from skyjury.field.client import UNREACHABLE, read_answer, session

SYSTEMD_STATE = Path("/var/lib/skyjury")
"""Where the unit that `deploy systemd` writes has its daemon keep its state."""


class VehicleState:
    def __init__(self, path: Path, config: DaemonConfig, status: Status | None) -> None:
        """`status` is what the config's daemon has just said, if it is running."""
        self._home, self._config = path.parent, config
        self.follows_autopilot = bool(config.autopilot and config.autopilot.clock)
        clock = status.checks.get("clock") if status else None
        self._status = status if clock and clock.detail != NO_AUTOPILOT_TIME else None
        self._asked_at = time.monotonic()

    @property
    def now_seconds(self) -> float | None:
        """Return the Unix time that its steps follow, or None if nothing here knows it."""
        if self._status and self._status.time is not None:
            return self._status.time + time.monotonic() - self._asked_at
        return None if self.follows_autopilot else time.time()

    def in_flight(self) -> str | None:
        """Return the reason to believe that the config's sortie is in flight, if there is one."""
        if (start_ns := self._config.start_ns) is None:
            return None
        status, now = self._status, self.now_seconds
        if status and status.start == format_start(start_ns) and now is not None:
            steps, step_seconds = status.steps, status.step_seconds
            if status.phase == "finished":
                return None
        else:
            try:
                mission = Mission(load_mission(self._home / self._config.mission))
            except InputError:  # a config that is away from its mission has no daemon flying
                return None
            if now is None:
                return self._unfinished_state(mission, start_ns)
            steps, step_seconds = mission.spec.steps, mission.spec.step_seconds
        flown, duration = now - start_ns / 1e9, steps * step_seconds
        if 0 <= flown < duration:
            return f"its sortie is in flight for another {math.ceil(duration - flown):,} s"
        return None

    def _unfinished_state(self, mission: Mission, start_ns: int) -> str | None:
        try:
            roster = load_roster(self._home / self._config.roster)
        except InputError:
            return None
        digest, steps = Sortie(mission.digest, roster, start_ns).digest, mission.spec.steps
        step = max((s.step for s in self._saved_states() if s.sortie_digest == digest), default=0)
        if not 0 < step < steps:
            return None
        return (
            f"no daemon here has the autopilot's time, but its sortie was last saved at step "
            f"{step:,} of {steps:,} and may still be in flight"
        )

    def _saved_states(self) -> Iterator[State]:
        for directory in self._home / (self._config.state or "state"), SYSTEMD_STATE:
            path = directory / f"agent-{self._config.agent}.state"
            with suppress(OSError, UnusableState), open_regular(path, "rb") as file:
                yield decode_state(file.read())


def states_of(configs: Mapping[Path, DaemonConfig]) -> dict[Path, VehicleState]:
    """Ask the daemons of these configs, all at once."""

    async def ask_all() -> list[VehicleState]:
        async with session() as client:
            return await asyncio.gather(*(ask(client, path) for path in configs))

    async def ask(client: aiohttp.ClientSession, path: Path) -> VehicleState:
        return VehicleState(path, configs[path], await _status(client, configs[path]))

    # In a thread of its own, since the caller may be running an event loop already.
    with ThreadPoolExecutor(1) as thread:
        return dict(zip(configs, thread.submit(asyncio.run, ask_all()).result(), strict=True))


async def _status(client: aiohttp.ClientSession, config: DaemonConfig) -> Status | None:
    if config.start is None and not (config.autopilot and config.autopilot.clock):
        return None  # it is not flying, and on the ground it follows the system's clock
    address = Address.parse((config.api or ApiConfig()).listen)
    with suppress(ValueError):
        if (host := ipaddress.ip_address(address.host)).is_unspecified:
            address = Address("127.0.0.1" if host.version == 4 else "::1", address.port)
    with suppress(*UNREACHABLE):
        async with client.get(f"http://{address}/status", allow_redirects=False) as response:
            status = msgspec.json.decode(await read_answer(response), type=Status)
        if status.agent == config.agent:
            return status
    return None
