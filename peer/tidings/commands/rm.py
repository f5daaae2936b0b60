from typing import Any

import click

from tidings.client import Client
from tidings.commands import _talking as talking
from tidings.commands._output import json_option


@click.command("rm")
@click.argument("path", shell_complete=talking.complete_path)
@talking.to_option
@talking.if_match_option
@talking.key_option
@talking.timeout_option
@json_option
@talking.with_client
async def command(client: Client, path: str, as_json: bool, **terms: Any) -> None:
    """Delete the item at PATH, and so every copy of it."""
    talking.say_version(await client.delete(path, **terms), as_json)
