"""Nodes that lie, for testbeds."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

import msgpack
import numpy as np
from nacl.signing import SigningKey

from agentd.agent.attack_config import AttackConfig, Keys
from agentd.agent.node import Node
from agentd.common.geometry import Position
from agentd.common.rng import KeyedRng, RandomStream
from agentd.inference.beliefs import ZERO, LogProbs, Mask
from agentd.mission.limits import MAX_STEPS
from agentd.mission.model import Mission
from agentd.mission.trajectory import Trajectory
from agentd.protocol.frames import VERSION, Frame, Sortie, Writer
from agentd.protocol.messages import Message, encoded_bytes
from agentd.protocol.receiver import SourceAddress
from agentd.testbed.strategies import ATTACK_PLUGINS, Heard, View, validated

# MERGED:
# A node that reasons as a good agent would and, from the step that it turns, says otherwise.


class Adversary(Node):
    def __init__(
        self,
        mission: Mission,
        sortie: Sortie,
        agent: int,
        key: SigningKey,
        attack_config: AttackConfig,
        lent_keys: Keys | None = None,
        paced: bool = True,
    ) -> None:
        super().__init__(mission, sortie, agent, key, paced=paced)
        self.attack_config = attack_config
        self._key, self._lent_keys = key, lent_keys or {}
        self._others = [other for other in mission.ids if other != agent]

    def broadcast(self, step: int) -> list[Frame]:
        return (
            self.attack(step)
            if self.step >= self.attack_config.from_step
            else super().broadcast(step)
        )

    def attack(self, step: int) -> list[Frame]:
        """What it sends once it has turned. By default: what it shares, in the usual way."""
        return super().broadcast(step)

    def _compromised(self) -> list[int]:
        return [agent for agent, since in self.attack_config.truth if since <= self.step]

    def _truth(self) -> list[int]:
        """The subjects that are compromised, or true."""
        problem, name = self.mission.spec.problem, self.attack_config.true_hypothesis
        return [problem.hypotheses.index(name)] if problem else self._compromised()

    def _singling_out(self, subjects: list[int]) -> Mask:
        """The hypotheses under which exactly these are compromised, or true."""
        mask = np.zeros(self.mission.hypotheses.shape, dtype=np.bool_)
        mask.flat[self.mission.problem.indices(subjects)] = True
        return mask

    def _rng(self, *key: int) -> np.random.Generator:
        return KeyedRng(self.attack_config.seed, RandomStream.ATTACKS).generator(
            self.id, self.step, *key
        )

    def _write_as(self, sender: int, key: SigningKey, step: int) -> list[Frame]:
        writer = Writer(self.sortie, sender, key, self.mission.spec.radio.largest_frame_bytes)
        return self._send(writer.write(step - 1, self._encode(self._shared_belief, sender)))


# MERGED:
# Attacks on the inference: well-formed, well-signed messages that hold a false belief.


class Liar(Adversary, ABC):
    def share(self, actual_belief: LogProbs) -> LogProbs:
        if self.step < self.attack_config.from_step:
            return actual_belief
        return self._as_belief(self.weights())

    @abstractmethod
    def weights(self) -> LogProbs:
        """This step's lie, before it is normalised."""

    def _as_belief(self, weights: LogProbs) -> LogProbs:
        return self.mission.hypotheses.normalised(weights, fallback=self.actual_belief)[0]


class RandomLiar(Liar):
    """A fresh belief each step, uniform among all beliefs."""

    def weights(self, *key: int) -> LogProbs:
        return np.log(self._rng(*key).exponential(size=self.mission.hypotheses.shape))


class FixedLiar(Liar):
    """Certainty that exactly the agents it accuses are compromised, or of its claim."""

    def weights(self) -> LogProbs:
        problem, subjects = self.mission.spec.problem, list(self.attack_config.accuse)
        if problem:
            false = (
                name for name in problem.hypotheses if name != self.attack_config.true_hypothesis
            )
            subjects = [problem.hypotheses.index(self.attack_config.claim or next(false))]
        return np.where(self._singling_out(subjects), 0.0, ZERO)


class OpposingLiar(Liar):
    """Zero on the truth, and the rest equal."""

    def weights(self) -> LogProbs:
        return np.where(self._singling_out(self._truth()), ZERO, 0.0)


class FalseClaimer(OpposingLiar):
    """From the step at which it turns, it claims to fly the rest of its mission, wherever it is."""

    _pretence: tuple[int, Trajectory] | None = None  # The step at which it begins, and its course.

    def claim(self, navigation: Position | None) -> Position | None:
        corridor, spec = self.mission.corridors.get(self.id), self.mission.spec
        if corridor is None or self.step <= self.attack_config.from_step:
            return navigation
        if self._pretence is None:
            last_true = self.flights.claims.get(self.id)
            start = last_true.position if last_true else None
            segments = self.flights.trackers[self.id].segments
            leg = min((each.leg for each in segments if each.leg is not None), default=0)
            trajectory = Trajectory(corridor.flight, spec.cell_metres, start, leg)
            self._pretence = self.step - 1, trajectory
        first_step, trajectory = self._pretence
        return trajectory.at((self.step - first_step) * spec.step_seconds)


class Wormhole(OpposingLiar):
    """It speaks for its accomplices too, and so carries their voices beyond their range."""

    def attack(self, step: int) -> list[Frame]:
        turned = sorted(self._lent_keys.keys() & self._compromised())
        borrowed = [self._write_as(agent, self._lent_keys[agent], step) for agent in turned]
        return super().attack(step) + [frame for message in borrowed for frame in message]


class Equivocator(RandomLiar):
    """A random belief for each listener. What it shares, and the trace shows, is the first's."""

    def attack(self, step: int) -> list[Frame]:
        frames = []
        for n, listener in enumerate(self._others):
            lie = self._as_belief(self.weights(n)) if n else self._shared_belief
            frames += self._send(self._writer.write(step - 1, self._encode(lie)), listener)
        return frames


# MERGED:
# The adversary that plays a `Strategy`: a researcher's own, or `adaptive`.


class StrategyAdversary(Adversary):
    """It sends what a `Strategy` says. The trace shows the lie for the lowest id, or its silence
    as its honest belief."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._strategy = ATTACK_PLUGINS.make(
            self.attack_config.attack, self.attack_config.parameters
        )
        self._latest: dict[int, Heard] = {}
        self._lies: dict[int | None, LogProbs] = {}  # by listener, or None for all

    def share(self, actual_belief: LogProbs) -> LogProbs:
        if self.step < self.attack_config.from_step:
            return actual_belief
        told, shape = self._strategy.lie(self._view(actual_belief)), actual_belief.shape
        lies: Iterable[tuple[int | None, Any]] = [] if told is None else [(None, told)]
        if isinstance(told, Mapping):
            if strangers := [key for key in told if key not in self.mission.index]:
                name = type(self._strategy).__name__
                raise ValueError(f"{name}.lie gave a lie for {strangers[0]!r}, which is no id")
            lies = [(listener, told[listener]) for listener in self._others if listener in told]
        self._lies = {listener: validated(lie, self._strategy, shape) for listener, lie in lies}
        return next(iter(self._lies.values()), actual_belief)

    def attack(self, step: int) -> list[Frame]:
        messages = (
            (self._writer.write(step - 1, self._encode(b)), to) for to, b in self._lies.items()
        )
        return [frame for message, listener in messages for frame in self._send(message, listener)]

    def _hear(self, message: Message) -> None:
        super()._hear(message)
        self._latest[message.sender] = Heard(message.step, message.belief)

    def _view(self, honest: LogProbs) -> View:
        return View(
            agent=self.id,
            step=self.step,
            mission=self.mission,
            truth=self._singling_out(self._truth()),
            honest=honest.copy(),
            heard=dict(sorted(self._latest.items())),
            accomplices=sorted(set(self._compromised()) - {self.id}),
            rng=self._rng(),
            shared_rng=KeyedRng(self.attack_config.seed, RandomStream.ATTACKS).generator(self.step),
        )


# MERGED:
# Attacks on the wire: silence, forgeries, floods, replays and garbage.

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

    def receive(self, frame: bytes, source: SourceAddress = None) -> None:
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
        return self._send(self._tapes[self._rng().integers(len(self._tapes))])


class GarbageSender(Adversary):
    """Malformed frames, and well-signed ones that hold no belief or are dated far ahead."""

    def attack(self, step: int) -> list[Frame]:
        rng, belief = self._rng(), self._encode(self._shared_belief)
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


# MERGED:
# Nodes that lie, for testbeds.

_ADVERSARIES: dict[str, type[Adversary]] = {
    "random": RandomLiar,
    "fixed": FixedLiar,
    "oppose": OpposingLiar,
    "false-claim": FalseClaimer,
    "wormhole": Wormhole,
    "equivocate": Equivocator,
    "silent": Silent,
    "forge": Forger,
    "replay": Replayer,
    "garbage": GarbageSender,
    "flood": Flooder,
}


def make_node(
    mission: Mission,
    sortie: Sortie,
    agent: int,
    key: SigningKey,
    attack_config: AttackConfig | None,
    lent_keys: Keys | None = None,
    *,
    paced: bool = True,
) -> Node:
    """A good agent or, given an attack, the adversary that makes it."""
    if attack_config is None:
        return Node(mission, sortie, agent, key, paced=paced)
    kind = _ADVERSARIES.get(attack_config.attack, StrategyAdversary)
    return kind(mission, sortie, agent, key, attack_config, lent_keys, paced)
