"""One end of what ties a daemon to the emulator. Both ends use this class.

Parcels cross the link, which the host may overrun. They are numbered, so that in real time such a
loss is counted apart from the radio's, and in lockstep it is made good over the channel.
"""

from collections.abc import Callable, Iterable

from agentd.links.channel import Channel, ChannelClosed, M
from agentd.links.link import Address, Link
from agentd.runtime.bell import Bell
from agentd.wire.pacing import Origin
from agentd.wire.testbed import Missing, Parcel, Resent, Sent, Tally, unwrap, wrap

_QUIET_SECONDS = 0.1  # with no parcel for this long, the rest are taken for lost
_MAX_BATCH = 2**20  # well above sixteen agents' beliefs in the smallest frames, all duplicated


class Tether:
    def __init__(
        self, channel: Channel, link: Link, peer: Address, ticket: bytes, patience_seconds: float
    ) -> None:
        self.channel = channel
        self.on_parcel: Callable[[Parcel], None] | None = None
        """Set in real time. Left as None, parcels are held for `receive_batch`."""
        self.on_stranger: Callable[[], None] = lambda: None
        self.resent = 0
        self._link, self._peer, self._ticket = link, peer, ticket
        self._patience_seconds = patience_seconds
        self._sent = self._received = self._newest = self._collected = 0
        self._held: dict[int, Parcel] = {}
        self._arrival = Bell()
        link.on_datagram = self._accept

    @property
    def tally(self) -> Tally:
        return Tally(self._sent, self._received, self._newest)

    async def confirm(self) -> None:
        await self._link.confirm()

    async def receive(self, *kinds: type[M], due_in_seconds: float = 0.0) -> M:
        patience_seconds = due_in_seconds + self._patience_seconds
        return await self.channel.receive(*kinds, patience_seconds=patience_seconds)

    def send(self, parcel: Parcel, origin: Origin | None = None) -> bytes:
        """With no `origin`, a step's parcels count as one message."""
        self._sent += 1
        datagram = wrap(parcel, self._ticket, self._sent)
        self._link.send_newest(datagram, self._peer, origin or Origin(-1, parcel.step))
        return datagram

    async def send_batch(self, parcels: Iterable[Parcel]) -> None:
        """Lockstep: send a step's parcels, and again over the channel any that did not arrive."""
        datagrams = dict(enumerate(map(self.send, parcels), start=self._sent + 1))
        self.channel.send(Sent(self._sent))
        for number in (await self.receive(Missing)).numbers:
            if number not in datagrams:
                raise ChannelClosed(f"asked for parcel {number}, which is not of this step")
            self.channel.send(Resent(datagrams[number]))
            self.resent += 1

    async def receive_batch(self) -> list[Parcel]:
        """Lockstep: all of a step's parcels, in the order sent."""
        last = (await self.receive(Sent)).last
        if not 0 <= last - self._collected <= _MAX_BATCH:
            raise ChannelClosed(f"claimed {last - self._collected:,} parcels in one step")
        await self.wait_for_parcels(last, _QUIET_SECONDS)
        numbers = range(self._collected + 1, last + 1)
        missing = [number for number in numbers if number not in self._held]
        self.channel.send(Missing(missing))
        for number in missing:
            self._accept((await self.receive(Resent)).datagram)
            if number not in self._held:
                raise ChannelClosed(f"resent something other than parcel {number}")
        self._collected = last
        return [self._held.pop(number) for number in numbers]

    async def wait_for_parcels(self, total: int, quiet_seconds: float) -> None:
        """Until that many have come since the start, or the link has gone quiet."""
        while self._received < total and await self._arrival.wait(quiet_seconds):
            pass

    def _accept(self, datagram: bytes) -> None:
        unwrapped = unwrap(datagram, self._ticket)
        if unwrapped is None:
            self.on_stranger()
            return
        number, parcel = unwrapped
        if number <= self._collected or number in self._held:
            return  # it was only slow, and has been resent
        self._received += 1
        self._newest = max(self._newest, number)
        self._arrival.ring()
        if self.on_parcel:
            self.on_parcel(parcel)
        else:
            self._held[number] = parcel
