import sys
from pathlib import Path

import click

from tidings.commands._flags import with_settings
from tidings.commands._output import counted, note, say
from tidings.errors import SettingsError
from tidings.settings import ClientSettings


@click.command("backup")
@click.argument("file", type=click.Path(allow_dash=True, readable=False))
@with_settings(ClientSettings)
def command(settings: ClientSettings, file: str) -> None:
    """Write a peer's identity and items to FILE, or - for standard output.

    The peer may be running. The backup is read from its data folder, so run this on its machine.
    Keep the file private: whoever has it can publish as this peer.
    """
    from tidings.storage.backup import back_up, write_backup
    from tidings.storage.folder import DataFolder

    folder = DataFolder(_data_dir(settings))
    if file != "-":
        summary = back_up(folder, Path(file))
    elif sys.stdout.isatty():
        raise click.UsageError("A backup cannot go to a terminal. Name a file.")
    else:
        summary = write_backup(folder, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    (note if file == "-" else say)(f"Backed up {summary.id} with {counted(summary.items, 'item')}")


def _data_dir(settings: ClientSettings) -> Path:
    from tidings.client.finding import find_running

    if running := find_running(settings):
        return running.data_dir
    if settings.peer is not None and "data_dir" not in settings.model_fields_set:
        raise SettingsError(
            f"the peer at {settings.peer} is not among this user's on this machine; "
            "run the backup where it runs, or name its folder with --data-dir"
        )
    return settings.data_dir
