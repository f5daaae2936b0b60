"""The format of a backup: a stream of checked frames, with large bodies between them.

It is written and read in one pass, in constant memory, so it can go through a pipe.
"""

import hashlib
import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import IO, Any, BinaryIO

import msgpack

from tidings.errors import StorageError
from tidings.files import BACKUP_MAGIC
from tidings_protocol.records import Record

FORMAT_VERSION = 1
MAX_FRAME_BYTES = 1024 * 1024

_VERSION = struct.Struct(">I")
_FRAME = struct.Struct(">II")
"""The payload's size, and the CRC-32 of all payloads so far, which also shows a lost frame."""
_PIECE_BYTES = 1024 * 1024
_PACKED = (b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"BZh", b"\x28\xb5\x2f\xfd")


class Kind(IntEnum):
    IDENTITY = 1
    ITEM = 2
    RUN = 3
    RECEIPT = 4
    FOLLOWED = 5
    END = 6


class ArchiveWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._crc = 0
        file.write(BACKUP_MAGIC + _VERSION.pack(FORMAT_VERSION))

    def frame(self, kind: Kind, *fields: Any) -> None:
        payload = msgpack.packb((kind, *fields))
        self._crc = zlib.crc32(payload, self._crc)
        self._file.write(_FRAME.pack(len(payload), self._crc) + payload)

    def body(self, source: BinaryIO) -> bytes:
        """Copy a large body, and return its digest."""
        digest = hashlib.sha256()
        while piece := source.read(_PIECE_BYTES):
            digest.update(piece)
            self._file.write(piece)
        return digest.digest()


class ArchiveReader:
    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file = file
        self._name = name
        self._offset = len(BACKUP_MAGIC)
        start = file.read(len(BACKUP_MAGIC))
        if start != BACKUP_MAGIC:
            if not start:
                raise StorageError(f"{name} is empty; give a file that `tidings backup` wrote")
            if start.startswith(_PACKED):
                raise StorageError(f"{name} is compressed; unpack it first")
            raise StorageError(f"{name} is not a backup; give a file that `tidings backup` wrote")
        (version,) = _VERSION.unpack(self._take(_VERSION.size))
        if version != FORMAT_VERSION:
            raise StorageError(
                f"{name} has backup format {version}, and this Tidings reads {FORMAT_VERSION}; "
                "upgrade Tidings"
            )

    def frames(self) -> Iterator[tuple[Kind, tuple[Any, ...]]]:
        """Every frame before the end. The caller reads the body that follows a frame."""
        crc = 0
        while True:
            size, expected = _FRAME.unpack(self._take(_FRAME.size))
            if size > MAX_FRAME_BYTES:
                raise self.damaged("a frame is too long")
            payload = self._take(size)
            crc = zlib.crc32(payload, crc)
            if crc != expected:
                raise self.damaged("a checksum is wrong")
            kind, *fields = msgpack.unpackb(payload, use_list=False)
            if kind == Kind.END:
                break
            yield Kind(kind), tuple(fields)
        if self._file.read(1):
            raise self.damaged("it goes on after its end")

    def body(self, record: Record) -> Iterator[bytes]:
        """A large body in pieces. It is right only if the iteration ends without an error."""
        digest = hashlib.sha256()
        for start in range(0, record.size, _PIECE_BYTES):
            piece = self._take(min(_PIECE_BYTES, record.size - start))
            digest.update(piece)
            yield piece
        if digest.digest() != record.digest:
            raise self.damaged(f"the body of {record.path!r} has changed")

    def damaged(self, how: str) -> StorageError:
        return StorageError(
            f"{self._name} is damaged near byte {self._offset:,}: {how}; use another copy"
        )

    def _take(self, size: int) -> bytes:
        data = self._file.read(size)
        self._offset += len(data)
        if len(data) < size:
            raise self.damaged("it is cut short")
        return data
