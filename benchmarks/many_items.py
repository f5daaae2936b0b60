"""Start-up time and memory of a publisher with many items, beside an empty peer.

    python benchmarks/many_items.py [--items 100000] [--starts 5]

The two peers are started in turn as real processes, so that a busy machine slows both alike.
Memory comes from /proc, so this needs Linux.
"""

import argparse
import asyncio
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

from tidings import Client, Peer
from tidings.running import running_in
from tidings.storage.backup import back_up
from tidings.storage.folder import DataFolder
from tidings.storage.restore import restore

WRITERS = 64
SMALL_BYTES = 1024
LARGE_BYTES = 70 * 1024
LARGE_EVERY = 100
ANY_PORT = "127.0.0.1:0"


async def fill(folder: Path, items: int) -> None:
    """Each write has an idempotency key, as those of `publish` have, so it leaves a receipt."""
    numbers = iter(range(items))

    async def write(peer: Peer) -> None:
        for number in numbers:
            body = os.urandom(SMALL_BYTES if number % LARGE_EVERY else LARGE_BYTES)
            await peer.put(f"{number % 300}/{number}.bin", body, idempotency_key=str(number))

    async with Peer(name="bench", data_dir=folder, listen=ANY_PORT, http=ANY_PORT) as peer:
        await asyncio.gather(*(write(peer) for _ in range(WRITERS)))


def private_mib(pid: int) -> float:
    """What a further peer would add, which unlike PSS does not depend on who shares libraries."""
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("Anonymous:")) / 1024


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


async def measure_start(folder: Path, items: int) -> dict[str, float]:
    began = time.perf_counter()
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "tidings", "serve", "--data-dir", folder, "--log-level", "error"),
        *("--listen", ANY_PORT, "--http", ANY_PORT),
        env={name: value for name, value in os.environ.items() if not name.startswith("TIDINGS_")},
    )
    try:
        while (peer := running_in(folder)) is None:
            assert process.returncode is None, "the peer did not start"
            await asyncio.sleep(0.005)
        figures = {
            "start, s": time.perf_counter() - began,
            "start, s of CPU": cpu_s(process.pid),
            "private memory when idle, MiB": private_mib(process.pid),
        }
        async with Client(peer.url) as client:
            assert sum([len(page.items) async for page in client.list_pages()]) == items
        return figures | {"the same after listing everything, MiB": private_mib(process.pid)}
    finally:
        if process.returncode is None:
            process.terminate()
        await process.wait()


def measure_backup(folder: Path, scratch: Path) -> None:
    file = scratch / "backup"
    began = time.perf_counter()
    back_up(DataFolder(folder), file)
    backed_up = time.perf_counter()
    with file.open("rb") as source:
        restore(DataFolder(scratch / "restored"), source, file.name)
    print(
        f"backup of {file.stat().st_size / 2**20:.0f} MiB: {backed_up - began:.1f} s; "
        f"restore: {time.perf_counter() - backed_up:.1f} s"
    )


async def main(scratch: Path, items: int, starts: int) -> None:
    folders = {0: scratch / "empty", items: scratch / "full"}
    await fill(folders[0], 0)
    began = time.perf_counter()
    await fill(folders[items], items)
    print(f"{items:,} durable writes: {items / (time.perf_counter() - began):,.0f} a second")
    runs = [
        [await measure_start(folder, count) for count, folder in folders.items()]
        for _ in range(starts)
    ]
    print(f"{f'median of {starts} starts':40}{'empty':>8}{items:>10,}{'ratio':>8}")
    for name in runs[0][0]:
        empty, full = (statistics.median(run[side][name] for run in runs) for side in (0, 1))
        print(f"{name:40}{empty:8.2f}{full:10.2f}{full / empty:8.2f}")
    measure_backup(folders[items], scratch)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=100_000)
    parser.add_argument("--starts", type=int, default=5)
    options = parser.parse_args()
    if min(options.items, options.starts) < 1:
        parser.error("--items and --starts must be at least 1")
    with tempfile.TemporaryDirectory() as name:
        asyncio.run(main(Path(name), options.items, options.starts))
