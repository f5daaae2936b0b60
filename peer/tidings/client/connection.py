"""Requests to one peer: its errors as exceptions, and retries where they are safe."""

import asyncio
import contextlib
import os
import random
import weakref
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar
from urllib.parse import quote, urlencode

import aiohttp
from pydantic import BaseModel, ValidationError
from yarl import URL

from tidings import errors
from tidings.client.bodies import Source
from tidings.models import MAX_TIMEOUT_S, Problem
from tidings_protocol.fields import MAX_INLINE_BYTES

CONNECT_S = 10.0
QUICK_S = 30.0
"""How long a peer may be silent when it has the answer at hand."""
PATIENT_S = MAX_TIMEOUT_S + QUICK_S
"""The same when it has to ask the network. It keeps its own, shorter, time limits there."""
MAX_CONNECTIONS = 64
MAX_PROBLEM_BYTES = 64 * 1024

_M = TypeVar("_M", bound=BaseModel)
_WORTH_REPEATING = (
    errors.ConnectError,
    errors.OverloadedError,
    errors.StoppedError,
    errors.UncertainWriteError,
)
_LEAVES_DOUBT = (*_WORTH_REPEATING, errors.UnreachableError)


class NeverSentError(errors.ConnectError):
    """No connection was made, so the peer has not seen the request."""


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    query: Mapping[str, object] = field(default_factory=dict)
    headers: Mapping[str, str | None] = field(default_factory=dict)
    """Here and in the query, None is left out."""
    body: Source | None = None
    silence_s: float = PATIENT_S
    endless: bool = False


class Connection:
    def __init__(self, url: str, token: str | None, retries: int) -> None:
        self.url = url
        self.closed = False
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._retries = retries
        self._reached = False
        # Watches have a session of their own, so that they cannot use up the other's connections.
        self._sessions: dict[bool, aiohttp.ClientSession] = {}
        self._open: weakref.WeakSet[aiohttp.ClientResponse] = weakref.WeakSet()

    async def close(self) -> None:
        self.closed = True
        # Closing a session does not wake whoever waits for more of a body.
        for response in self._open:
            response.close()
        while self._sessions:
            await self._sessions.popitem()[1].close()

    async def fetch(self, request: Request, shape: type[_M]) -> _M:
        return self.parse(await self.send(request), shape)

    async def send(self, request: Request) -> bytes:
        """Make a request that is safe to repeat, and return the body of the answer."""
        key = request.headers.get("Idempotency-Key")
        in_doubt = False
        attempt = 0
        while True:
            try:
                async with self.open(request) as response:
                    return await response.read()
            except errors.TidingsError as error:
                in_doubt |= type(error) in (errors.ConnectError, errors.UncertainWriteError)
                if not await self.wait_to_repeat(error, attempt):
                    if key and in_doubt and isinstance(error, _LEAVES_DOUBT):
                        raise errors.UncertainWriteError(
                            f"the write may have been applied ({str(error).partition(';')[0]}); "
                            f"to be sure, repeat it with the idempotency key {key}"
                        ) from error
                    raise
            attempt += 1

    async def wait_to_repeat(self, error: errors.TidingsError, attempt: int) -> bool:
        """A peer that has never answered is more likely absent than restarting."""
        absent = isinstance(error, NeverSentError) and not self._reached
        if absent or self.closed or attempt >= self._retries:
            return False
        if not isinstance(error, _WORTH_REPEATING):
            return False
        await back_off(attempt)
        return True

    @contextlib.asynccontextmanager
    async def open(self, request: Request) -> AsyncIterator[aiohttp.ClientResponse]:
        """One attempt. An error status is raised."""
        try:
            async with await self._begin(request) as response:
                self._reached = True
                self._open.add(response)
                if response.status >= 300:
                    raise await self._refusal(response)
                yield response
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
            raise NeverSentError(
                f"no peer answers at {self.url} ({_cause(error)}); "
                "start one with `tidings serve`, or check --peer"
            ) from error
        except aiohttp.ClientError as error:
            if request.body and request.body.error:
                raise request.body.error from None
            raise errors.ConnectError(
                f"the connection to {self.url} broke ({_cause(error)}); "
                "check that a peer runs there, and that this is its --http port"
            ) from error

    def parse(self, text: bytes | str, shape: type[_M]) -> _M:
        try:
            return shape.model_validate_json(text)
        except ValidationError:
            raise self.stranger() from None

    def stranger(self, how: str = "") -> errors.TidingsError:
        return errors.TidingsError(f"{self.url} does not answer as a peer does{how}; check the URL")

    async def _begin(self, request: Request) -> aiohttp.ClientResponse:
        headers = {name: value for name, value in request.headers.items() if value is not None}
        query = {name: value for name, value in request.query.items() if value is not None}
        target = f"{self.url}{quote(request.path)}{'?' * bool(query)}{urlencode(query)}"
        body = request.body
        if body is not None:
            headers["Content-Length"] = str(body.size)
        # A large body waits for leave. If it is refused, the connection is in no state for reuse.
        asks_first = body is not None and body.size > MAX_INLINE_BYTES
        if asks_first:
            headers["Connection"] = "close"
        return await self._session(request.endless).request(
            request.method,
            URL(target, encoded=True),
            headers=headers,
            data=body.pieces() if body else None,
            expect100=asks_first,
            allow_redirects=False,
            timeout=aiohttp.ClientTimeout(sock_connect=CONNECT_S, sock_read=request.silence_s),
        )

    def _session(self, endless: bool) -> aiohttp.ClientSession:
        if self.closed:
            raise errors.StoppedError("this client has been closed; make a new one")
        if endless not in self._sessions:
            self._sessions[endless] = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0 if endless else MAX_CONNECTIONS),
                headers={**self._headers, "Accept-Encoding": "identity"},
                skip_auto_headers=["Content-Type"],
                cookie_jar=aiohttp.DummyCookieJar(),
            )
        return self._sessions[endless]

    async def _refusal(self, response: aiohttp.ClientResponse) -> errors.TidingsError:
        text = bytearray()
        while piece := await response.content.read(MAX_PROBLEM_BYTES - len(text)):
            text += piece
        try:
            problem = Problem.model_validate_json(text)
        except ValidationError:
            if response.status in (502, 503, 504):
                return errors.ConnectError(
                    f"a proxy at {self.url} cannot reach the peer; check that the peer runs"
                )
            return self.stranger(f" ({response.status} {response.reason})")
        return errors.from_problem(response.status, problem.code, problem.detail)


async def back_off(attempt: int) -> None:
    """From a tenth of a second up to a few, spread so that clients do not come back together."""
    await asyncio.sleep(0.1 * 3 ** min(attempt, 3) * random.uniform(0.75, 1.25))


def _cause(error: aiohttp.ClientError) -> str:
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, aiohttp.ClientSSLError | aiohttp.ClientConnectorDNSError):
        return str(error.os_error)
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return "no whole answer"
