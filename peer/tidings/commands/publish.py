import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import quote, urlsplit

import click

from tidings.client import Client
from tidings.commands import _talking as talking
from tidings.commands._mirroring import Mirror, Round
from tidings.commands._output import counted, json_option, note, say, say_json
from tidings.commands._scanning import OUTSIDE_LINK
from tidings.errors import TidingsError
from tidings.services import parsing
from tidings.values import format_size

RETRY_S = 2.0

_ITEM_COST_BYTES = 64 * 1024
"""For the progress bar, what a write costs beside its bytes."""


@click.command("publish")
@click.argument("folder", metavar="DIR", type=click.Path(True, file_okay=False, path_type=Path))
@click.option("--prefix", default="", metavar="P", help="Publish under P/, and touch nothing else.")
@click.option("--delete", is_flag=True, help="Delete the items that have no file.")
@click.option("--watch", is_flag=True, help="Go on publishing changes, until Ctrl-C.")
@click.option("--follow-links", is_flag=True, help="Publish what links lead to outside DIR too.")
@click.option("-n", "--dry-run", is_flag=True, help="List what would change, and change nothing.")
@talking.to_option
@json_option
@talking.with_client
async def command(
    client: Client,
    folder: Path,
    prefix: str,
    delete: bool,
    watch: bool,
    follow_links: bool,
    dry_run: bool,
    to: str | None,
    as_json: bool,
) -> None:
    """Make the peer's items match a folder, sending only what changed.

    Dot-files, and links that lead outside the folder, are skipped and counted. A file that cannot
    be published is named, the others are sent, and the exit status is 1.
    """
    if watch and dry_run:
        raise click.UsageError("Give --watch or --dry-run, not both.")
    prefix = prefix.strip("/") and parsing.path(prefix.strip("/")) + "/"
    mirror = Mirror(client, folder, prefix, to, delete, follow_links)
    work = await mirror.compare() if dry_run else await _publish(mirror)
    _report(work, as_json, dry_run)
    if work.skipped[OUTSIDE_LINK] and not as_json:
        note("Links that lead outside the folder were skipped; --follow-links publishes them.")
    if not as_json and not dry_run:
        say(_whereabouts(client.url, work.publisher, prefix))
    if watch:
        await talking.until_signalled(_keep_publishing(mirror, work, as_json))
    elif work.refused:
        raise click.exceptions.Exit(1)


async def _publish(mirror: Mirror) -> Round:
    work = await mirror.compare()
    with _progress(work) as advance:
        await mirror.apply(work, advance)
    return work


async def _keep_publishing(mirror: Mirror, last: Round, as_json: bool) -> None:
    from tidings.commands._noticing import ticks

    note(f"Watching {mirror.folder}")
    trouble: str | None = None
    retry_at = 0.0
    async with contextlib.aclosing(ticks(mirror.folder)) as changes:
        async for changed in changes:
            if not changed and (trouble is None or time.monotonic() < retry_at):
                continue
            try:
                work = await _publish(mirror)
            except TidingsError as error:
                if str(error) != trouble:
                    note(f"Warning: {error}. Trying again.")
                trouble, retry_at = str(error), time.monotonic() + RETRY_S
                continue
            if work.send or work.delete or work.refused != last.refused or trouble:
                _report(work, as_json)
            last, trouble = work, None


@contextlib.contextmanager
def _progress(work: Round) -> Iterator[Callable[[int], None]]:
    count = len(work.send) + len(work.delete)
    if not count or not sys.stderr.isatty():
        yield lambda size: None
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn())
    with progress.Progress(
        "{task.description}", *columns, console=Console(stderr=True), transient=True
    ) as bar:
        label = f"Publishing {counted(count, 'change')}, {format_size(work.size)}"
        task = bar.add_task(label, total=work.size + count * _ITEM_COST_BYTES)
        yield lambda size: bar.advance(task, size + _ITEM_COST_BYTES)


def _report(work: Round, as_json: bool, dry_run: bool = False) -> None:
    for path, why in sorted(work.refused.items()):
        note(f"Refused {path}: {why}")
    if as_json:
        say_json(
            {
                "publisher": work.publisher,
                "sent": sorted(work.send),
                "sent_bytes": work.size,
                "deleted": work.delete,
                "unchanged": work.unchanged,
                "skipped": work.skipped,
                "refused": work.refused,
            }
        )
        return
    if dry_run:
        for verb, paths in (("send", sorted(work.send)), ("delete", work.delete)):
            for path in paths:
                say(f"{verb} {path}")
    kinds = ", ".join(counted(count, kind) for kind, count in sorted(work.skipped.items()))
    say(
        f"{'Dry run: ' * dry_run}{len(work.send):,} sent ({format_size(work.size)}), "
        f"{work.unchanged:,} unchanged, {len(work.delete):,} deleted, "
        f"{work.skipped.total():,} skipped{f' ({kinds})' if kinds else ''}, "
        f"{len(work.refused):,} refused"
    )


def _whereabouts(url: str, publisher: str, prefix: str) -> str:
    """Sites have their own origin only under `localhost`."""
    peer = urlsplit(url)
    if peer.hostname in ("127.0.0.1", "::1", "localhost") and peer.scheme == "http":
        return f"http://{publisher}.localhost:{peer.port or 80}/{quote(prefix)}"
    return f"{publisher}/{prefix}"
