"""`authapp users import` and `authapp users export`: their options, and what they report."""

import contextlib
import gc
import io
import signal
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any, BinaryIO

import click

from authapp.cli.host import host_app
from authapp.cli.installation import OPERATOR, open_services
from authapp.cli.output import (
    Exit,
    Failure,
    counted,
    new_private_file,
    say,
    total_with_progress,
    with_progress,
)
from authapp.domain.passwords import foreign
from authapp.flows.core import Services
from authapp.flows.operator import lookup
from authapp.importer import Options
from authapp.importer.adding import Adding
from authapp.importer.checking import Check, Tally
from authapp.importer.columns import OURS
from authapp.importer.existing import NamedUsers
from authapp.importer.reading import Summary
from authapp.importer.rows import plain_name
from authapp.importer.table_rows import OldDatabase, Table, is_database
from authapp.importer.writing import FORMATS, record_of
from authapp.settings import Settings
from authapp.text_encoding import marked_encoding

_MAX_SECRET_BYTES = 4096
_SECRET_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_remark = partial(say, remark=True)


def _text_encoding(name: str) -> str:
    try:
        # Not codecs.lookup, which also knows codecs that are not for text.
        io.TextIOWrapper(io.BytesIO(), name or "utf-8")
    except (LookupError, ValueError):
        raise click.BadParameter("Name an encoding such as cp1252, cp1251, mac-roman or shift-jis.") from None
    return name


def _column_pair(text: str) -> tuple[str, str]:
    ours, _, theirs = map(str.strip, text.partition("="))
    if ours not in OURS or not plain_name(theirs):
        raise click.BadParameter(f"Write OURS=THEIRS, where OURS is one of {', '.join(OURS)}.")
    return ours, theirs


def _secret(_context: click.Context, _option: click.Parameter, path: Path | None) -> str | None:
    """The text of the file that an option names."""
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
        return None if text is None else foreign.FirebaseConfig.parse(text).as_text()
    except ValueError as error:
        advice = "Copy the whole hash_config block from Firebase's console."
        raise click.BadParameter(f"{error} {advice}") from None


@click.command("import")
@click.argument("places", metavar="FILE_OR_DATABASE_URL...", nargs=-1, type=click.Path(readable=False))
@click.option(
    "--table", "tables", metavar="NAME", multiple=True, help="Read this table or view of the database."
)
@click.option(
    "--database-password-file",
    "database_password",
    type=_SECRET_FILE,
    callback=_secret,
    help="A file with the database's password, so that the URL need not hold it.",
)
@click.option("--dry-run", is_flag=True, help="Check the files and count, but import nothing.")
@click.option("--skip-bad-rows", is_flag=True, help="Import the good rows even if some are bad.")
@click.option(
    "--column",
    "mapped",
    metavar="OURS=THEIRS",
    multiple=True,
    type=_column_pair,
    help="Read one of our columns from the file's, given by its name or a dotted path.",
)
@click.option(
    "--ignore-column",
    "ignored",
    metavar="NAME",
    multiple=True,
    help="Leave a column unread. A second factor in it still stops the import.",
)
@click.option(
    "--firebase-hash-config",
    type=_SECRET_FILE,
    callback=_firebase_config,
    help="A file with the project's password hash parameters.",
)
@click.option(
    "--flask-security-salt-file",
    "flask_security_salt",
    type=_SECRET_FILE,
    callback=_secret,
    help="A file with the app's SECURITY_PASSWORD_SALT.",
)
@click.option(
    "--try-password",
    metavar="EMAIL",
    help="Ask for this user's password, and stop unless it matches their hash.",
)
@click.option("--allow-no-passwords", is_flag=True, help="Go on even if nobody has a password.")
@click.option(
    "--allow-lost-second-factors",
    is_flag=True,
    help="Go on even if some second factors cannot be carried over.",
)
@click.option(
    "--allow-lost-bans",
    is_flag=True,
    help="Go on with Auth0's hashes alone, which hold neither blocks nor second factors.",
)
@click.option(
    "--lift-locks",
    is_flag=True,
    help="Let in the users whom the old system locked for a time, as Devise does after wrong passwords.",
)
@click.option(
    "--encoding",
    metavar="NAME",
    type=_text_encoding,
    help="For a file that is neither UTF-8 nor UTF-16, such as cp1252.",
)
@click.option(
    "--date-order",
    type=click.Choice(["dmy", "mdy"]),
    help="Whether 01/02/2024 starts with the day or the month.",
)
def import_users(
    places: Sequence[str],
    tables: Sequence[str],
    database_password: str | None,
    dry_run: bool,
    skip_bad_rows: bool,
    try_password: str | None,
    **given: Any,
) -> None:
    """Import users from a database's table, or from CSV, JSON or JSON Lines.

    A database is an SQLAlchemy URL or an SQLite file, and needs --table. Under `flask authapp`, --table alone reads
    the app's own database.

    The exports of Auth0, Clerk, Devise, Django, Firebase, Flask-Security, Keycloak, Laravel and Supabase are
    recognised. In any other file the columns are email, username, password_hash, name, roles, is_active,
    email_verified, created_at, external_id, claims and totp_secret; only email is required. Several files or tables
    about the same users are joined. FILE can be - for standard input.

    One bad row stops the whole import. Users who already exist are left alone, so running it again is safe.
    """
    named = list(_sources(places, tables, database_password, given["encoding"]))
    options = Options(**given, trial=(try_password, _asked_password()) if try_password else None)
    services = open_services(dry_run=dry_run, needs_every_table=False)
    check = Check(services, options, _remark)
    with _cheap_collections(), contextlib.closing(check.staging):
        total_with_progress(check.read(named), "Rows checked")
        total_with_progress(check.join(), "Users checked")
        _say_plan(check, services.settings)
        if check.bad_rows and not skip_bad_rows:
            bad_rows = counted(check.bad_rows, "bad row")
            raise Failure(
                f"{bad_rows}, so nothing was imported. Fix what is named above, or add --skip-bad-rows."
            )
        if objections := list(check.objections()):
            raise Failure("\n".join(["Nothing was imported.", *objections]))
        if try_password:
            _remark(f"The password of {try_password} matches.")
        added = check.tally if dry_run else _add(services, check)
    say(f"{'Would import' if dry_run else 'Imported'} {counted(added.users, 'user')}.")
    _say_result(check, added)
    if check.bad_rows:
        sys.exit(Exit.ROWS_SKIPPED)


def _sources(
    places: Sequence[str], tables: Sequence[str], password: str | None, encoding: str | None
) -> Iterator[tuple[str, BinaryIO | Table]]:
    """Open the tables and then the files, each with its name."""
    context, app = click.get_current_context(), host_app()
    databases = [place for place in places if is_database(place)]
    files: list[Any] = [
        click.File("rb").convert(place, None, context) for place in places if place not in databases
    ]
    if tables and not places and app and (own := app.config.get("SQLALCHEMY_DATABASE_URI")):
        databases = [own]
    if not (databases or files):
        raise click.UsageError("Name a file, or a database's URL and --table NAME.")
    if len(databases) != 1 and (databases or tables or password):
        raise click.UsageError("Tables are read from one database: name one URL, or one SQLite file.")
    for place in databases:
        # Flask-SQLAlchemy keeps a relative sqlite:/// URL in the instance folder.
        folders = [Path(app.instance_path), Path()] if app else [Path()]
        database = OldDatabase(place, folders, password, encoding)
        if not tables:
            raise Failure(
                f"Say which table of {database.name} to read, with --table NAME. {database.contents()}"
            )
        yield from ((table.name, table) for table in (Table(database, name) for name in tables))
    yield from ((click.format_filename(getattr(file, "name", "-")), file) for file in files)


def _asked_password() -> str:
    if sys.stdin.isatty():
        return str(click.prompt("Password to try", hide_input=True, err=True))
    return sys.stdin.readline().rstrip("\r\n")


def _add(services: Services, check: Check) -> Tally:
    adding = Adding(services, OPERATOR, check)
    with _stopped_as_by_ctrl_c(), adding.all_or_nothing():
        try:
            for _ in with_progress(adding.batches(), "Users done", size=int):
                # A statement holds its whole batch, in a cycle that only the collector frees.
                gc.collect()
        except BaseException:
            _remark("The import broke off. Taking out the users that it has added.")
            raise
    return adding.tally


@contextlib.contextmanager
def _cheap_collections() -> Iterator[None]:
    """Hide the loaded modules, which are most of the heap, from the garbage collector that an import often runs."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@contextlib.contextmanager
def _stopped_as_by_ctrl_c() -> Iterator[None]:
    """Treat `kill` and a closed terminal as Ctrl-C, which leaves time to undo. What nohup ignores stays ignored."""
    is_main = threading.current_thread() is threading.main_thread()
    stops = [each for each in signal.Signals if is_main and each.name in ("SIGTERM", "SIGHUP", "SIGBREAK")]
    numbers = [each for each in stops if signal.getsignal(each) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _say_plan(check: Check, settings: Settings) -> None:
    """Say what was read, and whom the import would add, before it writes anything."""
    for summary in check.summaries:
        _say_summary(summary)
    for caveat in dict.fromkeys(each.system.caveat for each in check.summaries if each.system.caveat):
        _remark(caveat)
    if not settings.usernames and any(each.has_unread_usernames() for each in check.summaries):
        _remark("Usernames are not read while USERNAMES is off, and a second run does not add them.")
    tally = check.tally
    _remark(
        f"New users: {tally.users:,}. With a password: {tally.with_password:,}. "
        f"With none: {tally.users - tally.with_password:,}. With a second factor: {tally.with_second_factor:,}. "
        f"Shut out: {tally.shut_out:,}."
    )
    _say_counts(tally.notes)
    if settings.require_email_verification:
        _say_counts({"Who have to confirm their email address before they can sign in": tally.unverified})
    if tally.lost_usernames:
        _remark(
            f"Users whose username cannot come along: {tally.lost_usernames:,}. They sign in with their email "
            "address, and can then choose another."
        )
    if check.without_email:
        _remark(
            f"Rows with no email address: {check.without_email:,}. Fill theirs in and import again. Anyone who is "
            "in by then is left alone. If one is not known, use a placeholder that gets no mail, such as "
            "user-17@no-email.test."
        )
    _say_named(
        "Left out, because an account has another spelling of their email address",
        check.existing.respelt,
        "Check that it is the same person's.",
    )
    _say_named(
        "Already there and able to sign in, though the files shut them out",
        check.existing.not_shut_out,
        "Shut each out with `authapp users disable EMAIL`.",
    )
    _say_named(
        "Already there without the second factor that the files give them",
        check.existing.without_factor,
        "Ask them to set one up. Or, if the files hold its secret and the account is unused, "
        "run `authapp users delete EMAIL` and import again.",
    )


def _say_named(label: str, users: NamedUsers, advice: str) -> None:
    if users.count:
        more = ", and more" if users.count > len(users.first_emails) else ""
        _remark(f"{label}: {users.count:,} ({', '.join(users.first_emails)}{more}). {advice}")


def _say_result(check: Check, added: Tally) -> None:
    counts = {
        "Of those, administrators": added.admins,
        "Of those, not administrators, because their role is not in lower case": added.miscased_admins,
        "Of those, without a password": added.users - added.with_password,
        "Of those, with a second factor, but no recovery codes yet": added.with_second_factor,
        "Of those, without the second factor that they had": added.lost_factors.total(),
        "Of those, without the username that they had": added.lost_usernames,
        "Of those, shut out": added.shut_out,
        "Already there, and left alone": check.already_there + check.tally.users - added.users,
        "Bad rows skipped": check.bad_rows,
    }
    _say_counts(counts, remark=False)


def _say_summary(summary: Summary) -> None:
    system = summary.system.name
    kind = f"an export from {system}" if system else "a list of users from no known system"
    _remark(f"Read {summary.name} as {kind}.")
    for ours, theirs in summary.read.items():
        _remark(f"  {ours} from {', '.join(name[:80] for name in theirs)}")
    if unread := summary.wholly_unread():
        _remark(f"Columns that are not read: {', '.join(name[:40] for name in unread)}.")
    _say_counts({f"Not users, but {what}": count for what, count in summary.skipped.items()})


def _say_counts(counts: Mapping[str, int], *, remark: bool = True) -> None:
    for label, count in counts.items():
        if count:
            say(f"{label}: {count:,}", remark=remark)


@click.command("export")
@click.argument("file", default="-", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path))
@click.option(
    "--format", "format_name", type=click.Choice(list(FORMATS)), help="By default FILE's ending, or else csv."
)
def export_users(file: Path, format_name: str | None) -> None:
    """Export every user, with password hashes.

    FILE has to be new, and only its owner can read it. Without it, the users go to standard output.
    `authapp users import` reads the result.
    """
    write, services = FORMATS[format_name or _format_of(file)], open_services()
    records = starmap(record_of, with_progress(lookup.users_to_export(services), "Users written"))
    with contextlib.nullcontext(sys.stdout.buffer) if str(file) == "-" else new_private_file(file) as target:
        target.writelines(text.encode() for text in write(records))
        target.flush()
    if str(file) != "-":
        say(f"Exported the users to {file}.")
    if count := lookup.count_second_factors(services):
        _remark(
            f"Second factors are not exported, nor passkeys. Users who have one: {count:,}. "
            "Importing the file needs --allow-lost-second-factors."
        )
    if count := lookup.count_with_other_ways_in_alone(services):
        _remark(f"No other way in is exported. Users who sign in without a password: {count:,}.")


def _format_of(file: Path) -> str:
    ending = file.suffix.lower().removeprefix(".").replace("ndjson", "jsonl")
    if ending in ("xlsx", "xls", "ods", "tsv"):
        raise click.UsageError(f"There is no {ending} export. Name a .csv file, which spreadsheets open.")
    return ending if ending in FORMATS else "csv"
