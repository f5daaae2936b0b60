"""A process that is only a peer. Hundreds share a host, so it imports as little as it can."""

import asyncio
import contextlib
import gc
import resource
import signal
import sys

import click

from tidings.commands._flags import with_settings
from tidings.errors import StoppedError
from tidings.running import RunningPeer, announced
from tidings.settings import Settings
from tidings.sources import credential, misspelt_variables

MIN_SECRET_CHARS = 16
WANTED_OPEN_FILES = 65_536

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


@click.command("serve")
@with_settings(Settings)
def command(settings: Settings) -> None:
    """Run a peer in the foreground, until SIGTERM or Ctrl-C.

    Each flag is also a variable (--data-dir is TIDINGS_DATA_DIR) and a key of the --config file.
    TIDINGS_SECRET and TIDINGS_TOKEN have no flag, so that `ps` cannot show them.
    """
    # A container's first process ignores a signal that has no handler, and imports take a while.
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: sys.exit(0))
    _import_structlog_without_rich()
    import uvloop

    from tidings.logs import configure_logging

    configure_logging(settings.log_level, settings.log_format)
    _allow_open_files()
    uvloop.run(_serve(settings))


async def _serve(settings: Settings) -> None:
    from tidings.peer import Peer

    loop = asyncio.get_running_loop()
    told = asyncio.Event()
    for number in _STOP_SIGNALS:
        loop.add_signal_handler(number, told.set)
    async with Peer(settings) as peer:
        with announced(RunningPeer(peer.id, peer.url, peer.token, settings.data_dir)):
            _log_advice(settings)
            gc.freeze()  # What is here now stays for good, so collections need not visit it.
            async with asyncio.TaskGroup() as tasks:
                stopped = tasks.create_task(peer.wait_stopped())
                stopped.add_done_callback(lambda _: told.set())
                await told.wait()
                stopped.cancel()
    if not stopped.cancelled():
        raise StoppedError(stopped.result())


def _log_advice(settings: Settings) -> None:
    """Said only once the peer is up, so that a failed start is one line."""
    from tidings.logs import get_logger
    from tidings.storage.folder import DataFolder

    log, folder = get_logger(), DataFolder(settings.data_dir)
    secret = credential(settings.secret, settings.secret_file)
    if secret is None:
        log.info("give this network's secret to peers that join", secret_file=str(folder.secret))
    elif len(secret) < MIN_SECRET_CHARS:
        log.warning("the secret is short enough to guess; make one with `tidings secret`")
    if settings.token is None and settings.token_file is None:
        log.info("other programs need the API's token", token_file=str(folder.token))
    for variable, meant in misspelt_variables().items():
        log.warning("a variable is no setting, and is ignored", variable=variable, meant=meant)


def _import_structlog_without_rich() -> None:
    """structlog imports rich if it can, for coloured tracebacks that a peer never prints."""
    if "rich" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]
        try:
            import structlog  # noqa: F401
        finally:
            del sys.modules["rich"]


def _allow_open_files() -> None:
    """Each link, watch and transfer takes one, and the usual soft limit is only 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = WANTED_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, WANTED_OPEN_FILES)
    if 0 <= soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
