"""`authapp serve`, which runs gunicorn, or waitress on Windows."""

import os
import sys
from urllib.parse import urlsplit

import click
from flask import Flask
from flask.cli import ScriptInfo

from authapp.cli.host import host_app
from authapp.cli.output import Failure
from authapp.infra.database import schema
from authapp.settings import Settings

_SERVE_THE_HOST = (
    "waitress-serve" if sys.platform == "win32" else "gunicorn -c python:authapp.gunicorn_config"
)


def _prepare(info: ScriptInfo) -> tuple[Flask, Settings]:
    """Migrate before a server starts, so that a problem is told once and in plain text."""
    if host_app():
        raise Failure(
            "Your app serves authapp's pages, so serve your app: with `flask run` while you develop, "
            f"and in production with `{_SERVE_THE_HOST} MODULE:APP`."
        )
    app = info.load_app()
    installation = app.extensions["authapp"]
    installation.runtime.prepare_database()
    schema.refuse_if_columns_are_missing(installation.services.database)
    installation.services.database.engine.dispose()
    click.echo(f"Starting authapp at {installation.services.settings.public_url}")
    return app, installation.services.settings


if sys.platform != "win32":

    @click.command(context_settings={"ignore_unknown_options": True})
    @click.argument("gunicorn_options", nargs=-1, type=click.UNPROCESSED)
    @click.pass_obj
    def serve(info: ScriptInfo, gunicorn_options: tuple[str, ...]) -> None:
        """Migrate the database, then run gunicorn on HOST and PORT.

        Any further options go to gunicorn, as in `authapp serve --preload`.
        """
        _, settings = _prepare(info)
        # gunicorn reads this itself, and fails on a value that is empty or in quotes.
        os.environ["WEB_CONCURRENCY"] = str(settings.web_concurrency)
        command = [sys.executable, "-m", "gunicorn", "-c", "python:authapp.gunicorn_config"]
        # gunicorn takes this process over, so that signals reach it.
        os.execv(sys.executable, [*command, *gunicorn_options, "authapp:create_app()"])  # noqa: S606

else:
    from authapp.cli.output import parsed_by
    from authapp.server import waitress_server

    def _host_and_port(text: str) -> tuple[str, int]:
        parts = urlsplit(f"//{text}")
        if not (parts.hostname and parts.port):
            raise ValueError("must be a host and a port, such as 127.0.0.1:8000")
        return parts.hostname, parts.port

    @click.command(context_settings={"ignore_unknown_options": True, "allow_extra_args": True})
    @click.option(
        "--bind",
        "-b",
        type=parsed_by(_host_and_port),
        multiple=True,
        metavar="HOST:PORT",
        help="Listen here instead.",
    )
    @click.option("--threads", type=click.IntRange(1), help="How many requests can run at once.")
    @click.pass_context
    def serve(context: click.Context, bind: tuple[tuple[str, int], ...], threads: int | None) -> None:
        """Migrate the database, then run waitress on HOST and PORT."""
        if context.args:
            raise click.UsageError(
                f"{context.args[0]} cannot be used on Windows, where waitress serves in place of gunicorn. "
                "The options are --bind and --threads."
            )
        app, settings = _prepare(context.obj)
        if settings.web_concurrency > 1:
            click.echo("Leave WEB_CONCURRENCY unset: on Windows, one process serves.", err=True)
        waitress_server.serve(app, bind or [(settings.host, settings.port)], threads)
