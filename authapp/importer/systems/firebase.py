"""What `firebase auth:export` writes, as JSON or as CSV with no header."""

import re
from collections.abc import Sequence
from typing import Any

from authapp.domain import users
from authapp.domain.passwords import foreign
from authapp.errors import Refusal
from authapp.importer import values
from authapp.importer.rows import BadRow, Row, as_json
from authapp.importer.systems.system import Computed, Incomplete, System, having, usable_roles


def _columns_of(providers: str) -> list[str]:
    return [
        f"{provider} {part}" for provider in providers.split() for part in ("id", "email", "name", "photo")
    ]


_HEADER = (
    *("localId", "email", "emailVerified", "passwordHash", "salt", "displayName", "photoUrl"),
    *_columns_of("google facebook twitter github"),
    *("createdAt", "lastSignedInAt", "phoneNumber", "disabled", "customAttributes"),
    # Older releases of firebase-tools end here.
    *_columns_of("apple microsoft gamecenter playgames linkedin yahoo"),
)
_CREATED_AT = _HEADER.index("createdAt")
_URL_SAFE = str.maketrans("-_", "+/")


def _header_for(cells: Sequence[str]) -> tuple[str, ...] | None:
    is_a_user = len(cells) > _HEADER.index("phoneNumber") and cells[_CREATED_AT][:1].isdigit()
    return _HEADER if is_a_user and (values.is_true(cells[2]) or not values.is_set(cells[2])) else None


def _unshifted(row: Row) -> Row | BadRow:
    """Its CSV does not quote a photo's URL, so a comma there moves a ban into a column that is not read."""
    later = [str(cell) for cell in row.cells[_CREATED_AT:]] if row.names == _HEADER else []
    if later and not later[0][:1].isdigit() and any(re.fullmatch("[0-9]{13}", cell) for cell in later):
        return BadRow(
            row.line, "A comma has moved this row's values. Remove it, or export the users as JSON."
        )
    return row


def _password_hash(digest: object, salt: object) -> str | None:
    parts = f"{values.text(salt)}${values.text(digest)}".translate(_URL_SAFE)
    return foreign.FIREBASE + parts if values.text(digest) else None


def _attributes(cell: object) -> dict[str, Any]:
    return dict(as_json(cell)) if values.word(cell) else {}


def _roles(cell: object) -> object:
    attributes = _attributes(cell)
    listed = attributes.get("roles") or attributes.get("role") or []
    listed = listed if isinstance(listed, list) else [listed]
    return usable_roles([*listed, *(["admin"] if attributes.get("admin") is True else [])])


def _claims(cell: object) -> object:
    others = {
        name: value for name, value in _attributes(cell).items() if name not in ("admin", "role", "roles")
    }
    try:
        return users.claims_as_json(users.clean_claims(others))
    except Refusal:
        return Incomplete(None, "Without their custom claims, which are too large or have a reserved name")


FIREBASE = System(
    "Firebase",
    having("localId"),
    {
        "external_id": ["localId"],
        "password_hash": [Computed(_password_hash, "passwordHash", "salt")],
        "roles": [Computed(_roles, "customAttributes")],
        "claims": [Computed(_claims, "customAttributes")],
        "second_factor": ["mfaInfo"],
    },
    caveat="Only the JSON export of a recent firebase-tools says who has a second factor. "
    "From any other, users who have one will sign in without it.",
    adapter=lambda: _unshifted,
    header_for=_header_for,
)
