"""A store and a blob store in memory, for simulations and tests."""

from collections import Counter
from collections.abc import Callable, Sequence

from tidings_protocol.names import PeerId
from tidings_protocol.ports import MAX_RECEIPTS, Change, Receipt
from tidings_protocol.questions import Cursor
from tidings_protocol.records import Content, Record, digest_of


class MemoryBlobs:
    def __init__(self) -> None:
        self.whole: dict[bytes, bytes] = {}
        self.arriving: dict[bytes, bytearray] = {}
        self._users: Counter[bytes] = Counter()

    def add(self, body: bytes) -> bytes:
        """Put a body here, retained once, and return its digest."""
        digest = digest_of(body)
        self.retain(digest)
        self.whole[digest] = body
        return digest

    def has(self, digest: bytes) -> bool:
        return digest in self.whole

    def read(self, digest: bytes, offset: int, size: int) -> bytes:
        body = self.whole.get(digest) or self.arriving.get(digest, b"")
        return bytes(body[offset : offset + size])

    def append(self, digest: bytes, data: bytes) -> None:
        self.arriving.setdefault(digest, bytearray()).extend(data)

    def finish(self, digest: bytes) -> bool:
        body = bytes(self.arriving.pop(digest))
        if digest_of(body) != digest:
            return False
        self.whole[digest] = body
        return True

    def discard(self, digest: bytes) -> None:
        self.arriving.pop(digest, None)

    def retain(self, digest: bytes) -> None:
        self._users[digest] += 1

    def release(self, digest: bytes) -> None:
        self._users[digest] -= 1
        assert self._users[digest] >= 0, "a body was released more often than it was retained"
        if not self._users[digest]:
            del self._users[digest]
            self.whole.pop(digest, None)


class MemoryStore:
    """Keeps a change at once. `on_save` must arrange for a later call of `Node.on_saved`.

    It stands for a disk, so it can outlive a node: call `reopen` before giving it to the next.
    """

    def __init__(self, blobs: MemoryBlobs, on_save: Callable[[], None], run: int = 1) -> None:
        self._blobs = blobs
        self._on_save = on_save
        self._contents: dict[str, Content] = {}
        self._receipts: dict[tuple[PeerId, str], Receipt] = {}
        self._run = run
        self._reached = {run: 1}

    def reopen(self, run: int) -> None:
        self._reached[run] = self._reached[self._run] + 1
        self._run = run

    def cursor(self) -> Cursor:
        return Cursor(self._run, self._reached[self._run])

    def knows(self, cursor: Cursor) -> bool:
        return cursor.sequence <= self._reached.get(cursor.run, -1)

    def load(self, path: str) -> Content | None:
        return self._contents.get(path)

    def receipt(self, writer: PeerId, key: str) -> Receipt | None:
        return self._receipts.get((writer, key))

    def items(self, prefix: str, after: str, limit: int) -> Sequence[Record]:
        live = (r for r in self._under(prefix) if not r.deleted and r.path > after)
        return sorted(live)[:limit]

    def changes(self, prefix: str, after: int, limit: int) -> Sequence[Record]:
        later = (record for record in self._under(prefix) if record.sequence > after)
        return sorted(later, key=lambda record: record.sequence)[:limit]

    def newest(self, after: int, limit: int) -> Sequence[Record]:
        return self.changes("", after, len(self._contents))[::-1][:limit]

    def save(self, change: Change) -> None:
        self._reached[self._run] = change.sequence
        if change.content is not None:
            self._replace(change.content)
        if change.receipt is not None:
            self._receipts[change.receipt.writer, change.receipt.key] = change.receipt
            if len(self._receipts) > MAX_RECEIPTS:
                del self._receipts[next(iter(self._receipts))]
        self._on_save()

    def _replace(self, content: Content) -> None:
        record = content.record
        old = self._contents.get(record.path)
        self._contents[record.path] = content
        if record.large:
            self._blobs.retain(record.digest)
        if old is not None and old.record.large:
            self._blobs.release(old.record.digest)

    def _under(self, prefix: str) -> list[Record]:
        return [c.record for path, c in self._contents.items() if path.startswith(prefix)]
