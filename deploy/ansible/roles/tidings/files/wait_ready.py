"""Wait until a peer is ready. The arguments are URL, TOKEN_FILE, SECONDS and NEIGHBOURS.

It runs on the machine, so that the limit is on the clock and not on a count of SSH round trips.
"""

import asyncio
import sys
from pathlib import Path

from tidings import Client
from tidings.sources import read_credential

POLL_S = 0.25


async def wait(url: str, token: str, timeout_s: float, neighbours: int) -> None:
    async with asyncio.timeout(timeout_s), Client(url, token) as client:
        await client.wait_ready()
        while len((await client.status()).neighbours) < neighbours:  # noqa: ASYNC110
            await asyncio.sleep(POLL_S)


url, token_file, seconds, neighbours = sys.argv[1:]
try:
    asyncio.run(wait(url, read_credential(Path(token_file)), float(seconds), int(neighbours)))
except TimeoutError:
    sys.exit(f"the peer at {url} did not answer, or found no neighbour, in {seconds} s")
