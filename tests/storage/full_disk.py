"""Run by test_faults.py, in a mount namespace where the argument is a small file system."""

import asyncio
import contextlib
import sys
from pathlib import Path

from tests.storage.samples import large
from tidings import Client, Peer
from tidings.errors import DiskFullError


def fill(path):
    with path.open("wb", buffering=0) as file, contextlib.suppress(OSError):
        while True:
            file.write(bytes(4096))


async def main(disk):
    old = {"small": b"old", "big": large(1)}
    new = {"small": large(2, 60_000), "big": large(3, 900_000)}
    peer = Peer(name="m", data_dir=disk / "data", listen="127.0.0.1:0", http="127.0.0.1:0")
    async with peer, Client(peer.url, peer.token) as client:
        for path, body in old.items():
            await client.put(path, body)
        fill(disk / "filler")
        for path, body in new.items():
            try:
                await client.put(path, body)
            except DiskFullError as error:
                print(path, error.status, (await client.get(f"m/{path}")).body == old[path])
        (disk / "filler").unlink()
        for path, body in new.items():
            await client.put(path, body)
    async with peer:
        for path, body in new.items():
            item = await peer.get(f"m/{path}")
            print(path, item.version, item.body == body)


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
