"""The production medium, with a tap that knows who really sent what."""

from collections import Counter
from collections.abc import Iterator

import msgpack
from msgspec.structs import replace

from agentd.basics.dice import Dice, Stream
from agentd.wire.testbed import Parcel
from radio_emulator.air.waves import Wave
from radio_emulator.medium import Medium
from radio_emulator.recording.formats import Record
from radio_emulator.scenario import Scenario
from radio_emulator.world import World
from skyjury.faults.violation import Invariant, Violation

_Message = tuple[int, int]  # its sender and its step


class TappedMedium(Medium):
    def __init__(self, scenario: Scenario, world: World) -> None:
        super().__init__(scenario.radio, world.sky, Dice(scenario.seed, Stream.RADIO))
        ids = scenario.mission.ids
        self._keys_held = {agent: {agent, *scenario.accomplices_of(agent)} for agent in ids}
        self._genuine: dict[bytes, _Message] = {}  # heads sent by a holder of their sender's key
        self._reached: dict[int, set[_Message]] = {agent: set() for agent in ids}
        self._accepted: dict[int, set[_Message]] = {agent: set() for agent in ids}
        self._frames: Counter[str] = Counter()

    def calm(self) -> None:
        """From now on, only range stops a frame."""
        self._radio = replace(self._radio, loss=0, duplicate=0, corrupt=0, delay_ms=0, jitter_ms=0)

    def transmit(self, sender: int, parcel: Parcel, sent_ns: int | None = None) -> None:
        self._frames["sent"] += 1
        message = _headed_by(parcel.frame.data)
        if message and message[0] in self._keys_held[sender]:
            self._genuine[parcel.frame.data] = message
        super().transmit(sender, parcel, sent_ns)

    def waves(self, before_ns: int) -> Iterator[Wave]:
        for wave in super().waves(before_ns):
            self._frames["arrived"] += len(wave.listeners)
            if message := self._genuine.get(wave.data):
                for listener in wave.listeners:
                    self._reached[listener].add(message)
            yield wave

    def judge(self, records: list[Record]) -> Iterator[Violation]:
        """After each step."""
        for record in records:
            for message in record.heard:
                yield from self._judge_heard(record.agent, message)
        yield from self._judge_accounts()

    def _judge_heard(self, listener: int, message: _Message) -> Iterator[Violation]:
        took = f"agent {listener} accepted agent {message[0]}'s belief of step {message[1]}"
        if message not in self._reached[listener]:
            yield Violation(Invariant.AUTHENTICITY, f"{took}, and no genuine one had reached it")
        if message in self._accepted[listener]:
            yield Violation(Invariant.FRESHNESS, f"{took} for a second time")
        self._accepted[listener].add(message)

    def _judge_accounts(self) -> Iterator[Violation]:
        accounts = self.balance()
        offers = self._frames["sent"] * (len(self._reached) - 1) + accounts.duplicated
        arrived, dropped = self._frames["arrived"], sum(accounts.dropped.values())
        if not (offers == accounts.offered == arrived + dropped and arrived == accounts.delivered):
            yield Violation(
                Invariant.ACCOUNTS,
                f"of {offers} offers {arrived} arrived, but the radio counts {accounts.offered} "
                f"offered, {accounts.delivered} delivered and {dropped} dropped",
            )


def _headed_by(frame: bytes) -> _Message | None:
    """The message whose head a frame claims to be. The reader is under test, so it is not asked."""
    try:
        fields = msgpack.unpackb(frame, max_array_len=16, max_map_len=0)
    except ValueError:
        return None
    match fields:
        case [_, bytes(), int(sender), int(step), _, _, bytes()]:
            return sender, step
    return None
