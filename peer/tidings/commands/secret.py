import click

from tidings.values import new_credential


@click.command("secret")
def command() -> None:
    """Print a new network secret.

    Give it to every peer of the network, as TIDINGS_SECRET or in a --secret-file.
    """
    click.echo(new_credential())
