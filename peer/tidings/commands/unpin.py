import click

from tidings.client import Client
from tidings.commands import _talking as talking


@click.command("unpin")
@click.argument("item", shell_complete=talking.complete_item)
@talking.with_client
async def command(client: Client, item: str) -> None:
    """Let the peer evict its copy of ITEM again."""
    await client.unpin(item)
