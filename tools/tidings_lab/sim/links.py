"""A simulated link, as two ends that can disagree about whether it lives.

As with TCP, loss never leaves a gap: it stalls the link, or it kills the link and tells nobody.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from tidings_protocol.messages import Message, Update, is_bulk, tree_item
from tidings_protocol.names import PeerId

if TYPE_CHECKING:
    from tidings_lab.sim.process import Process


class End:
    """Where `process` receives from `peer`."""

    __slots__ = ("_held", "_stalls", "due_tick", "far", "flowing", "peer", "process")

    far: End

    def __init__(self, process: Process, peer: PeerId) -> None:
        self.process = process
        self.peer = peer
        self.flowing = True
        self.due_tick = 0
        """When the last message sent here arrives. None may arrive before it."""
        self._stalls = 0
        self._held: list[Message | None] | None = None

    @property
    def dead(self) -> bool:
        return not self.flowing and self._held is None

    @property
    def sound(self) -> bool:
        """Whether messages pass both ways."""
        return self.flowing and self.far.flowing

    def kill(self) -> None:
        """Nothing more arrives here, and nobody is told."""
        self.flowing = False
        self._held = None

    def stall(self) -> None:
        """Hold what arrives until each stall has had its `release`."""
        self._stalls += 1
        if self.flowing:
            self.flowing = False
            self._held = []

    def release(self) -> None:
        if not self.process.awake:
            # What arrived during the pause is waiting too, and the held messages came first.
            self.process.defer(self._release)
        else:
            self._release()

    def arrive(self, message: Message | None) -> None:
        process = self.process
        if not process.awake:
            process.defer(partial(self.arrive, message))
        elif self._held is not None:
            _hold(self._held, message)
        elif self.flowing and message is None:
            process.lose_link(self.peer)
        elif self.flowing and message is not None:
            process.node.on_message(process.now, self.peer, message)

    def _release(self) -> None:
        self._stalls -= 1
        held = self._held
        if self._stalls or held is None:
            return
        self.flowing = True
        self._held = None
        for message in sorted(held, key=_lateness):
            self.arrive(message)


def _hold(held: list[Message | None], message: Message | None) -> None:
    """Queue as a real link does behind a slow peer, where an update may replace an older one."""
    if type(message) is Update:
        item = tree_item(message)
        for position in reversed(range(len(held))):
            queued = held[position]
            if queued is not None and tree_item(queued) == item:
                if type(queued) is Update:
                    held[position] = message
                    return
                break
    held.append(message)


def _lateness(message: Message | None) -> int:
    """Everything overtakes bulk data, and the end of the link comes last."""
    return 2 if message is None else is_bulk(message)
