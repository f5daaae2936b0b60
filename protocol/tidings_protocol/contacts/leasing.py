"""The inverted cache: a peer knows who has cached it, and tells just those when it moves."""

from tidings_protocol.config import Announce
from tidings_protocol.contacts.book import Book, Listed
from tidings_protocol.contacts.gossip import Gossip
from tidings_protocol.context import Context
from tidings_protocol.events import Drop, KeptChanged
from tidings_protocol.messages import Lease, Release, Tell
from tidings_protocol.routing import Route, Router


class Leasing:
    def __init__(self, context: Context, router: Router, book: Book, gossip: Gossip) -> None:
        self._context = context
        self._config = context.config
        self._router = router
        self._book = book
        self._gossip = gossip
        self.in_use = context.config.announce is Announce.INVERTED

    def take(self, listed: Listed) -> None:
        """Ask a cached peer for a lease, or for a new one."""
        if self.in_use:
            contact, seconds = listed.contact, float(self._config.contact_lease_s)
            listed.until = self._context.now + seconds
            lease = Lease(self._book.own, contact.sequence, seconds)
            self._router.post(contact.peer, contact.addresses, lease)

    def give_up(self, listed: Listed) -> None:
        if self.in_use:
            self._router.post(listed.contact.peer, listed.contact.addresses, Release())

    def announce(self) -> None:
        """Tell the leasers, and the peers in whose directories this one is."""
        self.trim()
        tell = Tell((self._book.own,))
        for peer, listed in {**self._book.leasers, **self._book.cache}.items():
            self._router.post(peer, listed.contact.addresses, tell)

    def trim(self) -> None:
        """As in the paper, expired leases go only while the directory has more than k/2."""
        leasers, now = self._book.leasers, self._context.now
        surplus = len(leasers) - self._config.contact_cache_items // 2
        # The directory is in the order of renewal, so those that expire first come first.
        while surplus > 0 and next(iter(leasers.values())).until <= now:
            del leasers[next(iter(leasers))]
            surplus -= 1

    def on_lease(self, route: Route, lease: Lease) -> None:
        leaser, leasers = lease.leaser, self._book.leasers
        if leaser.peer != route[0] or not self._gossip.hear(leaser, route):
            return
        if lease.known != self._book.own.sequence:
            # If the leaser has a higher number, it answers with the proof.
            self._router.post(leaser.peer, leaser.addresses, Tell((self._book.own,)))
        renewal = leasers.pop(leaser.peer, None) is not None
        self.trim()
        if len(leasers) >= self._config.max_leasers:
            self._context.drop(Drop.TABLE_FULL)  # It will pull when it finds the address invalid.
            return
        seconds = min(lease.seconds, self._config.contact_lease_s)
        leasers[leaser.peer] = Listed(leaser, self._context.now + seconds)
        if not renewal:
            self._context.host.emit(KeptChanged())

    def on_release(self, route: Route, release: Release) -> None:
        if len(route) == 2:
            self._book.leasers.pop(route[0], None)
