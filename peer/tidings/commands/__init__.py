"""The `tidings` command.

Each sub-command is a module of this package that exposes `command`. It imports what it needs only
when it runs, so `serve` carries no client, a client carries no daemon, and completion is quick.
"""

import contextlib
import pkgutil
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import click

from tidings.commands._output import printable
from tidings.errors import TidingsError


class _OneLineError(click.ClickException):
    def __init__(self, message: str, exit_status: int) -> None:
        super().__init__(printable(message))
        self.exit_code = exit_status  # type: ignore[misc, unused-ignore]


@contextlib.contextmanager
def _errors_as_one_line() -> Iterator[None]:
    try:
        yield
    except TidingsError as error:
        raise _OneLineError(str(error), error.exit_status) from error
    except (click.exceptions.NoArgsIsHelpError, BrokenPipeError):
        raise  # Click shows the help, or ends quietly because `head` has stopped reading.
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "tidings"
        cause = " ".join(error.format_message().split())
        raise _OneLineError(f"{cause} See `{path} --help`.", 2) from error
    except OSError as error:
        cause = ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
        raise _OneLineError(f"{cause}; check the file, its permissions and its disk", 1) from error


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(
            found.name for found in pkgutil.iter_modules(__path__) if found.name[0] != "_"
        )

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        known = cmd_name in self.list_commands(ctx)
        return import_module(f"{__name__}.{cmd_name}").command if known else None

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _errors_as_one_line():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _errors_as_one_line():
            return super().invoke(ctx)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tidings")
@click.option("--peer", metavar="URL", help="The peer to talk to. It may follow the command too.")
def main(peer: str | None) -> None:
    """A peer-to-peer network for content that changes.

    Run a peer with `tidings serve`. The other commands find it by themselves.
    """
