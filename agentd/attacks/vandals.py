"""Attacks on the wire: silence, forgeries, floods, replays and garbage."""

from collections import deque
from typing import Any

import msgpack
import numpy as np

from agentd.attacks.adversary import Adversary
from agentd.attacks.liars import OpposingLiar
from agentd.mission.limits import MAX_STEPS
from agentd.wire.budget import Source
from agentd.wire.encoding import encoded_bytes
from agentd.wire.frames import VERSION, Frame

FLOOD_COPIES = 100
_REPLAY_STEPS = 32


class Silent(Adversary):
    def broadcast(self, step: int) -> list[Frame]:
        return super().broadcast(step) if step < self.attack_config.from_step else []


class Forger(OpposingLiar):
    """It signs with its own key under every other id. A large lie thus forges fragments too."""

    def attack(self, step: int) -> list[Frame]:
        return [frame for agent in self._others for frame in self._write_as(agent, self._key, step)]


class Flooder(OpposingLiar):
    def attack(self, step: int) -> list[Frame]:
        message = self._writer.write(step - 1, self._encode(self._shared_belief))
        return [frame for _ in range(FLOOD_COPIES) for frame in self._send(message)]


class Replayer(Adversary):
    """It sends again what it heard in one of the last steps in which it heard anything."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._recording: list[bytes] = []
        self._tapes: deque[list[bytes]] = deque(maxlen=_REPLAY_STEPS)

    def receive(self, frame: bytes, source: Source = None) -> None:
        super().receive(frame, source)
        # Bounded, or two replayers would echo each other ever louder.
        if len(self._recording) < len(self._others) * self.receiver.frames_per_message:
            self._recording.append(frame)

    def broadcast(self, step: int) -> list[Frame]:
        if self._recording:
            self._tapes.append(self._recording)
            self._recording = []
        return super().broadcast(step)

    def attack(self, step: int) -> list[Frame]:
        if not self._tapes:
            return []
        return self._send(self._tapes[self._dice().integers(len(self._tapes))])


class Babbler(Adversary):
    """Malformed frames, and well-signed ones that hold no belief or are dated far ahead."""

    def attack(self, step: int) -> list[Frame]:
        rng, belief = self._dice(), self._encode(self._shared_belief)
        frame_bytes = self.mission.spec.radio.largest_frame_bytes
        head = self._writer.write(step - 1, belief)[0]
        malformed = [
            rng.bytes(int(rng.integers(1, min(frame_bytes, 1500)))),
            head[: rng.integers(len(head))],
            b"\xdc\xff\xff" * (min(frame_bytes, 1500) // 3),  # arrays that promise arrays
            msgpack.packb([VERSION, {"sender": self.id}, float("nan")]),
            msgpack.packb([VERSION, int(rng.choice(self.mission.ids)), step, rng.bytes(32), None]),
        ]
        invalid = [self._spoilt(value, rng) for value in (np.nan, np.inf, 1.0)]
        payload = [*invalid, belief[:-1], belief + belief[:8], b""][step % 6]
        messages = [
            *([frame] for frame in malformed),
            self._writer.write(step - 1, payload),
            self._writer.write(step + MAX_STEPS, b""),
        ]
        return [frame for message in messages for frame in self._send(message)]

    def _spoilt(self, value: float, rng: np.random.Generator) -> bytes:
        """Its belief, with one value replaced."""
        payload, size = self._encode(self._shared_belief), self._shared_belief.size
        value_bytes = encoded_bytes((1,), self.mission.spec.inference.encoding)
        values = np.frombuffer(payload, f"<f{value_bytes}", count=size).copy()
        values[rng.integers(size)] = value
        return values.tobytes() + payload[values.nbytes :]
