import click

from tidings.client import Client
from tidings.commands import _talking as talking
from tidings.commands._output import json_option, say, say_json


@click.command("follow")
@click.argument("publisher", shell_complete=talking.complete_publisher)
@json_option
@talking.with_client
async def command(client: Client, publisher: str, as_json: bool) -> None:
    """Hold PUBLISHER's newest items here, before they are asked for.

    This lasts through restarts, beside the publishers that the peer chooses by itself.
    """
    channel = await client.follow(publisher.removesuffix("/"))
    if as_json:
        say_json(channel.model_dump())
    else:
        say(f"Following {channel.publisher}")
