"""Memory and CPU of idle peer processes. Exits with 1 if a target is missed.

python benchmarks/idle_peers.py [--peers 50] [--degree 32] [--seconds 60]
"""

import asyncio
import secrets

import click

from tidings_lab.testbed import lifecycle, readiness, results, tasks
from tidings_lab.testbed.backend import numbered
from tidings_lab.testbed.state import State
from tidings_lab.testbed.usage import idle_cost

TARGET_PSS_BYTES = 45 * 2**20
TARGET_CPU_SHARE = 0.002
CALMING_S = 15
"""For the connections that were made only to join to be closed."""


async def measure(state: State, seconds: float) -> bool:
    async with lifecycle.started(state) as testbed:
        await asyncio.sleep(CALMING_S)
        idle = await idle_cost(testbed.backend, seconds)
        overlay = await readiness.describe_overlay(testbed.api, testbed.members)
    click.echo(f"{len(state.members)} peers: {results.describe_overlay(overlay)}")
    click.echo(f"Each: {results.describe_idle(idle)}")
    small = idle["pss_bytes"]["max"] <= TARGET_PSS_BYTES
    quiet = idle["cpu_share"]["mean"] <= TARGET_CPU_SHARE
    click.echo(f"At most {TARGET_PSS_BYTES >> 20} MiB each: {'met' if small else 'MISSED'}")
    click.echo(f"At most {TARGET_CPU_SHARE:.1%} of a core: {'met' if quiet else 'MISSED'}")
    return small and quiet


@click.command(help=__doc__)
@click.option("--peers", type=click.IntRange(2), default=50)
@click.option("--degree", type=click.IntRange(2), default=32)
@click.option("--seconds", type=click.FloatRange(1), default=60)
def main(peers: int, degree: int, seconds: float) -> None:
    state = State(name=f"idle-{secrets.token_hex(3)}", kind="processes", members=numbered(peers))
    state.settings = {"degree": str(degree)}
    raise SystemExit(0 if tasks.run(measure(state, seconds)) else 1)


if __name__ == "__main__":
    main()
