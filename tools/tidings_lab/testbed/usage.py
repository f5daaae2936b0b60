"""What idle peers cost: memory, and a share of a core."""

import asyncio
import statistics
import time
from typing import Any

import psutil

from tidings_lab.errors import LabError
from tidings_lab.testbed.backend import Backend


async def idle_cost(backend: Backend, for_s: float) -> dict[str, Any]:
    """PSS counts a shared page in equal parts, so over all peers it adds up to what they take."""
    try:
        processes = [psutil.Process(pid) for pid in await backend.pids()]
        if not processes or not psutil.LINUX:
            raise LabError("--idle needs peers that run on this host, under Linux: leave it out")
        began, before = time.monotonic(), [*map(_cpu_s, processes)]
        await asyncio.sleep(for_s)
        after, elapsed_s = [*map(_cpu_s, processes)], time.monotonic() - began
        memory = [process.memory_full_info() for process in processes]
    except psutil.AccessDenied:
        raise LabError("--idle may not read the containers' processes: run it as root") from None
    except psutil.NoSuchProcess as error:
        raise LabError(f"process {error.pid} ended while idle: see the peers' logs") from None
    shares = [(end - start) / elapsed_s for start, end in zip(before, after, strict=True)]
    return {
        "seconds": elapsed_s,
        "pss_bytes": _spread([one.pss for one in memory]),
        "private_bytes": _spread([one.uss for one in memory]),
        "cpu_share": _spread(shares),
    }


def _cpu_s(process: psutil.Process) -> float:
    times = process.cpu_times()
    return float(times.user + times.system)


def _spread(values: list[float]) -> dict[str, float]:
    return {"mean": statistics.fmean(values), "max": max(values)}
