"""`authapp keys`."""

import click

from authapp.settings.generated_secrets import new_secret_lines


@click.group()
def keys() -> None:
    """Make secrets and signing keys."""


@keys.command()
def generate() -> None:
    """Print three new secrets, as lines for .env."""
    click.echo(new_secret_lines(), nl=False)
