"""The users table and its queries, and the rules for claims.

Claims are what an app keeps on a user, and finds again at the top level of their access tokens.
"""

import dataclasses
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, TypeVar

import sqlalchemy as sa

from authapp.domain import email_addresses, ids
from authapp.domain.text import is_unsafe, split_list
from authapp.errors import invalid
from authapp.infra.database.connections import Condition, Moment, metadata, storable, upsert
from authapp.infra.database.hot_statement import HotStatement

ADMIN_ROLE = "admin"

# As JSON in a token. With the most roles and a long email address, that still fits a cookie's 4,096 bytes.
MAX_CLAIMS_BYTES = 1024
# Well inside what other languages' JSON readers take.
_MAX_CLAIMS_DEPTH = 8

_IN_OUR_TOKENS = ("iss", "aud", "sub", "sid", "client_id", "jti", "iat", "exp", "auth_time", "amr")
_OF_THE_USER = ("email", "email_verified", "name", "roles", "external_id")
# A service's JWT library may act on these.
_IN_STANDARDS = ("nbf", "typ", "acr", "azp", "act", "cnf", "nonce")
RESERVED_CLAIMS = frozenset((*_IN_OUR_TOKENS, *_OF_THE_USER, *_IN_STANDARDS))


table = sa.Table(
    "users",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    # In byte order whatever the server's locale, so that the email addresses with one start are a range of the index.
    sa.Column(
        "email", sa.Text().with_variant(sa.Text(collation="C"), "postgresql"), nullable=False, unique=True
    ),
    sa.Column("name", sa.Text),
    sa.Column("roles", sa.Text, nullable=False),
    sa.Column("is_active", sa.Boolean, nullable=False),
    sa.Column("email_verified", sa.Boolean, nullable=False),
    sa.Column("created_at", Moment, nullable=False),
    sa.Column("password_hash", sa.Text),
    # Counts changes of the password but not rehashes, so a sign-in can tell that it was overtaken by one.
    sa.Column("password_version", sa.Integer, nullable=False, server_default="0"),
    sa.Column("last_sign_in_at", Moment),
    # JSON, or NULL for none.
    sa.Column("claims", sa.Text),
    sa.Column("external_id", sa.Text),
    # As it is shown. The table in domain/usernames keeps it unique, and finds it.
    sa.Column("username", sa.Text),
)
_HAS_EXTERNAL_ID = table.c.external_id.is_not(None)
sa.Index(
    None, table.c.external_id, unique=True, sqlite_where=_HAS_EXTERNAL_ID, postgresql_where=_HAS_EXTERNAL_ID
)
# A partial index serves only a query that spells its condition the same way, with no parameter.
_HAS_ROLES = table.c.roles != sa.literal_column("''")
sa.Index("ix_users_with_roles", table.c.email, sqlite_where=_HAS_ROLES, postgresql_where=_HAS_ROLES)
sa.Index(
    "ix_users_disabled", table.c.email, sqlite_where=~table.c.is_active, postgresql_where=~table.c.is_active
)


Class = TypeVar("Class", bound=type)


def keeping_old_pickles(cls: Class) -> Class:
    """Have a frozen dataclass pickle `username` last, and read a pickle from a release that had no such field."""
    names = sorted((each.name for each in dataclasses.fields(cls)), key="username".__eq__)

    def restore(self: object, state: list[object]) -> None:
        for name, value in zip_longest(names, state[: len(names)]):
            object.__setattr__(self, name, value)

    # Set afterwards, since early releases of Python 3.11 replace these methods of a class that has slots.
    cls.__getstate__ = lambda self: [getattr(self, name) for name in names]  # type: ignore[assignment,method-assign,misc]
    cls.__setstate__ = restore  # type: ignore[attr-defined]
    return cls


@keeping_old_pickles
@dataclass(frozen=True, slots=True)
class Profile:
    """The fields of an account that its owner and the app are shown."""

    id: str
    email: str
    name: str | None
    roles: tuple[str, ...]
    is_active: bool
    email_verified: bool
    created_at: float
    claims: dict[str, Any] = field(default_factory=dict, kw_only=True, hash=False)
    # The id that another system knows them by.
    external_id: str | None = field(default=None, kw_only=True)
    username: str | None = field(default=None, kw_only=True)

    @property
    def is_admin(self) -> bool:
        return self.is_active and ADMIN_ROLE in self.roles


@keeping_old_pickles
@dataclass(frozen=True, slots=True)
class User(Profile):
    """An account with all its columns."""

    password_hash: str | None = field(default=None, repr=False)
    password_version: int = 0
    last_sign_in_at: float | None = None


_NAMES = table.c.keys()


def from_row(row: Sequence[Any]) -> User:
    """Make a User from all the table's columns, in order."""
    fields = dict(zip(_NAMES, row, strict=True))
    return User(
        **{**fields, "roles": split_list(fields["roles"]), "claims": claims_from_json(fields["claims"])}
    )


def as_row(user: User) -> dict[str, Any]:
    return as_columns({column.name: getattr(user, column.name) for column in table.c})


def as_columns(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Turn some of a User's fields into the values that are stored."""
    columns = dict(fields)
    if "roles" in fields:
        columns["roles"] = ",".join(fields["roles"])
    if "claims" in fields:
        columns["claims"] = claims_as_json(fields["claims"])
    return columns


# Built once, since nearly every flow runs them.
_BY_ID = table.select().where(table.c.id == sa.bindparam("user_id"))
_BY_ID_LOCKING = HotStatement(_BY_ID.with_for_update(key_share=True))
_NOTE_SIGN_IN = HotStatement(
    table.update().where(table.c.id == sa.bindparam("user_id")).values(last_sign_in_at=sa.bindparam("now"))
)


def by_id(connection: sa.Connection, user_id: str, *, lock: bool = False) -> User | None:
    if not ids.is_id(user_id):
        return None
    wanted = {"user_id": user_id}
    rows = _BY_ID_LOCKING.run(connection, wanted) if lock else connection.execute(_BY_ID, wanted).all()
    return from_row(rows[0]) if rows else None


def by_email(connection: sa.Connection, email: str, *, lock: bool = False) -> User | None:
    """Find the user whom a typed email address means. Of accounts that differ only in spelling, the closest wins."""
    spellings = email_addresses.spellings(email)
    is_one_of_them = table.c.email.in_([spellings[0], *storable(connection, spellings[1:])])
    stored = connection.scalars(sa.select(table.c.email).where(is_one_of_them))
    closest = min(stored, key=spellings.index, default=spellings[0])
    # Asked even when there is none, so that the time taken does not tell.
    query = table.select().where(table.c.email == closest)
    row = connection.execute(query.with_for_update(key_share=True) if lock else query).first()
    return from_row(row) if row else None


def by_ids(connection: sa.Connection, user_ids: Collection[str]) -> dict[str, User]:
    rows = connection.execute(table.select().where(table.c.id.in_(user_ids)))
    return {row.id: from_row(row) for row in rows}


def exists(connection: sa.Connection, stored_email: str, *, other_than: str) -> bool:
    """Whether a user besides the one with the id `other_than` has exactly this email address."""
    found = sa.exists().where(table.c.email == stored_email, table.c.id != other_than)
    return bool(connection.scalar(sa.select(found)))


def emails(connection: sa.Connection, user_ids: Collection[str]) -> dict[str, str]:
    rows = connection.execute(sa.select(table.c.id, table.c.email).where(table.c.id.in_(user_ids)))
    return {row.id: row.email for row in rows}


def lock_all(connection: sa.Connection, user_ids: sa.Select[str]) -> None:
    """Lock many users in order of id, so that two such transactions cannot deadlock."""
    in_order = sa.select(table.c.id).where(table.c.id.in_(user_ids)).order_by(table.c.id)
    connection.execute(in_order.with_for_update(key_share=True)).all()


def add(connection: sa.Connection, user: User) -> bool:
    """Insert a user. Returns False if their external id is taken, or their email address in this very spelling.

    Ask `by_email` first, for the other spellings.
    """
    statement = upsert(connection, table).values(as_row(user)).on_conflict_do_nothing().returning(table.c.id)
    return bool(connection.execute(statement).all())


def update(connection: sa.Connection, user_id: str, **values: object) -> None:
    connection.execute(table.update().where(table.c.id == user_id).values(values))


def set_password(connection: sa.Connection, user: User, password_hash: str | None) -> None:
    """Store another password, or none. The caller holds the user's lock."""
    update(connection, user.id, password_hash=password_hash, password_version=user.password_version + 1)


def note_sign_in(connection: sa.Connection, user_id: str, now: float) -> None:
    _NOTE_SIGN_IN.run(connection, {"user_id": user_id, "now": now})


def delete(connection: sa.Connection, user_id: str) -> None:
    connection.execute(table.delete().where(table.c.id == user_id))
    if connection.dialect.name == "postgresql":
        # An app's deferred foreign key would otherwise object only at the commit.
        connection.exec_driver_sql("SET CONSTRAINTS ALL IMMEDIATE")


def has_role(role: str) -> Condition:
    padded = "," + table.c.roles + ","
    # Not LIKE, which ignores case on SQLite.
    return _HAS_ROLES & (sa.func.replace(padded, f",{role},", "") != padded)


def another_admin_exists(connection: sa.Connection, user_id: str) -> bool:
    others = sa.exists().where(has_role(ADMIN_ROLE), table.c.is_active, table.c.id != user_id)
    return bool(connection.scalar(sa.select(others)))


def owner_column(*, primary_key: bool = False, nullable: bool = False, index: bool = False) -> sa.Column[str]:
    """The `user_id` column of a table whose rows are deleted with their user."""
    owner = sa.ForeignKey(table.c.id, ondelete="CASCADE")
    return sa.Column("user_id", sa.Text, owner, primary_key=primary_key, nullable=nullable, index=index)


def clean_claims(claims: object) -> dict[str, Any]:
    """Check claims, and return a copy as it will come back from storage."""
    if claims is None:
        return {}
    if not isinstance(claims, Mapping):
        raise invalid("claims", 'Claims are a JSON object, such as {"tenant": "acme"}.')
    _check_claim(claims, _MAX_CLAIMS_DEPTH)
    if reserved := sorted(RESERVED_CLAIMS.intersection(claims)):
        raise invalid("claims", f"Reserved claim names cannot be used: {', '.join(reserved)}.")
    try:
        text = claims_as_json(claims)
    except (TypeError, ValueError):
        raise invalid(
            "claims", "A claim holds only text, finite numbers, true, false, null, lists and objects."
        ) from None
    if text and len(text) > MAX_CLAIMS_BYTES:
        raise invalid(
            "claims", f"Claims take at most {MAX_CLAIMS_BYTES} bytes as JSON, and these take {len(text)}."
        )
    return claims_from_json(text)


def claims_as_json(claims: Mapping[str, Any]) -> str | None:
    """Claims as they are stored. The text is ASCII, as in a token, so its length is the room that it takes there."""
    if not claims:
        return None
    return json.dumps(dict(claims), separators=(",", ":"), allow_nan=False, sort_keys=True)


def claims_from_json(text: str | None) -> dict[str, Any]:
    return json.loads(text) if text else {}


def app_claims_in(token_claims: Mapping[str, Any]) -> dict[str, Any]:
    """The app's own claims among those of an access token."""
    return {name: value for name, value in token_claims.items() if name not in RESERVED_CLAIMS}


def _check_claim(value: object, depth_left: int) -> None:
    if isinstance(value, str) and any(
        "\ud800" <= character <= "\udfff" for character in value[:MAX_CLAIMS_BYTES]
    ):
        raise invalid("claims", "A claim's text must be valid Unicode.")
    if not isinstance(value, Mapping | list | tuple):
        return
    if not depth_left or len(value) > MAX_CLAIMS_BYTES:
        limits = f"{MAX_CLAIMS_BYTES} bytes, nested at most {_MAX_CLAIMS_DEPTH} deep"
        raise invalid("claims", f"Claims take at most {limits}.")
    if isinstance(value, Mapping):
        if not all(isinstance(name, str) and name and not is_unsafe(name) for name in value):
            raise invalid("claims", "A claim's name is one line of text.")
        value = list(value.values())
    for item in value:
        _check_claim(item, depth_left - 1)
