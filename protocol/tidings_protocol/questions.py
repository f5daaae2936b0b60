"""What a peer can ask of a master, and the answers. Both travel signed, from end to end."""

from enum import StrEnum
from typing import Annotated, NamedTuple, TypeAlias

from pydantic import Field

from tidings_protocol.fields import (
    MAX_PAGE_RECORDS,
    Count,
    Digest,
    Flag,
    InlineBody,
    MediaType,
    Path,
    Prefix,
    Text,
)
from tidings_protocol.records import DEFAULT_MEDIA_TYPE, Content, Record, digest_of

MAX_KEY_CHARS = 255
MAX_ETAGS = 32
MAX_ETAG_CHARS = 128

_Etag: TypeAlias = Annotated[str, Field(strict=True, max_length=MAX_ETAG_CHARS)]
_Etags: TypeAlias = Annotated[tuple[_Etag, ...], Field(max_length=MAX_ETAGS)]
_Records: TypeAlias = Annotated[tuple[Record, ...], Field(max_length=MAX_PAGE_RECORDS)]


class Write(NamedTuple):
    """Replace or delete one item, if the preconditions hold."""

    path: Path
    size: Count
    digest: Digest
    body: InlineBody | None
    """None for a large body, which the writer keeps in its blob store until the write ends."""
    media_type: MediaType = DEFAULT_MEDIA_TYPE
    deleted: Flag = False
    if_match: _Etags = ()
    """Quoted ETags, or `*`, as in HTTP. Empty for no condition."""
    if_none_match: _Etags = ()
    key: Annotated[str, Field(strict=True, max_length=MAX_KEY_CHARS)] = ""
    """Writes by one writer with one key are applied once."""

    @classmethod
    def of(cls, path: str, body: bytes, media_type: str = DEFAULT_MEDIA_TYPE) -> "Write":
        """A write of a body that is small enough to travel with its record."""
        return cls(path, len(body), digest_of(body), body, media_type)

    @classmethod
    def deletion(cls, path: str) -> "Write":
        return cls.of(path, b"")._replace(deleted=True)


class Cursor(NamedTuple):
    """A point in a publisher's history."""

    run: Count
    """Drawn at each start of the master. It shows up a history that a restore has undone."""
    sequence: Count


class ListItems(NamedTuple):
    """The live items under a prefix, in the order of their paths' UTF-8 bytes."""

    prefix: Prefix
    after: Prefix
    limit: Annotated[int, Field(strict=True, ge=1, le=MAX_PAGE_RECORDS)]


class ListChanges(NamedTuple):
    """The newest record of each item under a prefix that changed after a cursor, oldest first."""

    prefix: Prefix
    after: Cursor


class ListNewest(NamedTuple):
    """The newest items, with their small bodies, that changed after a cursor, or at all."""

    after: Cursor | None
    items: Annotated[int, Field(strict=True, ge=1, le=MAX_PAGE_RECORDS)]
    bytes: Count


class Written(NamedTuple):
    record: Record
    created: Flag
    """Whether there was no live item at the path before."""


class Page(NamedTuple):
    records: _Records
    cursor: Cursor
    """For changes, where to go on from. For items, the master's latest change."""
    more: Flag


class Feed(NamedTuple):
    """The body of a publisher's feed: every change after `since`, up to `cursor`."""

    since: Count
    cursor: Cursor
    records: _Records
    bodies: Annotated[tuple[InlineBody, ...], Field(max_length=MAX_PAGE_RECORDS)]
    """Those of the last few records. Empty for a large record."""

    def continues(self, cursor: Cursor) -> bool:
        """Whether this has every change after that cursor."""
        return cursor.run == self.cursor.run and self.since <= cursor.sequence

    def contents(self) -> list[Content]:
        bodies = [None] * (len(self.records) - len(self.bodies)) + list(self.bodies)
        pairs = zip(self.records, bodies, strict=False)
        return [Content(record, None if record.large else body) for record, body in pairs]


class Newest(NamedTuple):
    contents: Annotated[tuple[Content, ...], Field(max_length=MAX_PAGE_RECORDS)]
    """Newest first."""
    cursor: Cursor
    whole: Flag
    """Whether these are all the changes after the cursor that was given."""


class Reason(StrEnum):
    MISSING = "missing"
    DELETED = "deleted"
    NOT_CACHED = "not-cached"
    UNREACHABLE = "unreachable"
    """Nobody answered. If this ends a write, it was not applied."""
    UNCERTAIN = "uncertain"
    """A write was sent and not acknowledged, so it may have been applied."""
    CANCELLED = "cancelled"
    OVERLOADED = "overloaded"
    TOO_LARGE = "too-large"
    FORBIDDEN = "forbidden"
    PRECONDITION = "precondition"
    KEY_REUSED = "key-reused"
    DISK_FULL = "disk-full"
    STORE_FAILED = "store-failed"
    STOPPED = "stopped"
    """This peer has left the network."""


class Failure(NamedTuple):
    reason: Reason
    detail: Text
    """The cause, in words for a user."""


Question: TypeAlias = Write | ListItems | ListChanges | ListNewest
Verdict: TypeAlias = Written | Page | Newest | Failure
