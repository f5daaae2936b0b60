"""An item as an HTTP answer: whole, in part, or not modified. The API and sites share this."""

import base64
import functools
import secrets
from collections.abc import Mapping
from typing import NamedTuple

from aiohttp import hdrs, web
from multidict import CIMultiDict, CIMultiDictProxy

from tidings.errors import PreconditionError
from tidings.http import conditions, requests
from tidings.http.conditions import Span
from tidings.http.problems import RefusalError
from tidings.models import ItemInfo
from tidings.services.reading import Reading, deletion
from tidings_protocol.records import Record

_REMEMBERED_HEADERS = 256

_COMMON_HEADERS = {
    "Server": "tidings",
    # A browser may keep a page, but must ask before it shows it again.
    "Cache-Control": "no-cache",
    "Accept-Ranges": "bytes",
    "X-Content-Type-Options": "nosniff",
}


def version_headers(record: Record | ItemInfo) -> dict[str, str]:
    return {
        "ETag": record.etag,
        "Tidings-Publisher": record.publisher,
        "Tidings-Version": str(record.version),
    }


async def send(
    request: web.BaseRequest, reading: Reading, *, sandboxed: bool
) -> web.StreamResponse:
    """Answer in the order of RFC 9110, section 13.2.2. The caller closes the reading."""
    answer = reading.answer
    record, body = answer.content
    found = _Found(record, answer.fresh, answer.hops, int(answer.age_s))
    if record.deleted:
        raise RefusalError.of(deletion(record), found.headers())
    wanted = requests.listed(request, hdrs.IF_MATCH)
    if wanted is not None and not conditions.matches_strongly(wanted, record.etag):
        changed = PreconditionError(f"the item has changed: its ETag is {record.etag}")
        raise RefusalError.of(changed, found.headers())
    headers = _whole_headers(found, sandboxed)
    held = requests.listed(request, hdrs.IF_NONE_MATCH)
    if held is not None and conditions.matches_weakly(held, record.etag):
        response = web.Response(status=304, headers=headers)
        del response.headers[hdrs.CONTENT_TYPE]
        return response
    spans = _spans(request, found) if hdrs.RANGE in request.headers else None
    if spans is not None:
        return await _send_spans(request, reading, headers.copy(), spans)
    if body is not None and request.method == hdrs.METH_GET:
        return web.Response(body=body, headers=headers)
    return await _stream(request, reading, 200, headers, [Span(0, record.size)])


class _Found(NamedTuple):
    """All that an answer's headers depend on."""

    record: Record
    fresh: bool | None
    hops: int
    age_s: int

    def headers(self) -> dict[str, str]:
        headers = version_headers(self.record) | {"Tidings-Hops": str(self.hops)}
        if self.fresh:
            headers["Tidings-Fresh"] = "true"
        elif self.fresh is not None:
            headers |= {"Tidings-Fresh": "false", "Age": str(self.age_s)}
        return headers


@functools.lru_cache(_REMEMBERED_HEADERS)
def _whole_headers(found: _Found, sandboxed: bool) -> CIMultiDictProxy[str]:
    """Building these costs more than finding the item, and one hit is much like the last."""
    headers = CIMultiDict(found.headers() | _COMMON_HEADERS)
    headers["Content-Type"] = found.record.media_type
    headers["Repr-Digest"] = f"sha-256=:{base64.b64encode(found.record.digest).decode()}:"
    if sandboxed:
        headers["Content-Security-Policy"] = "sandbox"
    return CIMultiDictProxy(headers)


def _spans(request: web.BaseRequest, found: _Found) -> list[Span] | None:
    """The parts that `Range` asks for, or None for the whole."""
    etag, size = found.record.etag, found.record.size
    if request.method != hdrs.METH_GET or request.headers.get(hdrs.IF_RANGE, etag) != etag:
        return None
    spans = conditions.parse_ranges(request.headers[hdrs.RANGE], size)
    if spans == []:
        detail = f"the item has {size} bytes; ask for a range within them"
        headers = found.headers() | {"Content-Range": f"bytes */{size}"}
        raise RefusalError(416, "bad-range", detail, headers)
    return spans


async def _send_spans(
    request: web.BaseRequest, reading: Reading, headers: CIMultiDict[str], spans: list[Span]
) -> web.StreamResponse:
    record = reading.record
    if len(spans) == 1:
        headers["Content-Range"] = spans[0].content_range(record.size)
        return await _stream(request, reading, 206, headers, [spans[0]])
    boundary = secrets.token_hex(16)
    headers["Content-Type"] = f"multipart/byteranges; boundary={boundary}"
    return await _stream(request, reading, 206, headers, _multipart(record, spans, boundary))


def _multipart(record: Record, spans: list[Span], boundary: str) -> list[Span | bytes]:
    parts: list[Span | bytes] = []
    for span in spans:
        head = (
            f"--{boundary}\r\nContent-Type: {record.media_type}\r\n"
            f"Content-Range: {span.content_range(record.size)}\r\n\r\n"
        )
        parts += [head.encode(), span, b"\r\n"]
    return [*parts, f"--{boundary}--\r\n".encode()]


async def _stream(
    request: web.BaseRequest,
    reading: Reading,
    status: int,
    headers: Mapping[str, str],
    parts: list[Span | bytes],
) -> web.StreamResponse:
    response = web.StreamResponse(status=status, headers=headers)
    response.content_length = sum(p.size if isinstance(p, Span) else len(p) for p in parts)
    await response.prepare(request)
    if request.method == hdrs.METH_HEAD:
        return response
    for part in parts:
        if isinstance(part, Span):
            async for piece in reading.pieces(*part):
                await response.write(piece)
        else:
            await response.write(part)
    return response
