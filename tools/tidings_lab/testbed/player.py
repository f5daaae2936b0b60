"""Turns a workload's operations into HTTP requests, and their answers into measures."""

import asyncio
import secrets
import time
from collections import Counter
from random import Random

from tidings_lab.measures import Recorder
from tidings_lab.testbed import trees
from tidings_lab.testbed.api import RequestError
from tidings_lab.testbed.disturber import Disturber
from tidings_lab.testbed.lifecycle import Testbed
from tidings_lab.testbed.state import Member
from tidings_lab.testbed.timeline import Bound, Durations, Phase
from tidings_lab.workloads import Workload

READER_LEFT = "reader-left"
PROBE_REST_S_PER_COPY = 0.02
"""Timing a write takes two requests for each copy. This rest keeps them to 100 a second."""


class Player:
    def __init__(
        self, testbed: Testbed, disturber: Disturber, workload: Workload, size: int, bound: Bound
    ) -> None:
        self.prefix = f"lab/{secrets.token_hex(4)}/"
        """New for each run, so that every item starts at version 1 on peers that have a past."""
        self.recorder = Recorder(measuring=False)
        self.phases: list[Phase] = []
        """Empty during the warm-up."""
        self.failures: Counter[str] = Counter()
        self.failed_updates: Counter[str] = Counter()
        self.times = {name: Durations() for name in ("read", "hit", "miss", "write", "last_copy")}
        self.published: set[int] = set()
        self._api, self._members = testbed.api, testbed.members
        self._disturber = disturber
        self._workload = workload
        self._size = size
        self._bound = bound
        self._random = Random(0)
        self._probing = False

    async def publish(self, item: int) -> None:
        self.published.add(item)
        await self._write(item)

    async def unpublish(self, item: int) -> None:
        await self._api.delete(self._master(item), self._name(item))

    async def read(self, peer: int, item: int, at_s: float) -> None:
        reader = self._members[peer]
        if self._disturber.is_away(reader):
            reader = self._random.choice(self._disturber.present or [reader])
        phase = self.phases[-1] if self.phases else Phase(0, "warm-up")
        read, began = self.recorder.read_issued(item), time.monotonic()
        phase.reads += 1
        try:
            answer = await self._api.read(reader, self._name(item))
        except RequestError as error:
            self.recorder.read_failed(read)
            phase.failed_reads += 1
            phase.troubled(at_s)
            if read.measured:
                self.failures[READER_LEFT if self._disturber.is_away(reader) else error.cause] += 1
            return
        stale = answer.fresh is False
        self.recorder.read_answered(read, answer.version, answer.hops, marked_stale=stale)
        if not read.measured:
            return
        for kind in ("read", "miss" if answer.hops or stale else "hit"):
            self.times[kind].add(time.monotonic() - began)
        if stale:
            phase.marked_stale_reads += 1
            phase.troubled(at_s)
        if answer.fresh and answer.version < read.version_at_issue:
            phase.old_called_fresh += 1
            phase.fresh_past_bound += self._bound.is_broken_by(item, answer.version, began)

    async def update(self, item: int) -> None:
        """One write at a time is also followed to its last copy."""
        if self._probing or not self.phases:
            await self._update(item)
            return
        self._probing = True
        try:
            await self._probe(item)
        finally:
            self._probing = False

    async def _probe(self, item: int) -> None:
        # The copies are listed first: one that is made after the write says nothing of the push.
        name, master = self._name(item), self._master(item)
        away = self._disturber.is_away(master)
        copies = [] if away else await trees.holders(self._api, self._disturber.find, master, name)
        sent_at = time.time()
        version = await self._update(item)
        if version is not None and copies:
            if arrived := await trees.arrivals(self._api, copies, name, version, sent_at):
                self.times["last_copy"].add(max(arrival.after_s for arrival in arrived))
            await asyncio.sleep(PROBE_REST_S_PER_COPY * len(copies))

    async def _update(self, item: int) -> int | None:
        measured, began = bool(self.phases), time.monotonic()
        if self._disturber.is_away(self._master(item)):
            self.failed_updates["master-away"] += measured
            return None
        try:
            version = await self._write(item)
        except RequestError as error:
            self.failed_updates[error.cause] += measured
            return None
        self.recorder.version_changed(item, version)
        self._bound.acknowledged(item, version, time.monotonic())
        if measured:
            self.times["write"].add(time.monotonic() - began)
        return version

    async def _write(self, item: int) -> int:
        body, kind = self._random.randbytes(self._size), "application/octet-stream"
        return (await self._api.write(self._master(item), self._name(item), body, kind)).version

    def _master(self, item: int) -> Member:
        return self._members[self._workload.master_of(item)]

    def _name(self, item: int) -> str:
        return f"{self._master(item).id}/{self.prefix}{item}"
