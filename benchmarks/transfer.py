"""What a large item costs on its way through real peer processes. Linux only.

    python benchmarks/transfer.py [--transport websocket] [--relays] [--json]

Four peers form a chain. While an item crosses all three hops, it measures how much each peer grows,
and how long small updates take down the same links. Then it times one hop, turn and turn about
with a plain copy of the same file between two processes under the same TLS.
"""

import asyncio
import contextlib
import hashlib
import json
import multiprocessing
import os
import re
import secrets
import socket
import statistics
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp
import click
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from tidings.links.credentials import Credentials
from tidings_protocol.keys import Ed25519Keys

MIB = 1024 * 1024
HOPS = 3
COPY_BYTES = 256 * 1024
IDLE_UPDATES = 100
UPDATE_GAP_S = 0.005
START_TIMEOUT_S = 60


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    """At the receiver. A busy machine disturbs this less."""


@dataclass
class Process:
    pid: int
    url: str
    address: str

    def memory_mib(self, field: str) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) / 1024

    def cpu_s(self) -> float:
        """Of the thread that runs the loop."""
        return int(Path(f"/proc/{self.pid}/schedstat").read_text().split()[0]) / 1e9

    def forget_peak(self) -> None:
        Path(f"/proc/{self.pid}/clear_refs").write_text("5")


class Chain:
    """The first peer is the master."""

    def __init__(self, peers: list[Process], session: aiohttp.ClientSession, file: Path) -> None:
        self.peers = peers
        self._session = session
        self._file = file

    async def publish(self, path: str, size: int) -> None:
        """New bytes each time, or no peer would fetch them."""
        await asyncio.to_thread(self._file.write_bytes, os.urandom(size))
        with self._file.open("rb") as body:
            await self._request("PUT", 0, path, data=body)

    async def fetch(self, peer: int, path: str) -> float:
        """Seconds until the peer has the whole body, verified. Only one byte leaves by HTTP."""
        began = time.perf_counter()
        await self._request("GET", peer, path, headers={"Range": "bytes=0-0"})
        return time.perf_counter() - began

    async def verify(self, peer: int, path: str) -> None:
        wanted = hashlib.sha256(await asyncio.to_thread(self._file.read_bytes)).digest()
        if hashlib.sha256(await self._request("GET", peer, path)).digest() != wanted:
            raise click.ClickException("the body that arrived is not the one that was published")

    async def time_updates(
        self, events: aiohttp.StreamReader, until: asyncio.Task[float] | None = None
    ) -> list[float]:
        """Milliseconds from the start of each small write until the last peer reports it."""
        delays: list[float] = []
        while len(delays) < IDLE_UPDATES if until is None else not until.done():
            began = time.perf_counter()
            version = json.loads(await self._request("PUT", 0, "small", data=b"x" * 100))["version"]
            while not re.search(rb'"version": ?%d\b' % version, await events.readuntil(b"\n\n")):
                pass
            delays.append(1000 * (time.perf_counter() - began))
            await asyncio.sleep(UPDATE_GAP_S)
        return delays

    @contextlib.asynccontextmanager
    async def watching(self) -> AsyncIterator[aiohttp.StreamReader]:
        async with self._session.get(f"{self.peers[-1].url}/v1/watch/peer0/small") as response:
            yield response.content

    async def _request(self, method: str, peer: int, path: str, **options: Any) -> bytes:
        url = f"{self.peers[peer].url}/v1/items/peer0/{path}"
        async with self._session.request(method, url, **options) as response:
            return await response.read()


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return f"127.0.0.1:{sock.getsockname()[1]}"


@contextlib.asynccontextmanager
async def running_chain(folder: Path, transport: str, relays: bool) -> AsyncIterator[Chain]:
    token = secrets.token_urlsafe()
    environment = {k: v for k, v in os.environ.items() if not k.startswith("TIDINGS_")}
    environment |= {"TIDINGS_SECRET": secrets.token_urlsafe(), "TIDINGS_TOKEN": token}
    environment["XDG_STATE_HOME"] = str(folder)  # Or the client commands would find these peers.
    async with contextlib.AsyncExitStack() as stack:
        session = aiohttp.ClientSession(
            headers={"Authorization": f"Bearer {token}"}, raise_for_status=True
        )
        await stack.enter_async_context(session)
        peers: list[Process] = []
        for number in range(HOPS + 1):
            listen, http = free_address(), free_address()
            flags = [f"--name=peer{number}", f"--data-dir={folder / str(number)}", "--no-rewire"]
            flags += [f"--listen={listen}", f"--http={http}", "--log-level=warning"]
            flags += [f"--join={peer.address}" for peer in peers[-1:]]
            if relays and 0 < number < HOPS:
                flags.append("--data-cache-bytes=1MiB")
            process = await asyncio.create_subprocess_exec(
                sys.executable, "-m", "tidings", "serve", *flags, env=environment
            )
            stack.push_async_callback(process.wait)
            stack.callback(terminate, process)
            url = f"http://{http}"
            peers.append(Process(process.pid, url, url if transport == "websocket" else listen))
            await wait_ready(session, url)
        yield Chain(peers, session, folder / "body")


def terminate(process: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(ProcessLookupError):
        process.terminate()


async def wait_ready(session: aiohttp.ClientSession, url: str) -> None:
    async with asyncio.timeout(START_TIMEOUT_S):
        while True:
            with contextlib.suppress(aiohttp.ClientError):
                async with session.get(f"{url}/readyz"):
                    return
            await asyncio.sleep(0.05)


def credentials(secret: str) -> Credentials:
    return Credentials(Ed25519Keys("plain", Ed25519PrivateKey.generate()), secret)


def send_plainly(port: int, secret: str, file: Path) -> None:
    context = credentials(secret).client
    with context.wrap_socket(socket.create_connection(("127.0.0.1", port))) as link:
        link.recv(1)
        with file.open("rb") as body:
            while piece := body.read(COPY_BYTES):
                link.sendall(piece)
        link.recv(1)


def copy_plainly(file: Path) -> Cost:
    """Copy a file to another over blocking TLS sockets. The handshake is not counted."""
    secret, buffer = secrets.token_urlsafe(), memoryview(bytearray(COPY_BYTES))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(START_TIMEOUT_S)
        sender = multiprocessing.get_context("spawn").Process(
            target=send_plainly, args=(listener.getsockname()[1], secret, file), daemon=True
        )
        sender.start()
        link = credentials(secret).server.wrap_socket(listener.accept()[0], server_side=True)
    with link, tempfile.TemporaryFile(dir=file.parent) as copy:
        missing, began, used_s = file.stat().st_size, time.perf_counter(), time.thread_time()
        link.sendall(b".")
        while missing:
            if not (size := link.recv_into(buffer)):
                raise click.ClickException("the plain copy broke off")
            missing -= copy.write(buffer[:size])
        cost = Cost(time.perf_counter() - began, time.thread_time() - used_s)
        link.sendall(b".")
    sender.join()
    return cost


def spread(delays: list[float]) -> dict[str, float]:
    ordered = sorted(delays)
    return {
        "count": len(ordered),
        "median": round(statistics.median(ordered), 1),
        "p99": round(ordered[int(0.99 * len(ordered))], 1),
        "max": round(ordered[-1], 1),
    }


async def three_hops(chain: Chain, size: int, rounds: int) -> dict[str, Any]:
    async with chain.watching() as events:
        idle = await chain.time_updates(events)
        before = [peer.memory_mib("VmRSS") for peer in chain.peers]
        for peer in chain.peers:
            peer.forget_peak()
        busy, seconds = [], []
        for number in range(rounds):
            await chain.publish(f"far{number}", size)
            fetch = asyncio.create_task(chain.fetch(HOPS, f"far{number}"))
            busy += await chain.time_updates(events, until=fetch)
            seconds.append(await fetch)
            await chain.verify(HOPS, f"far{number}")
    peaks = [peer.memory_mib("VmHWM") for peer in chain.peers]
    return {
        "growth_mib": [round(peak - was, 1) for peak, was in zip(peaks, before, strict=True)],
        "update_ms_idle": spread(idle),
        "update_ms_during": spread(busy),
        "three_hops_mib_s": round(size / MIB / statistics.median(seconds)),
    }


async def one_hop(chain: Chain, file: Path, size: int, rounds: int) -> dict[str, Any]:
    ours, plain = [], []
    for number in range(rounds):
        await chain.publish(f"near{number}", size)
        used_s = chain.peers[1].cpu_s()
        wall_s = await chain.fetch(1, f"near{number}")
        ours.append(Cost(wall_s, chain.peers[1].cpu_s() - used_s))
        plain.append(await asyncio.to_thread(copy_plainly, file))
    hop, copy = (Cost(*map(statistics.median, zip(*costs, strict=True))) for costs in (ours, plain))
    return {
        "one_hop_mib_s": round(size / MIB / hop.wall_s),
        "plain_tls_mib_s": round(size / MIB / copy.wall_s),
        "share_of_plain": round(copy.wall_s / hop.wall_s, 2),
        "share_by_cpu": round(copy.cpu_s / hop.cpu_s, 2),
    }


async def measure(transport: str, relays: bool, size: int, rounds: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="tidings-transfer-") as name:
        async with running_chain(Path(name), transport, relays) as chain:
            figures = await three_hops(chain, size, rounds)
            figures |= await one_hop(chain, Path(name) / "body", size, rounds)
    return figures | {"load_average": round(os.getloadavg()[0], 1)}


@click.command(help=__doc__)
@click.option("--transport", type=click.Choice(["tcp", "websocket"]), default="tcp")
@click.option("--relays", is_flag=True, help="The two middle peers keep no copy.")
@click.option("--mib", type=click.IntRange(2, 64), default=64, help="The item's size.")
@click.option("--rounds", type=click.IntRange(1, 15), default=5, help="Rates are medians of these.")
@click.option("--json", "as_json", is_flag=True)
def main(transport: str, relays: bool, mib: int, rounds: int, as_json: bool) -> None:
    figures = asyncio.run(measure(transport, relays, mib * MIB, rounds))
    if as_json:
        click.echo(json.dumps(figures))
        return
    for name, value in figures.items():
        click.echo(f"{name:18} {value}")


if __name__ == "__main__":
    main()
