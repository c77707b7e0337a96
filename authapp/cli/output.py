"""What all commands share on the terminal: printing, progress, exit codes and the messages of errors.

Results go to standard output; progress and remarks go to standard error.
"""

import contextlib
import copy
import re
import sqlite3
import sys
import time
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import click
import sqlalchemy as sa

from authapp.errors import AuthappError, DatabaseUnusable, Refusal, full_names
from authapp.importer.writing import Records, as_json
from authapp.infra.database.connections import OUTAGES, describe_outage
from authapp.private_files import create_private

Item = TypeVar("Item")

json_option = click.option("--json", "in_json", is_flag=True, help="Print JSON.")

_ROWS_MEASURED = 1000
EXPECTED_ERRORS = (AuthappError, sa.exc.DBAPIError, sa.exc.TimeoutError, sqlite3.Error, OSError)


class Exit(IntEnum):
    """The exit codes. click itself uses 2, for a command that is mistyped."""

    FAILED = 1
    NOT_FOUND = 3
    UNAVAILABLE = 4
    ROWS_SKIPPED = 5


class Failure(click.ClickException):
    """Ends a command with a message and an exit code."""

    def __init__(self, message: str, code: Exit = Exit.FAILED) -> None:
        super().__init__("\n".join(map(_harmless, _advice_in_full(message).split("\n"))))
        self.exit_code = code  # type: ignore[misc,unused-ignore]


def parsed_by(parser: Callable[[str], object]) -> Callable[[str], object]:
    """An option's type that shows the message of the parser's ValueError, which click drops before 8.4."""

    def parse(text: str) -> object:
        try:
            return parser(text)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    return parse


def _harmless(text: str) -> str:
    """Spell out what a terminal would act on or hide, such as escapes and changes of direction."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _advice_in_full(text: str) -> str:
    """Give full names in a message that advises a command. Any other may quote a user's text that is like a name."""
    return full_names(text) if "`authapp " in text else text


def with_full_names_in_help(command: click.Command) -> click.Command:
    """A copy whose help names the commands and the settings as this user has to write them."""
    copied = copy.copy(command)
    start = full_names("`authapp `").strip("`")
    copied.help = re.sub(r"(?m)^( +)authapp ", rf"\1{start}", full_names(command.help or ""))
    if isinstance(copied, click.Group):
        copied.commands = {name: with_full_names_in_help(each) for name, each in copied.commands.items()}
    return copied


def say(text: str, *, remark: bool = False) -> None:
    stream, text = (sys.stderr, _advice_in_full(text)) if remark else (sys.stdout, text)
    erase_progress = "\r\x1b[K" if remark and stream.isatty() else ""
    encoding = stream.encoding or "utf-8"
    click.echo(
        erase_progress + _harmless(text).encode(encoding, "backslashreplace").decode(encoding), err=remark
    )


def confirm(question: str) -> None:
    try:
        agreed = click.confirm(_harmless(question), err=True)
    except click.Abort:
        agreed = False
    if not agreed:
        raise AuthappError("Nothing was changed. Answer y, or add --yes.")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def print_records(records: Records, columns: Sequence[str], *, in_json: bool) -> None:
    """Print records as JSON, with every field, or as a table of `columns`."""
    if in_json:
        sys.stdout.writelines(as_json(records))
    else:
        heading = [column.upper() for column in columns]
        print_table(chain([heading], ([_cell(record[column]) for column in columns] for record in records)))


def print_table(rows: Iterable[Sequence[str]]) -> None:
    """Print rows in aligned columns. The first rows set the widths, so that the rest can stream."""
    safe = ([_harmless(cell) for cell in row] for row in rows)
    first = list(islice(safe, _ROWS_MEASURED))
    widths = [max(map(_width, column)) for column in zip(*first, strict=True)]
    for row in chain(first, safe):
        padded = (cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True))
        say("  ".join(padded).rstrip())


def with_progress(
    items: Iterable[Item], label: str, size: Callable[[Item], int] = lambda _: 1
) -> Iterator[Item]:
    """Pass the items on, and show a count once that takes long: in place on a terminal, or in lines in a log."""
    in_place = sys.stderr.isatty()
    pause = 0.5 if in_place else 5
    done, due = 0, time.monotonic() + pause
    try:
        for item in items:
            done += size(item)
            if time.monotonic() >= due:
                due = time.monotonic() + pause
                click.echo(f"{label}: {done:,}" + ("\r" if in_place else "\n"), nl=False, err=True)
            yield item
    finally:
        if in_place:
            click.echo("\r\x1b[K", nl=False, err=True)


def total_with_progress(counts: Iterable[int], label: str) -> int:
    """Run work that yields how much each step has done, and return the sum."""
    return sum(with_progress(counts, label, size=int))


@contextlib.contextmanager
def new_private_file(path: Path) -> Iterator[BinaryIO]:
    """Create a file that only its owner can read. It replaces nothing, and a failure leaves no part of it."""
    try:
        file = create_private(path)
    except FileExistsError:
        raise AuthappError(f"{path} already exists, and was left alone. Choose another name.") from None
    try:
        with file:
            yield file
    except BaseException:
        path.unlink()
        raise


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (",".join(value) if isinstance(value, tuple) else value) or "-"


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def failure_of(error: Exception) -> Failure:
    """The message and exit code for one of EXPECTED_ERRORS."""
    if isinstance(error, DatabaseUnusable):
        return Failure(str(error))
    if isinstance(error, Refusal):
        codes = {"not_found": Exit.NOT_FOUND, "unavailable": Exit.UNAVAILABLE}
        message = "\n".join(f"{name}: {problem}" for name, problem in error.fields.items()) or error.message
        return Failure(message, codes.get(error.code, Exit.FAILED))
    # SQLite reports a missing table or column as it does an outage, but waiting would not help.
    sqlite_code = getattr(getattr(error, "orig", None), "sqlite_errorcode", None)
    if isinstance(error, OUTAGES) and sqlite_code != sqlite3.SQLITE_ERROR:
        return Failure(f"The database is unavailable: {describe_outage(error)}", Exit.UNAVAILABLE)
    if isinstance(error, sa.exc.DBAPIError):
        return Failure(f"The database refused: {describe_outage(error)}. Run `authapp check`.")
    if isinstance(error, sqlite3.Error):
        return Failure(f"The import's temporary file failed: {error}. Set TMPDIR to a folder with room.")
    if isinstance(error, OSError) and error.strerror:
        return Failure(f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}.")
    return Failure(str(error))
