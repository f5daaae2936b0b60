"""Waiting for a condition, since a fixed sleep is either too long or too short."""

import asyncio
import inspect
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar, overload

_T = TypeVar("_T")

TIMEOUT_S = 30.0
_FIRST_PAUSE_S = 0.002
_LONGEST_PAUSE_S = 0.05


@overload
async def eventually(condition: Callable[[], Awaitable[_T]], timeout: float = ...) -> _T: ...
@overload
async def eventually(condition: Callable[[], _T], timeout: float = ...) -> _T: ...
async def eventually(condition: Callable[[], object], timeout: float = TIMEOUT_S) -> object:
    """Call `condition` until it returns something true, and return that.

    It may be a coroutine function. An `AssertionError` counts as false, and the last one is
    shown if the time runs out.
    """
    __tracebackhide__ = True
    deadline, pause_s = time.monotonic() + timeout, _FIRST_PAUSE_S
    while True:
        failure = None
        try:
            outcome = condition()
            if inspect.isawaitable(outcome):
                outcome = await outcome
            if outcome:
                return outcome
        except AssertionError as error:
            failure = error
        if time.monotonic() >= deadline:
            detail = failure or f"it last gave {outcome!r}"
            raise AssertionError(f"not true within {timeout:g} s: {detail}") from failure
        await asyncio.sleep(pause_s)
        pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
