"""The options that tell `authapp users import` how to read its files."""

import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from authapp.domain.passwords import keyed
from authapp.flows.operator.import_users.checking import Options
from authapp.flows.operator.import_users.tally import Accepted
from authapp.flows.operator.user_files.columns import OURS, Choices
from authapp.flows.operator.user_files.dates import DateOrder
from authapp.flows.operator.user_files.rows import plain_name
from authapp.text_encoding import marked_encoding

_MAX_SECRET_BYTES = 4096
_SECRET_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _text_encoding(_context: click.Context, _option: click.Parameter, name: str | None) -> str | None:
    try:
        # Not codecs.lookup, which also knows codecs that are not for text.
        io.TextIOWrapper(io.BytesIO(), name or "utf-8")
    except (LookupError, ValueError):
        raise click.BadParameter("Name an encoding such as cp1252, cp1251, mac-roman or shift-jis.") from None
    return name


def _pairs(
    _context: click.Context, _option: click.Parameter, given: tuple[str, ...]
) -> tuple[tuple[str, str], ...]:
    pairs = tuple(
        (ours.strip(), theirs.strip()) for ours, _, theirs in (each.partition("=") for each in given)
    )
    if not all(ours in OURS and plain_name(theirs) for ours, theirs in pairs):
        raise click.BadParameter(f"Write OURS=THEIRS, where OURS is one of {', '.join(OURS)}.")
    return pairs


def _secret(_context: click.Context, _option: click.Parameter, path: Path | None) -> str | None:
    if path is None:
        return None
    with path.open("rb") as file:
        data = file.read(_MAX_SECRET_BYTES + 1)
    if len(data) > _MAX_SECRET_BYTES:
        raise click.BadParameter("The file is too long to hold only the secret.")
    try:
        return data.decode(marked_encoding(data) or "utf-8").removeprefix("\ufeff").rstrip("\r\n")
    except UnicodeError:
        raise click.BadParameter("Save the file as UTF-8.") from None


def _firebase_config(context: click.Context, option: click.Parameter, path: Path | None) -> str | None:
    text = _secret(context, option, path)
    try:
        return None if text is None else keyed.FirebaseConfig.parse(text).as_text()
    except ValueError as error:
        raise click.BadParameter(
            f"{error} Copy the whole hash_config block from Firebase's console."
        ) from None


_OPTIONS = (
    click.option(
        "--column",
        "mapped",
        metavar="OURS=THEIRS",
        multiple=True,
        callback=_pairs,
        help="Read one of our columns from the file's, given by its name or a dotted path.",
    ),
    click.option(
        "--ignore-column",
        "ignored",
        metavar="NAME",
        multiple=True,
        help="Leave a column unread. A second factor in it still stops the import.",
    ),
    click.option(
        "--firebase-hash-config",
        type=_SECRET_FILE,
        callback=_firebase_config,
        help="A file with the project's password hash parameters.",
    ),
    click.option(
        "--flask-security-salt-file",
        "flask_security_salt",
        type=_SECRET_FILE,
        callback=_secret,
        help="A file with the app's SECURITY_PASSWORD_SALT.",
    ),
    click.option(
        "--try-password",
        metavar="EMAIL",
        help="Ask for this user's password, and stop unless it matches their hash.",
    ),
    click.option("--allow-no-passwords", is_flag=True, help="Go on even if nobody has a password."),
    click.option(
        "--allow-lost-second-factors",
        is_flag=True,
        help="Go on even if some second factors cannot be carried over.",
    ),
    click.option(
        "--allow-lost-bans",
        is_flag=True,
        help="Go on with Auth0's hashes alone, which hold neither blocks nor second factors.",
    ),
    click.option(
        "--lift-locks",
        is_flag=True,
        help="Let in the users whom the old system locked for a time, as Devise does after wrong passwords.",
    ),
    click.option(
        "--encoding",
        metavar="NAME",
        callback=_text_encoding,
        help="For a file that is neither UTF-8 nor UTF-16, such as cp1252.",
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy"]),
        help="Whether 01/02/2024 starts with the day or the month.",
    ),
)


def import_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def options_of(
    *,
    mapped: tuple[tuple[str, str], ...],
    ignored: tuple[str, ...],
    firebase_hash_config: str | None,
    flask_security_salt: str | None,
    try_password: str | None,
    allow_no_passwords: bool,
    allow_lost_second_factors: bool,
    allow_lost_bans: bool,
    lift_locks: bool,
    encoding: str | None,
    date_order: DateOrder | None,
) -> Options:
    secrets = {keyed.FIREBASE: firebase_hash_config, keyed.FLASK_SECURITY: flask_security_salt}
    return Options(
        encoding,
        date_order,
        Choices(mapped, ignored),
        {scheme: secret for scheme, secret in secrets.items() if secret is not None},
        Accepted(allow_no_passwords, allow_lost_second_factors, allow_lost_bans, lift_locks),
        (try_password, _asked_password()) if try_password else None,
    )


def _asked_password() -> str:
    if sys.stdin.isatty():
        return str(click.prompt("Password to try", hide_input=True, err=True))
    return sys.stdin.readline().rstrip("\r\n")
