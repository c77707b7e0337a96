"""Challenges that work once, on any node.

Each is sealed, and holds its own purpose and expiry, so handing one out writes nothing. It is recorded only once a
passkey has answered it correctly.
"""

from dataclasses import dataclass
from enum import StrEnum

import sqlalchemy as sa

from authapp.domain import ids
from authapp.errors import Refusal
from authapp.flows.core import Services, Transaction
from authapp.infra import clock, vault
from authapp.infra.database.connections import Moment, metadata
from authapp.infra.database.hot_statement import hot_insert

LIFETIME = 600
_VAULT_PURPOSE = "passkey challenges"

table = sa.Table(
    "spent_challenges",
    metadata,
    sa.Column("digest", sa.Text, primary_key=True),
    sa.Column("expires_at", Moment, nullable=False),
)
_RECORD = hot_insert(table, table.c)


class Purpose(StrEnum):
    SIGN_IN = "sign_in"
    # Its subject is the user.
    SECOND_STEP = "second_step"
    # The subject of these two is the session.
    CONFIRM = "confirm"
    ADD = "add"


@dataclass(frozen=True, slots=True)
class Challenge:
    digest: str
    expires_at: float


def issue(services: Services, purpose: Purpose, subject: str = "") -> bytes:
    text = f"{purpose} {subject} {int(clock.now()) + LIFETIME} {ids.new_id()}"
    return services.vault(_VAULT_PURPOSE).seal(text).encode()


def open_sealed(services: Services, sealed: bytes, purpose: Purpose, subject: str = "") -> Challenge:
    text = services.vault(_VAULT_PURPOSE).unseal(sealed.decode(errors="replace")) or ""
    if not (fields := vault.from_fields(tuple[str, str, int, str], text.split(" "))):
        raise Refusal("challenge_invalid", "That answers no challenge of this site's. Try the passkey again.")
    issued_for, issued_to, expires_at, _ = fields
    if (issued_for, issued_to) != (purpose, subject):
        raise Refusal("challenge_invalid", "That challenge was for something else. Try the passkey again.")
    if expires_at <= clock.now():
        raise Refusal("challenge_invalid")
    # Of the text, since base64 can spell one sealed challenge in several ways.
    return Challenge(ids.digest(text), expires_at)


def spend(tx: Transaction, challenge: Challenge) -> None:
    """The refusal rolls the transaction back."""
    try:
        _RECORD.run(tx.connection, {"digest": challenge.digest, "expires_at": challenge.expires_at})
    except sa.exc.IntegrityError:
        raise Refusal("challenge_invalid") from None
