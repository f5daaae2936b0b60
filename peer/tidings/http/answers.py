"""An item as an HTTP answer: whole, in part, or not modified. The API and sites share this."""

import binascii
import secrets
from collections.abc import Mapping

from aiohttp import hdrs, web

from tidings.errors import PreconditionError
from tidings.http import conditions, requests
from tidings.http.conditions import Span
from tidings.http.problems import RefusalError
from tidings.models import ItemInfo
from tidings.services.reading import Reading, deletion
from tidings_protocol.events import Answer
from tidings_protocol.records import Record

SITE_HEADERS = {
    "Server": "tidings",
    # A browser may keep a page, but must ask before it shows it again.
    "Cache-Control": "no-cache",
    "Accept-Ranges": "bytes",
    "X-Content-Type-Options": "nosniff",
}
API_HEADERS = {**SITE_HEADERS, "Content-Security-Policy": "sandbox"}


def version_headers(record: Record | ItemInfo) -> dict[str, str]:
    return {
        "ETag": record.etag,
        "Tidings-Publisher": record.publisher,
        "Tidings-Version": str(record.version),
    }


async def send(
    request: web.BaseRequest, reading: Reading, common: Mapping[str, str]
) -> web.StreamResponse:
    """Answer in the order of RFC 9110, section 13.2.2. The caller closes the reading."""
    record, body = reading.answer.content
    headers = _answer_headers(reading.answer)
    if record.deleted:
        raise RefusalError.of(deletion(record), headers)
    etag = headers["ETag"]
    wanted = requests.listed(request, hdrs.IF_MATCH)
    if wanted is not None and not conditions.matches_strongly(wanted, etag):
        raise RefusalError.of(PreconditionError(f"the item's ETag is now {etag}"), headers)
    held = requests.listed(request, hdrs.IF_NONE_MATCH)
    if held is not None and conditions.matches_weakly(held, etag):
        return web.Response(status=304, headers={**headers, **common})
    spans = _spans(request, record, headers)
    headers.update(common)
    headers["Content-Type"] = record.media_type
    digest = binascii.b2a_base64(record.digest, newline=False).decode()
    headers["Repr-Digest"] = f"sha-256=:{digest}:"
    if spans is None:
        if body is not None and request.method == hdrs.METH_GET:
            return web.Response(body=body, headers=headers)
        return await _stream(request, reading, 200, headers, [Span(0, record.size)])
    if len(spans) == 1:
        headers["Content-Range"] = spans[0].content_range(record.size)
        return await _stream(request, reading, 206, headers, [spans[0]])
    boundary = secrets.token_hex(16)
    headers["Content-Type"] = f"multipart/byteranges; boundary={boundary}"
    return await _stream(request, reading, 206, headers, _multipart(record, spans, boundary))


def _answer_headers(answer: Answer) -> dict[str, str]:
    headers = version_headers(answer.content.record)
    headers["Tidings-Hops"] = str(answer.hops)
    if answer.fresh:
        headers["Tidings-Fresh"] = "true"
    elif answer.fresh is not None:
        headers["Tidings-Fresh"] = "false"
        headers["Age"] = str(int(answer.age_s))
    return headers


def _spans(request: web.BaseRequest, record: Record, headers: dict[str, str]) -> list[Span] | None:
    """The parts that are wanted, or None for the whole."""
    wanted = request.headers.get(hdrs.RANGE)
    if wanted is None or request.method != hdrs.METH_GET:
        return None
    if request.headers.get(hdrs.IF_RANGE, record.etag).strip() != record.etag:
        return None
    spans = conditions.parse_ranges(wanted, record.size)
    if spans == []:
        detail = f"the item has {record.size} bytes; ask for a range within them"
        headers["Content-Range"] = f"bytes */{record.size}"
        raise RefusalError(416, "bad-range", detail, headers)
    return spans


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
