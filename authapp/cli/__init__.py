"""The `authapp` command, and a host app's `flask authapp`. A command parses, calls one flow and prints."""

import contextlib
import io
import itertools
import logging
import os
import pkgutil
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from authapp.errors import AuthappError

if TYPE_CHECKING:
    from flask import Flask

_HELP_OPTIONS = ["-h", "--help"]
_SERVER = "waitress" if sys.platform == "win32" else "gunicorn"
# Each with its module and its summary. A module loads only when its command runs, so that the list shows at once.
_COMMANDS = {
    "check": ("maintenance", "Test the settings, database, Redis and SMTP."),
    "cleanup": ("maintenance", "Delete old sessions, events, links and counters."),
    "db": ("db", "Migrate the database, or move authapp's tables."),
    "keys": ("keys", "Make and retire secrets and signing keys."),
    "serve": ("serve", f"Migrate the database, then run {_SERVER} on HOST and PORT."),
    "sessions": ("sessions", "List sessions, and sign them out."),
    "stats": ("maintenance", "Count users, sessions and recent sign-ins."),
    "users": ("users", "Manage users."),
    "webhooks": ("webhooks", "See undelivered webhooks, and send them again."),
}


class _Commands(click.Group):
    """Loads a command when it is named, and turns the errors that it may meet into messages."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        if name not in _COMMANDS:
            return None
        from authapp.cli.output import with_full_names_in_help

        return with_full_names_in_help(pkgutil.resolve_name(f"authapp.cli.{_COMMANDS[name][0]}:{name}"))

    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in _COMMANDS.items()])

    def invoke(self, context: click.Context) -> Any:
        # Imported late, since the list of commands needs none of them.
        from flask import Flask
        from flask.cli import ScriptInfo

        from authapp.app import create_app
        from authapp.cli import host
        from authapp.cli.output import EXPECTED_ERRORS, failure_of

        # Flask-Migrate loads the app even to show help, which has to work whatever the settings.
        only_help = "--" not in context.args and any(each in _HELP_OPTIONS for each in context.args)
        factory = (lambda: Flask("authapp")) if only_help else create_app
        # `flask`, or an app's test runner, hands over its app.
        is_plain = not host.note(context)
        context.obj = ScriptInfo(create_app=factory, set_debug_flag=False)
        try:
            if is_plain and not only_help and context.args[:1] != ["generate"]:
                host.mind_the_app_in_this_folder()
            return super().invoke(context)
        except BrokenPipeError:
            # As in `authapp users list | head`, which click ends quietly.
            raise
        except EXPECTED_ERRORS as error:
            raise failure_of(error) from None


@click.group("authapp", cls=_Commands, context_settings={"help_option_names": _HELP_OPTIONS})
@click.version_option(package_name="authapp", prog_name="authapp")
def main() -> None:
    """Sign-in and device sessions. Manage the users, the database and the keys.

    `flask authapp` has the settings of your app. `authapp` by itself has those in the environment and in .env.

    \b
    Exit codes:
      0  done
      1  refused or failed
      2  the command is mistyped
      3  no such user or session
      4  unavailable for now; try again
      5  an import skipped bad rows
    """
    if sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING"):
        # Pipes and files would be in the system's code page, which garbles a password or a line for .env.
        for stream in (sys.stdin, sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors=stream.errors)


def add_to(host: "Flask") -> None:
    """Give `host` the command `flask authapp`, unless it has one of that name."""
    if "authapp" not in host.cli.commands:
        host.cli.add_command(main)


@contextlib.contextmanager
def loading(host: "Flask") -> Iterator[None]:
    """Wraps the adding of authapp to `host`, so that `flask authapp` behaves meanwhile as the plain command does.

    Warnings about the settings are left to `check`. If a setting is refused, the command runs at once and ends the
    process: `check` and `keys generate` are then needed most, and the others say what is wrong without a traceback.
    """
    if "authapp" in host.cli.commands or (arguments := _arguments_after_flask_authapp()) is None:
        yield
        return
    logger = logging.getLogger("authapp.app")
    logger.setLevel(logging.ERROR)
    try:
        yield
    except AuthappError as error:
        main.main(arguments, "flask authapp", obj=error)
    finally:
        logger.setLevel(logging.NOTSET)


def _arguments_after_flask_authapp() -> list[str] | None:
    """None unless `flask` is loading the app to run one of our commands. Its context does not yet say which."""
    from flask.cli import FlaskGroup

    context = click.get_current_context(silent=True)
    if context and isinstance(context.command, FlaskGroup):
        for at, (word, following) in enumerate(itertools.pairwise(sys.argv), 1):
            if word == "authapp" and following in (*_COMMANDS, *_HELP_OPTIONS):
                return sys.argv[at:]
    return None
