"""The passkeys table and its queries. Change a user's passkeys under the user's lock."""

from dataclasses import asdict, dataclass

import sqlalchemy as sa

from authapp.domain import ids, users
from authapp.errors import Refusal
from authapp.infra.database.connections import Moment, metadata, upsert
from authapp.infra.database.hot_statement import HotStatement, parameters_for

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
    """Oldest first."""
    query = table.select().where(table.c.user_id == user_id).order_by(table.c.created_at, table.c.id)
    return [Passkey(*row) for row in connection.execute(query)]


def one_of_user(connection: sa.Connection, user_id: str, passkey_id: str) -> Passkey:
    query = table.select().where(table.c.user_id == user_id, table.c.id == passkey_id)
    if not (ids.is_id(passkey_id) and (row := connection.execute(query).first())):
        raise Refusal("not_found", "This account has no passkey with that id.")
    return Passkey(*row)


def add(connection: sa.Connection, passkey: Passkey) -> bool:
    """False if any account has its credential id."""
    statement = upsert(connection, table).values(asdict(passkey)).on_conflict_do_nothing()
    return bool(connection.execute(statement.returning(table.c.id)).all())


def note_use(connection: sa.Connection, passkey: Passkey, *, count_below: int, **values: object) -> bool:
    """False if it was removed or withdrawn since it was read, or if its counter is not below `count_below`."""
    wanted = {
        "passkey_id": passkey.id,
        "count_below": count_below,
        "was_second_step_only": passkey.second_step_only,
    }
    return bool(_IF_UNCHANGED.run(connection, {**wanted, **values, "second_step_only": False}))


def rename(connection: sa.Connection, passkey_id: str, name: str) -> None:
    connection.execute(table.update().where(table.c.id == passkey_id).values(name=name))


def keep_to_second_step(connection: sa.Connection, user_id: str) -> None:
    connection.execute(table.update().where(table.c.user_id == user_id).values(second_step_only=True))


def remove(connection: sa.Connection, passkey_id: str) -> None:
    connection.execute(table.delete().where(table.c.id == passkey_id))


def remove_all(connection: sa.Connection, user_id: str) -> None:
    connection.execute(table.delete().where(table.c.user_id == user_id))
