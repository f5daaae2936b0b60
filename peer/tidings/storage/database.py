"""One reader on the event loop, and one writer on a thread.

A read is an index look-up, which costs less than a hop to a thread. A write waits for the disk, so
it goes to the thread, and all that queue up during one commit share the next.
"""

import asyncio
import contextlib
import sqlite3
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tidings.errors import StoppedError, StorageError, TidingsError
from tidings.logs import get_logger
from tidings.storage.blobs import BodyFolders, DiskBlobs
from tidings.storage.schema import connect, explaining, names_body

MAX_GROUP_WRITES = 256

Step = Callable[[sqlite3.Connection], bytes | None]
"""Changes the database, and returns the digest of the large body that it replaced, if any."""


class _Write(NamedTuple):
    step: Step
    body: bytes | None
    done: Callable[[TidingsError | None], None]


class Database:
    """Its queue needs no limit of its own: the core and the tables bound what they submit."""

    def __init__(self, store: Path, writer: sqlite3.Connection) -> None:
        self.reader = connect(store, writing=False)
        self._writer = writer
        self._log = get_logger(data_dir=str(store.parent))
        self._folders = BodyFolders(store)
        self.blobs = DiskBlobs(self._folders, partial(names_body, self.reader))
        self._thread = ThreadPoolExecutor(1, "tidings-store")
        self._queue: deque[_Write] = deque()
        self._draining: asyncio.Task[None] | None = None
        self._closed = False

    def submit(
        self, step: Step, body: bytes | None, done: Callable[[TidingsError | None], None]
    ) -> None:
        """Run `step` in a transaction that makes the large `body` durable too, then call `done`."""
        if self._closed:
            asyncio.get_running_loop().call_soon(done, StoppedError("this peer has shut down"))
            return
        if body is not None:
            self.blobs.retain(body)
        self._queue.append(_Write(step, body, done))
        if self._draining is None:
            self._draining = asyncio.create_task(self._drain(), name="tidings-store")

    def write(self, step: Step, body: bytes | None = None) -> asyncio.Future[None]:
        """Like `submit`. The future need not be awaited, since a failure is logged."""
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def done(error: TidingsError | None) -> None:
            if future.cancelled():
                return
            if error is None:
                future.set_result(None)
            else:
                future.set_exception(error)
                future.exception()

        self.submit(step, body, done)
        return future

    async def close(self) -> None:
        """Finish the writes that are queued, and those that their callbacks queue."""
        try:
            while self._draining is not None and not self._draining.done():
                await asyncio.wait([self._draining])
        finally:
            self._closed = True
            self._thread.shutdown()
            self.blobs.close()
            self.reader.close()
            self._writer.close()

    async def _drain(self) -> None:
        loop = asyncio.get_running_loop()
        while self._queue and not self._closed:
            group = [self._queue.popleft() for _ in range(min(len(self._queue), MAX_GROUP_WRITES))]
            replaced: set[bytes] = set()
            failure = None
            try:
                await loop.run_in_executor(self._thread, self._commit, group, replaced)
            except StorageError as error:
                failure = error
                self._log.error("cannot save", cause=str(error), writes=len(group))
            except Exception:  # A fault of ours must not leave every later write waiting.
                failure = StorageError("cannot save the change; the peer's log has the cause")
                self._log.exception("cannot save", writes=len(group))
            self._report(group, replaced, failure)
        self._draining = None

    def _report(
        self, group: list[_Write], replaced: set[bytes], failure: StorageError | None
    ) -> None:
        for write in group:
            try:
                write.done(failure)
            except Exception:
                self._log.exception("cannot report a saved change")
            if write.body is not None:
                self.blobs.release(write.body)
        for digest in replaced:
            self.blobs.collect(digest)

    def _commit(self, group: list[_Write], replaced: set[bytes]) -> None:
        added = {write.body for write in group if write.body is not None}
        try:
            with explaining("save the change"):
                for digest in added:
                    self._folders.make_durable(digest)
                with self._writer:
                    self._writer.execute("BEGIN IMMEDIATE")
                    replaced.update(filter(None, [write.step(self._writer) for write in group]))
                    for digest in replaced:
                        if not names_body(self._writer, digest):
                            self._folders.loosen(digest)
        except StorageError:
            # Once the log is copied out its space is used again, so that a delete can get through.
            with contextlib.suppress(sqlite3.Error):
                self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")
            raise
        finally:
            # A named body is safe in either folder, so a failure here fails no write.
            with contextlib.suppress(OSError, sqlite3.Error):
                for digest in added | replaced:
                    if names_body(self._writer, digest):
                        self._folders.keep(digest)
