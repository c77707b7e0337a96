"""The host app of `flask authapp`, and the signs that the plain command was run where that was meant."""

import contextlib
import itertools
import os
import re
from pathlib import Path

import click
from flask import Flask
from flask.cli import ScriptInfo

from authapp.cli.output import say
from authapp.domain import ids
from authapp.errors import AuthappError, SettingsError, full_names
from authapp.infra.database.placement import EXTENSION_MARK, VERSION_TABLE, Placement, tables_in
from authapp.settings import load_settings
from authapp.settings.env_file import read_env_file
from authapp.settings.load import name_settings_for
from authapp.settings.sources import PREFIX, SECRET_NAMES, Sources

_HOST = "authapp.host"
# Where apps make their extensions. The files are only searched: importing one would run a stranger's code.
_USUAL_FILES = (
    "*.py",
    *(f"{up}*/{name}.py" for up in ("", "src/") for name in ("__init__", "app", "ext*", "auth")),
)
_MAX_FILES, _MAX_BYTES = 200, 100_000
_makes_extension = re.compile(rb"^[ \t]*([\w.: ]+= *)?(authapp\.)?Authapp\(", re.MULTILINE).search
# Whoever sets one of these has said which installation they mean. A bare DATABASE_URL may be the app's own.
_NAME_A_PLACE = {"AUTHAPP_DATABASE_URL", "AUTHAPP_DATABASE_URL_FILE", "AUTHAPP_DATA_DIR", "DATA_DIR"}


def note(context: click.Context) -> bool:
    """Keep the host that the command was handed, or the error that kept it from loading. False if there is neither."""
    if isinstance(context.obj, AuthappError):
        context.meta[_HOST] = context.obj
    elif isinstance(context.obj, ScriptInfo):
        context.meta[_HOST] = host = context.obj.load_app()
        name_settings_for(host.extensions["authapp"].services.settings.sources)
    else:
        # A bad .env is for the command to report, if it needs one.
        with contextlib.suppress(SettingsError):
            name_settings_for(Sources.usual())
    return _HOST in context.meta


def host_app() -> Flask | None:
    """The app of `flask authapp`, or None under the plain command. Raises what kept the app from loading."""
    found: Flask | AuthappError | None = click.get_current_context().meta.get(_HOST)
    if isinstance(found, AuthappError):
        raise found
    return found


def name_in_env(setting: str) -> str:
    """A setting's name for a line of `.env`. Beside an app that uses `Authapp`, the bare name would be the app's."""
    is_plain = _HOST not in click.get_current_context().meta
    return PREFIX + setting if is_plain and app_in_this_folder() else full_names(setting)


def app_in_this_folder() -> Path | None:
    """A file which shows that the working folder's app uses `Authapp`: one that makes it, or the one that it leaves."""
    paths = itertools.chain.from_iterable(map(Path().glob, _USUAL_FILES))
    for path in itertools.islice(paths, _MAX_FILES):
        with contextlib.suppress(OSError):
            if path.is_file() and "test" not in re.split(r"s?[\W_]", str(path)):
                with path.open("rb") as file:
                    if _makes_extension(file.read(_MAX_BYTES)):
                        return path
    left_behind = Path("instance", EXTENSION_MARK)
    return left_behind if os.path.exists(left_behind) else None  # noqa: PTH110


def mind_the_app_in_this_folder() -> None:
    """Tell the user of the plain command about `flask authapp`, and refuse to start a second, empty installation."""
    if not (path := app_in_this_folder()):
        return
    advice = (
        f"The app here uses Authapp, as {path} shows. "
        "Put `flask` before this command, so that it has the app's settings and receivers."
    )
    if _NAME_A_PLACE.isdisjoint({*os.environ, *read_env_file(Path(".env"))}) and _finds_no_tables():
        raise AuthappError(f"{advice} By itself it finds no accounts here, so nothing was done.")
    say(advice, remark=True)


def placement_as_it_is() -> Placement:
    """Where the plain command's tables are, found without making a file."""
    return Placement(load_settings(made_up_secrets()))


def made_up_secrets() -> dict[str, str]:
    """Secrets for work that uses none, since loading the real ones would generate any that is missing."""
    return {name: ids.new_secret() for name in SECRET_NAMES}


def _finds_no_tables() -> bool:
    try:
        placement = placement_as_it_is()
        return placement.settings.uses_sqlite and VERSION_TABLE not in tables_in(
            Path(placement.url().database or "")
        )
    except SettingsError:
        # The command will name the setting.
        return False
