"""One run of one peer: a `Node`, and the host through which it acts.

A `Peer` is what lasts: an identity, an address and a disk. A `Process` lasts from a start to a
stop, so a timer or a message that was meant for an earlier run reaches nobody.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from tidings_lab.sim.clock import Action
from tidings_lab.sim.disk import Disk, DiskStore
from tidings_lab.sim.links import End
from tidings_protocol.config import Config
from tidings_protocol.events import Event
from tidings_protocol.fields import Endpoint
from tidings_protocol.keys import Keys
from tidings_protocol.memory import MemoryBlobs
from tidings_protocol.messages import Message, Routed
from tidings_protocol.names import PeerId
from tidings_protocol.node import Node
from tidings_protocol.ports import Change, Timer
from tidings_protocol.questions import Failure, Reason

if TYPE_CHECKING:
    from tidings_lab.sim.network import Network

FIRST_UNIX_TIME = 1_700_000_000
_DISK_FULL = Failure(Reason.DISK_FULL, "the simulated disk is full")

Observer = Callable[["Process", Event], None]
"""Hears every event. It is called from inside the node, so it must not call the node."""


@dataclass(eq=False, slots=True)
class Peer:
    keys: Keys
    config: Config
    address: str
    """Where it listens from its next start."""
    disk: Disk = field(default_factory=Disk)
    side: int = 0
    """During a partition, only peers on one side reach each other."""


class Process:
    def __init__(self, network: Network, peer: Peer, epoch_s: float) -> None:
        self.peer = peer
        self.id = peer.keys.id
        self.address = peer.address
        self.epoch_s = epoch_s
        """How far its clock is ahead of the network's."""
        self.running = True
        self.awake = True
        """Running and not paused."""
        self.ends: dict[PeerId, End] = {}
        self.blobs = MemoryBlobs()
        self.store = DiskStore(peer.disk, self.blobs, self._save)
        self._network = network
        self._clock = network.clock
        self._backlog: list[Action] = []
        self.node = Node(peer.config, peer.keys, self, self.store, self.blobs, network.random)

    @property
    def now(self) -> float:
        return self._clock.now + self.epoch_s

    # The node's host

    def send(self, peer: PeerId, message: Message) -> None:
        end = self.ends.get(peer)
        if end is not None:
            self._network.carry(end.far, message)

    def post(self, to: Endpoint, message: Routed) -> None:
        self._network.post(self, to, message)

    def dial(self, to: Endpoint) -> None:
        self._network.dial(self, to, lambda peer: self.node.on_dialled(self.now, to, peer))

    def close(self, peer: PeerId, reason: str) -> None:
        end = self.ends.pop(peer, None)
        if end is not None:
            end.kill()
            self._network.announce_end(end.far)

    def set_timer(self, at: float, timer: Timer) -> None:
        if timer.alarm in self._network.muted:
            return
        clock = self._clock
        tick = max(clock.tick + 1, math.floor((at - self.epoch_s) / clock.tick_s))
        while tick * clock.tick_s + self.epoch_s < at:
            tick += 1
        clock.agenda[tick].timers.append((self, timer))

    def emit(self, event: Event) -> None:
        self._network.observer(self, event)

    def unix_time(self) -> int:
        return FIRST_UNIX_TIME + int(self.now)

    # What befalls it

    def ring(self, timer: Timer) -> None:
        if self.awake:
            self.node.on_timer(self._clock.now + self.epoch_s, timer)
        else:
            self.defer(partial(self.ring, timer))

    def lose_link(self, peer: PeerId) -> None:
        end = self.ends.pop(peer, None)
        if end is not None:
            end.kill()
            self.node.on_link_down(self.now, peer)

    def after(self, ticks: int, action: Action) -> None:
        """Do something in this process later: late if it is paused, and never if it has ended."""
        self._clock.after(ticks, lambda: action() if self.awake else self.defer(action))

    def defer(self, action: Action) -> None:
        """Keep an input for the end of the pause."""
        if self.running:
            self._backlog.append(action)

    def pause(self) -> None:
        """Freeze, as under SIGSTOP or in a sleeping laptop. The clock goes on."""
        self.awake = False

    def resume(self) -> None:
        self.awake = self.running
        backlog, self._backlog = self._backlog, []
        for action in backlog:
            action()

    def end(self, *, announced: bool) -> None:
        """Stop at once. The kernel of a killed process announces it; a dead machine does not."""
        self.running = self.awake = False
        self._backlog.clear()
        for end in self.ends.values():
            end.kill()
            if announced:
                self._network.announce_end(end.far)
        self.ends.clear()

    def _save(self, change: Change) -> None:
        self.after(self.peer.disk.save_ticks, partial(self._commit, change))

    def _commit(self, change: Change) -> None:
        disk = self.peer.disk
        failure = _DISK_FULL if disk.full else None
        if failure is None:
            self.store.commit(change)
        self.after(disk.save_ticks, lambda: self.node.on_saved(self.now, 1, failure))
