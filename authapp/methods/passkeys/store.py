"""The stored passkeys, and the challenges that they answer. Change a user's passkeys under the user's lock.

A challenge works once, on any node. It is sealed, and holds its own purpose and expiry, so handing one out writes
nothing. It is recorded only once a passkey has answered it correctly.
"""

from dataclasses import dataclass
from enum import StrEnum

import sqlalchemy as sa

from authapp.domain import ids, users
from authapp.errors import Refusal
from authapp.flows.core import Services
from authapp.infra import clock, vault
from authapp.infra.database.connections import Moment, metadata
from authapp.infra.database.hot_statement import HotStatement, hot_insert, parameters_for

CHALLENGE_LIFETIME = 600
_VAULT_PURPOSE = "passkey challenges"

table = sa.Table(
    "passkeys",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    users.owner_column(index=True),
    # The domain that it was made for. It works on no other.
    sa.Column("rp_id", sa.Text, nullable=False),
    sa.Column("credential_id", sa.LargeBinary, nullable=False, unique=True),
    # A COSE key.
    sa.Column("public_key", sa.LargeBinary, nullable=False),
    sa.Column("transports", sa.Text, nullable=False),
    sa.Column("sign_count", sa.BigInteger, nullable=False),
    # WebAuthn's "backup eligible" and "backup state".
    sa.Column("can_sync", sa.Boolean, nullable=False),
    sa.Column("synced", sa.Boolean, nullable=False),
    # It may be a squatter's, so it begins no sign-in until it has followed the owner's new password once.
    sa.Column("second_step_only", sa.Boolean, nullable=False),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("created_at", Moment, nullable=False),
    sa.Column("last_used_at", Moment),
)
spent_challenges = sa.Table(
    "spent_challenges",
    metadata,
    sa.Column("digest", sa.Text, primary_key=True),
    sa.Column("expires_at", Moment, nullable=False),
)


@dataclass(frozen=True, slots=True, repr=False)
class Passkey:
    id: str
    user_id: str
    rp_id: str
    credential_id: bytes
    public_key: bytes
    transports: str
    sign_count: int
    can_sync: bool
    synced: bool
    second_step_only: bool
    name: str
    created_at: float
    last_used_at: float | None = None


def user_handle(user_id: str) -> bytes:
    """What an authenticator knows the account by. A user's id is random, and never changes."""
    return bytes.fromhex(user_id)


_SPEND = hot_insert(spent_challenges, spent_challenges.c)
_BY_CREDENTIAL = HotStatement(table.select().where(table.c.credential_id == sa.bindparam("credential_id")))
_IF_UNCHANGED = HotStatement(
    table.update()
    .where(
        table.c.id == sa.bindparam("passkey_id"),
        table.c.sign_count < sa.bindparam("count_below", type_=sa.BigInteger),
        table.c.second_step_only == sa.bindparam("was_second_step_only"),
    )
    .values(parameters_for(table.c["sign_count", "can_sync", "synced", "last_used_at", "second_step_only"]))
    .returning(table.c.id)
)


def by_credential_id(connection: sa.Connection, credential_id: bytes) -> Passkey | None:
    rows = _BY_CREDENTIAL.run(connection, {"credential_id": credential_id})
    return Passkey(*rows[0]) if rows else None


def of_user(connection: sa.Connection, user_id: str) -> list[Passkey]:
    query = table.select().where(table.c.user_id == user_id).order_by(table.c.created_at, table.c.id)
    return [Passkey(*row) for row in connection.execute(query)]


def one_of_user(connection: sa.Connection, user_id: str, passkey_id: str) -> Passkey:
    query = table.select().where(table.c.user_id == user_id, table.c.id == passkey_id)
    if not (ids.is_id(passkey_id) and (row := connection.execute(query).first())):
        raise Refusal("not_found", "This account has no passkey with that id.")
    return Passkey(*row)


def note_use(connection: sa.Connection, passkey: Passkey, *, count_below: int, **values: object) -> bool:
    """Record a use. False if the passkey was removed or withdrawn meanwhile, or its counter is not below the limit."""
    wanted = {
        "passkey_id": passkey.id,
        "count_below": count_below,
        "was_second_step_only": passkey.second_step_only,
    }
    return bool(_IF_UNCHANGED.run(connection, {**wanted, **values, "second_step_only": False}))


class Purpose(StrEnum):
    """What a challenge is for."""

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


def new_challenge(services: Services, purpose: Purpose, subject: str = "") -> bytes:
    text = f"{purpose} {subject} {int(clock.now()) + CHALLENGE_LIFETIME} {ids.new_id()}"
    return services.vault(_VAULT_PURPOSE).seal(text).encode()


def open_challenge(services: Services, sealed: bytes, purpose: Purpose, subject: str = "") -> Challenge:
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


def spend(connection: sa.Connection, challenge: Challenge) -> None:
    """Record an answered challenge, or refuse one that was answered before, which rolls the transaction back."""
    try:
        _SPEND.run(connection, {"digest": challenge.digest, "expires_at": challenge.expires_at})
    except sa.exc.IntegrityError:
        raise Refusal("challenge_invalid") from None
