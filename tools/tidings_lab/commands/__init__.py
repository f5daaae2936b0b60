"""The `tidings-lab` command.

Each sub-command is a module of this package that exposes `command`; a module whose name starts
with an underscore is a helper. A module is imported only when it is asked for, so `up` and `sim`
start quickly and work without the libraries of the `lab` extra.
"""

import pkgutil
from importlib import import_module
from typing import Any

import click

from tidings_lab.errors import LabError

LAB_EXTRA_MODULES = frozenset({"matplotlib", "numpy"})


class _OneLineError(click.ClickException):
    def __init__(self, message: str, exit_status: int) -> None:
        super().__init__(" ".join(line.strip() for line in message.splitlines()))
        self.exit_code = exit_status  # type: ignore[misc, unused-ignore]


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        names = (module.name for module in pkgutil.iter_modules(__path__))
        return sorted(name for name in names if not name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = import_module(f"{__name__}.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except LabError as error:
            raise _OneLineError(str(error), error.exit_status) from error
        except click.UsageError as error:
            path = (error.ctx or ctx).command_path
            raise _OneLineError(f"{error.format_message()} See `{path} --help`.", 2) from error
        except ModuleNotFoundError as error:
            library = (error.name or "").partition(".")[0]
            if library not in LAB_EXTRA_MODULES:
                raise
            message = f"this command needs {library}: run `pip install 'tidings[lab]'`"
            raise _OneLineError(message, 1) from error
        except BrokenPipeError:
            raise  # Click ends quietly when a pager or `head` stops reading.
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
            raise _OneLineError(cause, 1) from error


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tidings")
def main() -> None:
    """Testbeds, a simulator and experiments for Tidings."""
