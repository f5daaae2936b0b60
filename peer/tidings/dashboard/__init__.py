"""The page at `/`. It is static files that use the HTTP API like any other client, so it has no
powers of its own, and costs the peer nothing while it is closed."""

from aiohttp import web

from tidings.dashboard.assets import respond

_FILES = ("style.css", "icon.svg", "dom.js", "api.js", "chart.js", "overview.js", "item.js")

PATHS = {"/": "index.html"} | {f"/dashboard/{name}": name for name in (*_FILES, "peer.js")}


def serve(request: web.BaseRequest) -> web.Response:
    return respond(request, __name__, PATHS[request.rel_url.raw_path])
