"""The `authapp` command. A command parses its arguments, calls one flow and prints."""

from typing import Any

import click
from flask.cli import ScriptInfo
from flask_migrate.cli import db

from authapp.app import create_app
from authapp.cli.keys import keys
from authapp.cli.serve import serve
from authapp.errors import AuthappError
from authapp.infra.database import OUTAGES, describe_outage


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        context.obj = context.obj or ScriptInfo(create_app=create_app, set_debug_flag=False)
        try:
            return super().invoke(context)
        except AuthappError as error:
            raise click.ClickException(str(error)) from None
        except OUTAGES as error:
            raise click.ClickException(f"The database is unavailable: {describe_outage(error)}") from None


@click.group(
    cls=_Commands, commands=[serve, db, keys], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="authapp")
def main() -> None:
    """Sign-in and device sessions. Settings come from the environment and from .env."""
