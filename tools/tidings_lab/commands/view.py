"""`tidings-lab view`: a testbed in a browser."""

import asyncio
import contextlib

import click

from tidings_lab.commands._testbed import name_option
from tidings_lab.dashboard.stored import serve
from tidings_lab.testbed import lifecycle, tasks


@click.command()
@name_option
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="[default: any free one]")
def command(name: str, port: int) -> None:
    """Serve the view of a testbed that is up, on loopback, until Ctrl-C.

    `tidings-lab up` starts one by itself. This is for a known port, as for an SSH tunnel.
    """
    tasks.run(_view(name, lifecycle.require_up(name).mark, port))


async def _view(name: str, mark: str, port: int) -> None:
    with contextlib.suppress(asyncio.CancelledError):  # Ctrl-C is the ordinary end.
        await serve(name, mark, port, click.echo)
