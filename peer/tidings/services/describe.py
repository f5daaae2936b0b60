"""The core's values, as the models that users see."""

import time
from typing import Any

from tidings import clock
from tidings.models import Copy, ItemInfo
from tidings_protocol.content.entry import EntryView
from tidings_protocol.records import Record


def record_fields(record: Record) -> dict[str, Any]:
    """The fields of `ItemInfo`, for the models that extend it."""
    return {
        "publisher": record.publisher,
        "path": record.path,
        "version": record.version,
        "etag": record.etag,
        "size": record.size,
        "sha256": record.digest.hex(),
        "media_type": record.media_type,
        "deleted": record.deleted,
        "written_at": record.written_at,
    }


def item_info(record: Record) -> ItemInfo:
    return ItemInfo(**record_fields(record))


def copy(entry: EntryView) -> Copy:
    record, changed_at = entry.record, entry.changed_at
    return Copy(
        publisher=record.publisher,
        path=record.path,
        role=entry.role.value,
        attached=entry.attached,
        version=record.version,
        deleted=record.deleted,
        size=record.size,
        complete=entry.complete,
        depth=entry.depth,
        parent=entry.parent,
        children=list(entry.children),
        held=entry.held,
        changed_at=None if changed_at is None else time.time() - (clock.now() - changed_at),
    )
