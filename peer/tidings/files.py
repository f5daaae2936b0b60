"""Files that only their owner can read, and that a crash leaves whole or absent."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

BACKUP_MAGIC = b"tidings backup\n"
"""How a backup begins. It holds a private key, so `publish` must know one when it sees one."""


def create_private(path: Path) -> BinaryIO:
    return os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600), "r+b")


def make_private_folder(path: Path) -> None:
    """A folder that is there already keeps its permissions: it may be somebody's mount point."""
    if not path.is_dir():
        path.mkdir(0o700, parents=True, exist_ok=True)
        sync(path.parent)


def sync(path: Path) -> None:
    """Put a file's bytes, or a folder's names, on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path, *, private: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` if the block ends well."""
    draft = path.with_name(f".tidings-{secrets.token_hex(8)}.part")
    try:
        with create_private(draft) if private else draft.open("xb") as file:
            if not private and path.exists():
                draft.chmod(path.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise
    sync(path.parent)
