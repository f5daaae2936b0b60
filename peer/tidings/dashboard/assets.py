"""Serves a package's static files under a policy that lets nothing else run or load."""

import functools
import hashlib
from importlib import resources

from aiohttp import hdrs, web

_MEDIA_TYPES = {
    "html": "text/html; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}

# `script-src 'self'` would admit any member's published script, since items share this origin.
# So only the dashboard's own folder is named, and no string can become markup or code.
_POLICY = (
    "default-src 'none'; script-src {folder}; style-src {folder}; img-src {folder} blob:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)


def respond(request: web.BaseRequest, package: str, name: str) -> web.Response:
    """The Host header must have been checked."""
    body, etag = _load(package, name)
    # The policy's grammar has no IPv6 addresses, so there the host is left open.
    host = "*:*" if request.host.startswith("[") else request.host
    headers = {
        hdrs.SERVER: "tidings",
        hdrs.ETAG: etag,
        hdrs.CACHE_CONTROL: "no-cache",
        "Content-Security-Policy": _POLICY.format(folder=f"{host}/dashboard/"),
        "Cross-Origin-Opener-Policy": "same-origin",
        "Referrer-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
    }
    if request.headers.get(hdrs.IF_NONE_MATCH) == etag:
        return web.Response(status=304, headers=headers)
    headers[hdrs.CONTENT_TYPE] = _MEDIA_TYPES[name.rpartition(".")[2]]
    return web.Response(body=body, headers=headers)


@functools.cache
def _load(package: str, name: str) -> tuple[bytes, str]:
    body = (resources.files(package) / "static" / name).read_bytes()
    return body, f'"{hashlib.sha256(body).hexdigest()[:16]}"'
