import click

from tidings.client import Client
from tidings.commands import _talking as talking


@click.command("unfollow")
@click.argument("publisher", shell_complete=talking.complete_publisher)
@talking.with_client
async def command(client: Client, publisher: str) -> None:
    """Stop following PUBLISHER, and forget how much it was read."""
    await client.unfollow(publisher.removesuffix("/"))
