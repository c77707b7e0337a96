"""`authapp users import` and `authapp users export`."""

import contextlib
import gc
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from itertools import chain, starmap
from pathlib import Path
from typing import Any, BinaryIO

import click

from authapp.cli import import_report
from authapp.cli.exits import Exit, Failure
from authapp.cli.import_options import import_options, options_of
from authapp.cli.installation import OPERATOR, open_services
from authapp.cli.output import counted, new_private_file, say, with_progress
from authapp.flows.operator import listings
from authapp.flows.operator.import_users.adding import Adding
from authapp.flows.operator.import_users.checking import Check
from authapp.flows.operator.import_users.tally import Tally
from authapp.flows.operator.user_files.joining import Problem
from authapp.flows.operator.user_files.writing import FORMATS, record_of
from authapp.flows.services import Services


@click.command("import")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.File("rb"))
@click.option("--dry-run", is_flag=True, help="Check the files and count, but import nothing.")
@click.option("--skip-bad-rows", is_flag=True, help="Import the good rows even if some are bad.")
@import_options
def import_users(files: Sequence[BinaryIO], dry_run: bool, skip_bad_rows: bool, **given: Any) -> None:
    """Import users from CSV, JSON or JSON Lines.

    The exports of Auth0, Clerk, Devise, Django, Firebase, Flask-Security, Keycloak, Laravel and Supabase are
    recognised. In any other file the columns are email, password_hash, name, roles, is_active, email_verified,
    created_at, external_id, claims and totp_secret; only email is required. Several files about the same users are
    joined. FILE can be - for standard input.

    One bad row stops the whole import. Users who already exist are left alone, so running it again is safe.
    """
    options = options_of(**given)
    services = open_services(dry_run=dry_run, needs_every_table=False)
    with _cheap_collections(), contextlib.closing(Check(services, options)) as check:
        bad_rows = _count_bad_rows(check, files)
        import_report.say_plan(check, services.settings)
        if bad_rows and not skip_bad_rows:
            raise Failure(
                f"{counted(bad_rows, 'bad row')}, so nothing was imported. Fix the file, or add --skip-bad-rows."
            )
        if objections := check.objections():
            raise Failure("\n".join(["Nothing was imported.", *objections]))
        if options.trial:
            say(f"The password of {options.trial[0]} matches.", remark=True)
        added = check.tally if dry_run else _add(services, check)
    import_report.say_result(added, check.already_there + check.tally.users - added.users, bad_rows, dry_run)
    if bad_rows:
        sys.exit(Exit.ROWS_SKIPPED)


def _count_bad_rows(check: Check, files: Sequence[BinaryIO]) -> int:
    names, count = [click.format_filename(getattr(file, "name", "-")) for file in files], 0
    rows = with_progress(check.read(list(zip(names, files, strict=True))), "Rows checked")
    users = with_progress(
        check.join(), "Users checked", size=lambda step: step if isinstance(step, int) else 0
    )
    for step in chain(rows, users):
        if isinstance(step, Problem):
            count += 1
            file = f"{names[step.file]}, " if len(files) > 1 else ""
            say(f"{file}line {step.line}: {step.text}", remark=True)
    return count


def _add(services: Services, check: Check) -> Tally:
    adding = Adding(services, OPERATOR, check)
    with _stopped_as_by_ctrl_c(), adding.all_or_nothing():
        try:
            for _ in with_progress(adding.batches(), "Users done", size=int):
                # A statement holds its whole batch, in a cycle that only the collector frees.
                gc.collect()
        except BaseException:
            say("The import broke off. Taking out the users that it has added.", remark=True)
            raise
    return adding.tally


@contextlib.contextmanager
def _cheap_collections() -> Iterator[None]:
    """Python's garbage collector runs often in an import. This spares it the modules, which are most of the heap."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@contextlib.contextmanager
def _stopped_as_by_ctrl_c() -> Iterator[None]:
    """So that `kill` and a closed terminal leave time to undo. Under nohup, the second stays ignored."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [
        each
        for each in (signal.SIGTERM, signal.SIGHUP)
        if is_main and signal.getsignal(each) == signal.SIG_DFL
    ]
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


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
    records = starmap(record_of, with_progress(listings.users_to_export(services), "Users written"))
    with contextlib.nullcontext(sys.stdout.buffer) if str(file) == "-" else new_private_file(file) as target:
        target.writelines(text.encode() for text in write(records))
        target.flush()
    if str(file) != "-":
        say(f"Exported the users to {file}.")
    if count := listings.count_second_factors(services):
        say(
            f"Second factors are not exported, nor passkeys. Users who have one: {count:,}. "
            "Importing the file needs --allow-lost-second-factors.",
            remark=True,
        )
    if count := listings.count_with_other_ways_in_alone(services):
        say(f"No other way in is exported. Users who sign in without a password: {count:,}.", remark=True)


def _format_of(file: Path) -> str:
    ending = file.suffix.lower().removeprefix(".").replace("ndjson", "jsonl")
    if ending in ("xlsx", "xls", "ods", "tsv"):
        raise click.UsageError(f"There is no {ending} export. Name a .csv file, which spreadsheets open.")
    return ending if ending in FORMATS else "csv"
