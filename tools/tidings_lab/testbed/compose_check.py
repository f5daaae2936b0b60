"""What the compose file runs before any peer: the doctor's checks, and then the shared files.

The peers take `/usr` from one volume. Under fuse-overlayfs, btrfs, ZFS and vfs, containers share no
page cache, so each would otherwise read, and keep in memory, its own Python and libraries.
"""

import shutil
from pathlib import Path

import click

from tidings.storage.folder import store_credential
from tidings.values import new_credential
from tidings_lab.errors import LabError
from tidings_lab.testbed import doctor

BUILD_ID = "build-id"
"""A file that the Dockerfile writes anew whenever the code changes."""


def make_credentials(folder: Path) -> None:
    for file in (folder / "secret", folder / "token"):
        if not file.exists():
            store_credential(file, new_credential())


def mirror(source: Path, target: Path) -> None:
    """The id is removed first and copied last, so a copy that was cut short is made again."""
    stamp = target / BUILD_ID
    if stamp.exists() and stamp.read_bytes() == (source / BUILD_ID).read_bytes():
        return
    stamp.unlink(missing_ok=True)
    for old in target.iterdir():
        if old.is_dir() and not old.is_symlink():
            shutil.rmtree(old)
        else:
            old.unlink()
    skipped = shutil.ignore_patterns(BUILD_ID)
    shutil.copytree(source, target, symlinks=True, ignore=skipped, dirs_exist_ok=True)
    shutil.copy(source / BUILD_ID, stamp)


@click.command()
@click.option("--peers", type=click.IntRange(0), required=True, help="Beside the entry peer.")
@click.option("--degree", type=click.IntRange(2), required=True)
def main(peers: int, degree: int) -> None:
    # This runs at every `up`, also while the peers do.
    found = doctor.examine(doctor.read_host(), peers + 1, degree, containers=True, may_be_up=True)
    click.echo("\n".join(map(str, found)))
    try:
        doctor.require_fit(found)
    except LabError as error:
        raise click.ClickException(str(error)) from None
    make_credentials(Path("/run/tidings"))
    mirror(Path("/usr"), Path("/shared"))


if __name__ == "__main__":
    main()
