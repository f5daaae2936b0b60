"""Bodies on their way to and from the peer, a piece at a time."""

import asyncio
import base64
import hashlib
import io
import os
from collections.abc import AsyncIterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import IO

import aiohttp

from tidings.errors import ConnectError, FileError, TidingsError, from_os_error
from tidings.models import Item

PIECE_BYTES = 256 * 1024


class Source:
    """The rest of a file that can seek, so that a retry can send it again."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file = file
        self._name = name
        self._start = file.tell()
        self.size = file.seek(0, os.SEEK_END) - self._start
        self.error: TidingsError | None = None
        """Why the file could not be sent. aiohttp would report it as a broken connection."""

    async def pieces(self) -> AsyncIterator[bytes]:
        sent = 0
        while sent < self.size:
            size = min(PIECE_BYTES, self.size - sent)
            if isinstance(self._file, io.BytesIO):
                piece = self._read(sent, size)
            else:
                piece = await asyncio.to_thread(self._read, sent, size)
            sent += len(piece)
            yield piece

    def _read(self, offset: int, size: int) -> bytes:
        try:
            self._file.seek(self._start + offset)
            if piece := self._file.read(size):
                return piece
            self.error = FileError(f"{self._name} shrank while it was sent; send it again")
        except OSError as error:
            self.error = unreadable(error, self._name)
        raise self.error


def opened(body: bytes | str | Path | IO[bytes]) -> AbstractContextManager[IO[bytes]]:
    if isinstance(body, Path):
        return body.open("rb")
    if isinstance(body, str | bytes | bytearray | memoryview):
        return io.BytesIO(body.encode() if isinstance(body, str) else body)
    return nullcontext(body)


def unreadable(error: OSError, name: object) -> FileError:
    return FileError(str(from_os_error(error, f"read {name}")))


class Download:
    """An item whose body is still to come. Iterate over it for the pieces."""

    def __init__(self, response: aiohttp.ClientResponse, path: str) -> None:
        headers = response.headers
        self._response = response
        self.size = response.content_length
        self.item = Item(
            publisher=headers["Tidings-Publisher"],
            path=path,
            version=int(headers["Tidings-Version"]),
            etag=headers["ETag"],
            media_type=headers["Content-Type"],
            body=b"",
            fresh={"true": True, "false": False}.get(headers.get("Tidings-Fresh", "")),
            hops=int(headers["Tidings-Hops"]),
            age_s=int(headers.get("Age", 0)),
        )
        """Everything but the body."""

    async def __aiter__(self) -> AsyncIterator[bytes]:
        digest = hashlib.sha256()
        try:
            async for piece in self._response.content.iter_chunked(PIECE_BYTES):
                digest.update(piece)
                yield piece
        except (aiohttp.ClientError, TimeoutError) as error:
            raise ConnectError(f"{self.item.path!r} was cut short; read it again") from error
        received = f"sha-256=:{base64.b64encode(digest.digest()).decode()}:"
        if self._response.headers.get("Repr-Digest", received) != received:
            raise TidingsError(
                f"{self.item.path!r} does not match its hash; check the peer's disk, and any proxy"
            )
