"""The operator of a simulated or emulated team, who signs the orders among a scenario's events.

It hands them to the vehicles as a real operator does, and from there they take the same path: the
same frames, the same checks, and the team's own radio.
"""

from collections.abc import Iterator
from functools import lru_cache

from nacl.signing import SigningKey

from agentd.agent.orders import sign_order
from agentd.mission.model import Mission
from agentd.testbed.messages import OrderFrames
from radio_emulator.events import OrderEvent, Timeline

_LATEST_NS = 2**62  # A mission may last longer than an order's time can count.


class Operator:
    def __init__(self, key: SigningKey, mission: Mission, timeline: Timeline) -> None:
        self.public_key = key.verify_key
        self._key, self._mission, self._timeline = key, mission, timeline
        self._signed = lru_cache(maxsize=1024)(self._sign)

    def hand_over(
        self, agent: int, step: int, scope: bytes, handed: set[int]
    ) -> Iterator[OrderFrames]:
        """Yield the orders due to a vehicle by a step, and add their times to those `handed`."""
        time_ns = -1
        for event in self._timeline.orders_through(step):
            # An order's time is also its name, so those of one step are a nanosecond apart.
            opening_ns = min((event.first_step - 1) * self._mission.step_ns, _LATEST_NS)
            time_ns = max(time_ns + 1, opening_ns)
            if event.via in (None, agent) and time_ns not in handed:
                handed.add(time_ns)
                yield OrderFrames(event.first_step, self._signed(event, time_ns, scope))

    def _sign(self, event: OrderEvent, time_ns: int, scope: bytes) -> list[bytes]:
        frame_bytes = self._mission.spec.radio.largest_frame_bytes
        return sign_order(event.as_order(time_ns), self._key, scope, frame_bytes)
