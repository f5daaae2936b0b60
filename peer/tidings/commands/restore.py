import click

from tidings.commands._flags import with_settings
from tidings.commands._output import counted, say
from tidings.settings import CommonSettings


@click.command("restore")
@click.argument("file", type=click.Path(allow_dash=True, readable=False))
@click.option("--force", is_flag=True, help="Go on even if the folder has another peer's items.")
@with_settings(CommonSettings)
def command(settings: CommonSettings, file: str, force: bool) -> None:
    """Put the backup in FILE, or - for standard input, into the data folder.

    Stop the peer first. What was in the folder is set aside, not deleted.
    """
    from tidings.storage.folder import DataFolder
    from tidings.storage.restore import restore

    folder = DataFolder(settings.data_dir)
    with click.open_file(file, "rb") as source:
        done = restore(folder, source, "standard input" if file == "-" else file, force=force)
    say(f"Restored {done.id} with {counted(done.items, 'item')} into {folder.path}")
    if done.set_aside:
        say(f"What was there before is in {done.set_aside}")
