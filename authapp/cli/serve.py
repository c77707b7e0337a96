"""`authapp serve`."""

import os
import sys

import click
from flask.cli import ScriptInfo

from authapp.infra.database import schema


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("gunicorn_options", nargs=-1, type=click.UNPROCESSED)
@click.pass_obj
def serve(info: ScriptInfo, gunicorn_options: tuple[str, ...]) -> None:
    """Migrate the database, then run gunicorn on HOST and PORT.

    Any further options go to gunicorn, as in `authapp serve --preload`.
    """
    site = info.load_app().extensions["authapp"]
    site.runtime.prepare_database()
    schema.refuse_if_columns_are_missing(site.services.database)
    site.services.database.engine.dispose()
    click.echo(f"Starting authapp at {site.services.settings.public_url}")
    # gunicorn reads this itself, and fails on a value that is empty or in quotes.
    os.environ["WEB_CONCURRENCY"] = str(site.services.settings.web_concurrency)
    command = [sys.executable, "-m", "gunicorn", "-c", "python:authapp.gunicorn_config", *gunicorn_options]
    # gunicorn takes this process over, so that signals reach it.
    os.execv(sys.executable, [*command, "authapp:create_app()"])  # noqa: S606
