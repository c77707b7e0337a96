"""Auth0's bulk export, and the file of password hashes that its support sends."""

import re
from dataclasses import replace

from authapp.importer.rows import Row
from authapp.importer.systems.system import Cells, Computed, System, having

_has_its_columns = having("email logins_count identities")


def _recognises(cells: Cells) -> bool:
    has_its_id = re.match(
        r"'?(auth0|[a-z0-9-]+-oauth2|email|samlp|github|apple)\|", str(cells.get("userid") or cells.get("id"))
    )
    texts = [cell for cell in cells.values() if isinstance(cell, str) and "@" in cell]
    is_escaped = all(text.startswith("'") for text in texts) and re.match(
        "'[a-zA-Z0-9]", str(cells.get("email"))
    )
    return bool(has_its_id or is_escaped or _has_its_columns(cells))


def _unescaped(row: Row) -> Row:
    """Its CSV puts a quote before every string, and so before the email address."""
    if not any(
        type(cell) is str and cell.startswith("'") and ("@" in cell or "|" in cell) for cell in row.cells
    ):
        return row
    return Row(
        row.line, row.names, [cell.removeprefix("'") if type(cell) is str else cell for cell in row.cells]
    )


AUTH0 = System(
    "Auth0",
    _recognises,
    {
        "external_id": [
            "user_id",
            Computed(lambda oid, own: f"auth0|{own or oid}", "_id.$oid", "alt_id"),
            "id",
        ],
        "email": [
            "email",
            Computed(
                lambda value, kind: value if kind == "email" else None,
                "identifiers.0.value",
                "identifiers.0.type",
            ),
        ],
        "email_verified": [
            "email_verified",
            Computed(
                lambda is_so, kind: is_so and kind == "email", "identifiers.0.verified", "identifiers.0.type"
            ),
        ],
        "roles": ["roles", "app_metadata.roles", "app_metadata.role", "app_metadata.authorization.roles"],
        "second_factor": ["multifactor"],
    },
    caveat="Second factors show only if Auth0's export of users was made with the field multifactor.",
    adapter=lambda: _unescaped,
)
AUTH0_HASHES = replace(
    AUTH0,
    recognises=having("passwordHash tenant connection", "passwordHash password_set_date"),
    other_half="Auth0's file of password hashes does not say who is blocked or has a second factor. "
    "Name its export of users too.",
)
