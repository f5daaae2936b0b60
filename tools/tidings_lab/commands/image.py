"""`tidings-lab image`: build the peer's image."""

import click

from tidings_lab.commands._testbed import base_option, say
from tidings_lab.testbed.image import IMAGE, ensure_image


@click.command()
@click.option("--tag", default=IMAGE, show_default=True, help="The image's name.")
@base_option
def command(tag: str, base: str) -> None:
    """Build the peer's image from this installation, unless it is up to date."""
    ensure_image(tag, base, say)
    click.echo(tag)
