"""Talks HTTP to a peer with no help from `Client`, so that tests see exactly what is sent."""

import asyncio
import contextlib
import json
from typing import NamedTuple

from multidict import CIMultiDict
from yarl import URL

LARGE = bytes(range(251)) * 4001
"""About 1 MB, in which no two nearby offsets look alike."""


class Reply(NamedTuple):
    status: int
    headers: CIMultiDict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    def problem(self, status, code):
        """Demand a well-formed problem document of this kind, and return it."""
        assert (self.status, self.headers["Content-Type"]) == (status, "application/problem+json")
        problem = self.json
        assert (problem["status"], problem["code"]) == (status, code)
        assert problem["title"]
        assert len(problem["detail"].splitlines()) == 1
        return problem


class Wire:
    def __init__(self, session):
        self._session = session

    def open(self, peer, method, target, body=None, *, token=None, **headers):
        """Headers are keywords, with `_` for `-`. The token goes with changes, unless told."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if token or (token is None and method not in ("GET", "HEAD")):
            headers["Authorization"] = f"Bearer {peer.token}"
        url = URL(peer.url + target, encoded=True)
        return self._session.request(method, url, data=body, headers=headers, allow_redirects=False)

    async def __call__(self, *arguments, **keywords):
        async with self.open(*arguments, **keywords) as response:
            return Reply(response.status, CIMultiDict(response.headers), await response.read())


@contextlib.asynccontextmanager
async def raw(peer, request_line, *headers):
    """A connection on which a request's head, with the token, has been sent as it is given."""
    url = URL(peer.url)
    reader, writer = await asyncio.open_connection(url.host, url.port)
    lines = (request_line, "Host: localhost", f"Authorization: Bearer {peer.token}", *headers)
    writer.write(("\r\n".join(lines) + "\r\n\r\n").encode(errors="surrogateescape"))
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


async def read_reply(reader):
    status, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
    headers = CIMultiDict(line.split(": ", 1) for line in lines)
    body = await reader.readexactly(int(headers.get("Content-Length", 0)))
    return Reply(int(status.split()[1]), headers, body)


async def read_event(response):
    """The fields of the next server-sent event. A comment's name is empty."""
    block = (await response.content.readuntil(b"\n\n")).decode()
    fields = dict(line.split(": ", 1) for line in block.strip().split("\n"))
    return fields | ({"data": json.loads(fields["data"])} if "data" in fields else {})
