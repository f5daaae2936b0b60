"""Who this peer's neighbours are, and theirs: the two-hop view."""

import itertools
from collections.abc import Callable

from tidings_protocol.context import Context, Wakeup
from tidings_protocol.events import NeighbourChanged
from tidings_protocol.links import Link, Side
from tidings_protocol.messages import Neighbours
from tidings_protocol.names import PeerId, name_of
from tidings_protocol.ports import Alarm

ANNOUNCE_LEASES = 1 / 24
"""Changes within this time go out as one list."""


class View:
    def __init__(self, context: Context, on_changed: Callable[[bool], None]) -> None:
        """`on_changed` is told whether some peer may have become easier to reach."""
        self._context = context
        self._on_changed = on_changed
        self.neighbours: dict[PeerId, Link] = {}
        self.answering: dict[PeerId, Link] = {}
        """The neighbours whose ping is not overdue."""
        self.usable: list[Link] = []
        """Those to choose from at random: the answering, or all if none is."""
        self._wakeup = Wakeup(context, Alarm.ANNOUNCE)
        self._owners: dict[str, tuple[PeerId, ...]] | None = None

    def add(self, link: Link, side: Side) -> None:
        link.side = side
        self.neighbours[link.peer] = link
        self._membership_changed(link, joined=True)

    def remove(self, link: Link) -> bool:
        """Returns whether the link was a neighbour's."""
        if self.neighbours.pop(link.peer, None) is None:
            return False
        self._membership_changed(link, joined=False)
        return True

    def on_side(self, side: Side) -> list[Link]:
        return [link for link in self.neighbours.values() if link.side is side]

    def sees(self, peer: PeerId) -> bool:
        return peer in self.neighbours or any(
            peer in link.neighbours for link in self.neighbours.values()
        )

    def strangers(self, most: int = 1) -> int:
        """How many peers are two hops away, counting up to `most`. With none, the neighbours are
        the whole network."""
        found: set[PeerId] = set()
        for link in self.neighbours.values():
            found |= link.neighbours.difference(self.neighbours, (self._context.me,))
            if len(found) >= most:
                return most
        return len(found)

    def owners(self, name: str) -> tuple[PeerId, ...]:
        if self._owners is None:
            lists = (link.neighbours for link in self.neighbours.values())
            peers = sorted({self._context.me, *self.neighbours}.union(*lists))
            self._owners = {key: tuple(ids) for key, ids in itertools.groupby(peers, name_of)}
        return self._owners.get(name, ())

    def on_overdue_changed(self, link: Link) -> None:
        if link.side is not None:
            self._refresh()
            self._on_changed(not link.overdue)

    def on_neighbours(self, link: Link, message: Neighbours) -> None:
        if link.side is None:
            return
        gained = not message.peers <= link.neighbours
        link.neighbours = message.peers
        self._owners = None
        self._on_changed(gained)

    def on_timer(self, key: int) -> None:
        if self._wakeup.fired(key):
            message = Neighbours(frozenset(self.neighbours))
            for peer in self.neighbours:
                self._context.host.send(peer, message)

    def _membership_changed(self, link: Link, joined: bool) -> None:
        self._refresh()
        self._owners = None
        self._wakeup.within(ANNOUNCE_LEASES * self._context.config.lease_s)
        self._context.host.emit(NeighbourChanged(link.peer, joined))
        self._on_changed(joined)

    def _refresh(self) -> None:
        self.answering = {peer: link for peer, link in self.neighbours.items() if not link.overdue}
        self.usable = list((self.answering or self.neighbours).values())
