"""The export: write users in the columns that the import reads, a piece of text at a time."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from authapp.domain import users
from authapp.domain.passwords import foreign
from authapp.domain.users import User
from authapp.infra.clock import rfc3339

Records = Iterable[Mapping[str, Any]]

ALWAYS_WRITTEN = ("email", "password_hash", "name", "roles", "is_active", "email_verified", "created_at")
_IF_ANY = ("external_id", "claims", "username")
# Without these, an account would come back more trusted than it was.
_CAUTIONS = ("email_unproven", "email_contested", "second_factor")
# A new column goes last, for programs that read them by position.
COLUMNS = (*ALWAYS_WRITTEN, "external_id", "claims", *_CAUTIONS, "username")

# What a spreadsheet would run as a formula, or the import would take for "no value", gets a quote in front.
# After a semicolon too: where that is the list separator, a spreadsheet starts a new cell there.
_RISK = r"""(?=['"\s]*[=+\-@\uff1d\uff0b\uff0d\uff20]|'*(?:NULL|\\N)$)"""
_NEEDS_GUARD = re.compile(rf"(?:^|(?<=;)){_RISK}")
GUARD = re.compile(rf"(?:^|(?<=;))'{_RISK}")


def record_of(user: User, cautions: Iterable[str] = ()) -> dict[str, Any]:
    """A user's row in the export. `cautions` names those of _CAUTIONS that are true of them."""
    record = {
        column: value
        for column in ALWAYS_WRITTEN + _IF_ANY
        if (value := getattr(user, column)) or column in ALWAYS_WRITTEN
    }
    record |= dict.fromkeys(cautions, True)
    password_hash = user.password_hash and foreign.without_secret(user.password_hash)
    return record | {"password_hash": password_hash, "created_at": rfc3339(user.created_at)}


def _as_csv(records: Records) -> Iterator[str]:
    yield _csv_line(COLUMNS)
    for record in records:
        yield _csv_line(_NEEDS_GUARD.sub("'", _as_text(record.get(column))) for column in COLUMNS)


def as_json(records: Records) -> Iterator[str]:
    """A JSON list. It has only ASCII, so it is as safe on a terminal as in a file."""
    separator = "\n"
    yield "["
    for record in records:
        yield f"{separator}  {json.dumps(record)}"
        separator = ",\n"
    yield "\n]\n"


FORMATS: dict[str, Callable[[Records], Iterator[str]]] = {
    "csv": _as_csv,
    "json": as_json,
    "jsonl": lambda records: (json.dumps(record) + "\n" for record in records),
}


def _csv_line(values: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(values)
    return line.getvalue()


def _as_text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict):
        return users.claims_as_json(value) or ""
    return ",".join(value) if isinstance(value, tuple) else str(value or "")
