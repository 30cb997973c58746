"""The adversary that plays a `Strategy`: a researcher's own, or `adaptive`."""

from collections.abc import Iterable, Mapping
from typing import Any

from agentd.attacks.adversary import Adversary
from agentd.basics.dice import Dice, Stream
from agentd.inference.beliefs import Logs
from agentd.strategies import OWN_ATTACKS, Heard, View, vetted
from agentd.wire.frames import Frame
from agentd.wire.messages import Message


class Strategist(Adversary):
    """It sends what a `Strategy` says. The trace shows the lie for the lowest id, or its silence
    as its honest belief."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._strategy = OWN_ATTACKS.make(self.attack_config.attack, self.attack_config.parameters)
        self._latest: dict[int, Heard] = {}
        self._lies: dict[int | None, Logs] = {}  # by listener, or None for all

    def share(self, actual_belief: Logs) -> Logs:
        if self.step < self.attack_config.from_step:
            return actual_belief
        told, shape = self._strategy.lie(self._view(actual_belief)), actual_belief.shape
        lies: Iterable[tuple[int | None, Any]] = [] if told is None else [(None, told)]
        if isinstance(told, Mapping):
            if strangers := [key for key in told if key not in self.mission.index]:
                name = type(self._strategy).__name__
                raise ValueError(f"{name}.lie gave a lie for {strangers[0]!r}, which is no id")
            lies = [(listener, told[listener]) for listener in self._others if listener in told]
        self._lies = {listener: vetted(lie, self._strategy, shape) for listener, lie in lies}
        return next(iter(self._lies.values()), actual_belief)

    def attack(self, step: int) -> list[Frame]:
        messages = (
            (self._writer.write(step - 1, self._encode(b)), to) for to, b in self._lies.items()
        )
        return [frame for message, listener in messages for frame in self._send(message, listener)]

    def _hear(self, message: Message) -> None:
        super()._hear(message)
        self._latest[message.sender] = Heard(message.step, message.belief)

    def _view(self, honest: Logs) -> View:
        return View(
            agent=self.id,
            step=self.step,
            mission=self.mission,
            truth=self._singling_out(self._truth()),
            honest=honest.copy(),
            heard=dict(sorted(self._latest.items())),
            accomplices=sorted(set(self._compromised()) - {self.id}),
            rng=self._dice(),
            shared_rng=Dice(self.attack_config.seed, Stream.ATTACKS).roll(self.step),
        )
