"""The table that says whose each username is, and its queries. `users.username` has the spelling that is shown.

A registration that has to be verified first only holds its username, and does so even if it made no account. Otherwise
a stranger could register someone's email address, ask for the username again, and so learn whether that had an account.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import sqlalchemy as sa

from authapp.domain import users
from authapp.domain.usernames.spelling import key_of, skeleton_of
from authapp.domain.users import User
from authapp.infra.database import connections
from authapp.infra.database.connections import Condition, Moment, metadata, upsert

HOLD_SECONDS = 3600

table = sa.Table(
    "usernames",
    metadata,
    sa.Column("key", sa.Text, primary_key=True),
    # Not unique, since an import may bring usernames that look alike.
    sa.Column("skeleton", sa.Text, nullable=False, index=True),
    users.owner_column(nullable=True, index=True),
    # Set by a registration that holds the username.
    sa.Column("held_until", Moment),
    sa.Column("held_by", sa.Text),
)
_row, _user = table.c, users.table.c

# A hold becomes the account's for good once that has been verified or signed in to, on whichever node.
_IS_SETTLED = sa.exists().where(
    _user.id == _row.user_id, _user.email_verified | _user.last_sign_in_at.is_not(None)
)
IS_ONLY_HELD = _row.held_until.is_not(None) & ~_IS_SETTLED.correlate(table)


@dataclass(frozen=True, slots=True)
class Hold:
    """A registration's claim on a username. After `until`, it goes to anyone who asks for it."""

    until: float
    # A fingerprint of who registered, so that they can send the form again.
    by: str


def owner_of(text: str) -> sa.ScalarSelect[str]:
    """A subquery for the id of the user whom a typed username means."""
    return sa.select(_row.user_id).where(_row.key == key_of(text)).scalar_subquery()


def find_user(connection: sa.Connection, text: str, *, lock: bool = False) -> User | None:
    """Find the user whom a typed username means. It never finds one that only looks like it."""
    query = users.table.select().where(_user.id == owner_of(text))
    row = connection.execute(query.with_for_update(key_share=True) if lock else query).first()
    return users.from_row(row) if row else None


def owners(connection: sa.Connection, keys: Collection[str]) -> dict[str, str | None]:
    """Those of the keys that are in use, each with its user's id."""
    rows = connection.execute(sa.select(_row.key, _row.user_id).where(_row.key.in_(keys)))
    return {row.key: row.user_id for row in rows}


def is_taken(
    connection: sa.Connection, username: str, now: float, *, user_id: str = "", held_by: str = ""
) -> bool:
    """Whether it, or one that looks like it, is in use. What this user or this registrant has does not count."""
    is_in_force = ~IS_ONLY_HELD | ((_row.held_until > now) & (_row.held_by != held_by))
    found = sa.exists().where(_like(username), _row.user_id.is_distinct_from(user_id), is_in_force)
    return bool(connection.scalar(sa.select(found)))


def holders(connection: sa.Connection, username: str) -> list[str]:
    """The ids of the users who only hold it, or one that looks like it."""
    query = sa.select(_row.user_id).where(_like(username), _row.user_id.is_not(None), IS_ONLY_HELD)
    return sorted(connection.scalars(query))


def lock(connection: sa.Connection, username: str) -> None:
    """Make other transactions wait that want it, or one that looks like it."""
    connections.lock(connection, f"username {key_of(username)}")
    connections.lock(connection, f"skeleton {skeleton_of(username)}")


def remove_holds(connection: sa.Connection, username: str) -> None:
    connection.execute(table.delete().where(_like(username), IS_ONLY_HELD))


def remove(connection: sa.Connection, user_id: str) -> None:
    connection.execute(table.delete().where(_row.user_id == user_id))


def add(connection: sa.Connection, username: str, user_id: str | None, hold: Hold | None = None) -> bool:
    """Record whose a username is. Returns False if its key is in use."""
    held = {"held_until": hold.until, "held_by": hold.by} if hold else {}
    statement = upsert(connection, table).values(_as_row(username, user_id) | held).on_conflict_do_nothing()
    return bool(connection.execute(statement.returning(_row.key)).all())


def add_imported(connection: sa.Connection, wanted: Mapping[str, str]) -> set[str]:
    """Give clean usernames to new users who have none, by user id. Returns the ids of those who got theirs.

    A username whose key is in use is left out. One that only looks like another is not.
    """
    if not wanted:
        return set()
    statement = upsert(connection, table).on_conflict_do_nothing().returning(_row.user_id)
    added = set(connection.scalars(statement, [_as_row(name, user_id) for user_id, name in wanted.items()]))
    if added:
        update = users.table.update().where(_user.id == sa.bindparam("owner"))
        connection.execute(update, [{"owner": each, "username": wanted[each]} for each in added])
    return added


def _as_row(username: str, user_id: str | None) -> dict[str, object]:
    return {"key": key_of(username), "skeleton": skeleton_of(username), "user_id": user_id}


def _like(username: str) -> Condition:
    # Both, since the capital and the small form of a Greek letter can look like different Latin ones.
    return (_row.key == key_of(username)) | (_row.skeleton == skeleton_of(username))
