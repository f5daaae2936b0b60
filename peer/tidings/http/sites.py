"""A publisher's items as a web site, on an origin of its own.

No route of the API exists on that origin, so a site's scripts run unsandboxed and reach only the
site itself.
"""

from urllib.parse import quote

from aiohttp import web

from tidings.errors import BadRequestError, NotCachedError, NotFoundError, UnreachableError
from tidings.http import answers, requests
from tidings.http.problems import empty_response
from tidings.services import parsing
from tidings.services.hub import Hub
from tidings.services.reading import Reading
from tidings_protocol.content.reads import Mode

INDEX_PAGE = "index.html"
_QUERY_CHARS = "%/?:@!$&'()*+,;=[]"


async def read_site(hub: Hub, request: web.BaseRequest, publisher: str) -> web.StreamResponse:
    # The query is the page's own: none of the API's parameters applies here.
    asked = requests.decode(request.rel_url.raw_path).removeprefix("/")
    mode = requests.read_mode(request)
    if not asked or asked.endswith("/"):
        reading = await hub.reader.read(publisher, parsing.path(asked + INDEX_PAGE), mode)
    else:
        path = parsing.path(asked)
        found = await _page_or_folder(hub, publisher, path, mode)
        if found is None:
            return _redirect(path, request.rel_url.raw_query_string)
        reading = found
    with reading:
        return await answers.send(request, reading, sandboxed=False)


async def _page_or_folder(hub: Hub, publisher: str, path: str, mode: Mode) -> Reading | None:
    """The item at a path, or None if there is none and the path is a folder."""
    timeout_s = _patience_s(hub, publisher, path) if mode is Mode.ANY else None
    try:
        reading = await hub.reader.read(publisher, path, mode, timeout_s)
    except NotFoundError:
        if await _has_index(hub, publisher, path, mode):
            return None
        raise
    except (UnreachableError, NotCachedError):
        # With the master away, an old copy of the index page is the best that is known.
        if mode is not Mode.MASTER and await _has_index(hub, publisher, path, Mode.CACHED):
            return None
        raise
    if reading.record.deleted and await _has_index(hub, publisher, path, mode):
        return None
    return reading


def _patience_s(hub: Hub, publisher: str, path: str) -> float | None:
    """A folder whose master seems to be away waits about as long as its old index page would."""
    if "." in path.rpartition("/")[2]:  # Hardly a folder, and most hits are spared the look.
        return None
    index = hub.copy(publisher, f"{path}/{INDEX_PAGE}")
    if index is None or index.attached or index.role != "copy" or index.deleted:
        return None
    return 2 * hub.node.config.old_copy_wait_s or None


async def _has_index(hub: Hub, publisher: str, folder: str, mode: Mode) -> bool:
    try:
        path = parsing.path(f"{folder}/{INDEX_PAGE}")
        with await hub.reader.read(publisher, path, mode) as reading:
            return not reading.record.deleted
    except (BadRequestError, NotFoundError, NotCachedError):
        return False


def _redirect(folder: str, query: str) -> web.Response:
    # A checked path cannot start with a slash, so this cannot name another host.
    location = f"/{quote(folder)}/"
    if query:
        location += "?" + quote(query, safe=_QUERY_CHARS, errors="surrogateescape")
    return empty_response(301, {"Location": location})
