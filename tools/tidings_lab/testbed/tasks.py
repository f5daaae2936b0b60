"""Doing many things at once, and stopping halfway without leaving any of them behind."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from typing import Any, TypeVar

_T = TypeVar("_T")
_R = TypeVar("_R")

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextlib.asynccontextmanager
async def first_failure_group() -> AsyncIterator[asyncio.TaskGroup]:
    """A task group that raises its first failure as it is, so that it can be shown as one line."""
    try:
        async with asyncio.TaskGroup() as group:
            yield group
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def together(jobs: Iterable[Coroutine[Any, Any, None]]) -> None:
    async with first_failure_group() as group:
        for job in jobs:
            group.create_task(job)


async def each(values: Iterable[_T], job: Callable[[_T], Awaitable[_R]], at_once: int) -> list[_R]:
    """The job's result for every value, in order."""
    waiting = enumerate(values)
    results: dict[int, _R] = {}

    async def work() -> None:
        for position, value in waiting:
            results[position] = await job(value)

    await together(work() for _ in range(at_once))
    return [results[position] for position in range(len(results))]


async def to_the_end(job: Awaitable[_R]) -> _R:
    """Hold back a cancellation until the job is done."""
    task = asyncio.ensure_future(job)
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        while not task.done():
            try:
                await asyncio.wait([task])
            except asyncio.CancelledError:
                continue
        if not task.cancelled():
            task.exception()  # The cancellation is the news; this only marks a failure as seen.
        raise


def run(main: Coroutine[Any, Any, _R]) -> _R:
    """Run a command. A signal cancels it once, so a second Ctrl-C cannot cut its tidying short."""
    received: list[int] = []

    async def guarded() -> _R:
        task = asyncio.ensure_future(main)

        def stop(number: int) -> None:
            if not received:
                task.cancel()
            received.append(number)

        for number in _STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                asyncio.get_running_loop().add_signal_handler(number, stop, number)
        return await task

    try:
        return asyncio.run(guarded())
    except asyncio.CancelledError:
        raise SystemExit(128 + received[0]) from None
