"""The `tidings` command as a real process, apart from this user's own peers and settings."""

import asyncio
import contextlib
import json
import os
import sys
from asyncio.subprocess import PIPE
from typing import NamedTuple

from tidings.running import running_in
from tidings.testing import eventually

ANY_PORTS = ("--listen", "127.0.0.1:0", "--http", "127.0.0.1:0")


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def refusal(self, status):
        """The message of a command that failed with that status, in one line."""
        assert (self.status, self.err.count("\n")) == (status, 1), self.err
        return self.err


def isolate(monkeypatch, home):
    for name in [name for name in os.environ if name.startswith(("TIDINGS_", "XDG_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(home))


@contextlib.asynccontextmanager
async def started(*arguments, python=(), **options):
    options = {"stdin": PIPE, "stdout": PIPE, "stderr": PIPE} | options
    process = await asyncio.create_subprocess_exec(
        sys.executable, *python, "-m", "tidings", *map(str, arguments), **options
    )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
            await process.communicate()


async def run(*arguments, stdin=b"", **options):
    async with started(*arguments, **options) as process:
        out, err = await process.communicate(stdin)
    return Result(process.returncode, out.decode(errors="surrogateescape"), err.decode())


@contextlib.asynccontextmanager
async def serving(folder, *arguments, **options):
    """Yields the process, and the peer's id, URL and token."""
    async with started("serve", "--data-dir", folder, *ANY_PORTS, *arguments, **options) as process:
        await eventually(lambda: process.returncode is not None or running_in(folder))
        assert process.returncode is None, await process.communicate()
        yield process, running_in(folder)


async def line_with(stream, text):
    async with asyncio.timeout(30):
        while text not in (line := (await stream.readline()).decode()):
            assert line, f"the output ended without {text!r}"
    return line
