"""The host app that a command runs for, when it is run as `flask authapp`."""

import click
from flask import Flask
from flask.cli import ScriptInfo

_HOST = "authapp.host"


def note_host(context: click.Context) -> None:
    """Take the app that `flask`, or the app's test runner, has handed to the command."""
    if isinstance(context.obj, ScriptInfo):
        context.meta[_HOST] = context.obj.load_app()


def host_app() -> Flask | None:
    """The app of `flask authapp`, or None under the plain command."""
    context = click.get_current_context(silent=True)
    return context.meta.get(_HOST) if context else None
