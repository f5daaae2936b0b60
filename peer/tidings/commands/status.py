from datetime import timedelta

import click

from tidings.client import Client
from tidings.commands import _talking as talking
from tidings.commands._output import counted, json_option, say, say_fields, say_json
from tidings.values import format_size


@click.command("status")
@json_option
@talking.with_client
async def command(client: Client, as_json: bool) -> None:
    """Show the peer's id, addresses, caches and neighbours."""
    status = await client.status()
    if as_json:
        say_json(status.model_dump())
        return
    cache = status.cache
    say_fields(
        [
            ("id", status.id),
            ("state", "ready" if status.ready else "no neighbour yet; see the peer's log"),
            ("address", ", ".join(status.addresses)),
            ("api", client.url),
            ("version", f"{status.version}, profile {status.profile}"),
            ("up", str(timedelta(seconds=round(status.uptime_s)))),
            ("data cache", f"{counted(cache.data_items, 'item')}, {format_size(cache.data_bytes)}"),
            ("path cache", counted(cache.path_items, "item")),
            ("pins", str(status.pins)),
            ("watches", str(status.watches)),
            ("following", ", ".join(status.following) or "nobody"),
            ("neighbours", str(len(status.neighbours))),
        ]
    )
    for neighbour in status.neighbours:
        say(f"  {neighbour.id}  {neighbour.address or ''}")
