"""Everything that a peer keeps on disk. docs/storage.md states the formats."""

from tidings.storage.storage import Storage

__all__ = ["Storage"]
