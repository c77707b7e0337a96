"""Every user or session, for the command line. These stream, so the size of the installation does not matter."""

import unicodedata
from collections.abc import Iterator

import sqlalchemy as sa

from authapp.domain import audit, email_addresses, unproven_emails, users
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import Session
from authapp.domain.text import clean_roles
from authapp.domain.users import User
from authapp.flows.account.squatting import CONTESTED_DETAIL, CONTESTED_KIND
from authapp.flows.services import Services
from authapp.infra import clock
from authapp.infra.database.batches import rows_by


def all_users(services: Services, *, search: str | None = None, role: str | None = None) -> Iterator[User]:
    """By email address."""
    query = users.table.select().where(*map(users.has_role, clean_roles([role or ""])))
    found = map(users.from_row, rows_by(services.database, users.table.c.email, query))
    wanted = unicodedata.normalize("NFC", search or "").strip().casefold()
    terms = email_addresses.search_terms(search or "")

    def matches(user: User) -> bool:
        in_email = any(term in user.email or term in email_addresses.folded(user.email) for term in terms)
        if search and user.external_id == search.strip():
            return True
        return in_email or wanted in f"{user.email}\n{user.name or ''}".casefold()

    return filter(matches, found)


def users_to_export(services: Services) -> Iterator[tuple[User, list[str]]]:
    """By email address, each with the names of the export's further columns that are true of them."""
    user, unproven, event = users.table.c, unproven_emails.table.c, audit.table.c
    holders = [method.holders() for method in services.methods if method.is_second_factor]
    is_contest = (event.kind == CONTESTED_KIND.value) & (event.detail == CONTESTED_DETAIL)
    cautions = {
        "email_unproven": user.email_verified
        & sa.exists().where(unproven.user_id == user.id, unproven.email == user.email),
        "email_contested": ~user.email_verified & user.id.in_(sa.select(event.user_id).where(is_contest)),
        "second_factor": sa.or_(
            *(each.where(each.selected_columns[0] == user.id).exists() for each in holders)
        ),
    }
    query = sa.select(users.table, *(each.label(name) for name, each in cautions.items()))
    for row in rows_by(services.database, user.email, query):
        yield users.from_row(row[: -len(cautions)]), [name for name in cautions if getattr(row, name)]


def all_sessions(services: Services, user: User | None, *, ended_too: bool) -> Iterator[tuple[str, Session]]:
    """Each with its user's email address. One user's come by last use, and everyone's in no useful order."""
    wanted = sa.true() if ended_too else sessions.is_live(clock.now())
    if user:
        with services.database.read() as connection:
            found = sessions.find(connection, sessions.of_user(user.id), wanted)
        return ((user.email, session) for session in found)
    query = (
        sa.select(users.table.c.email, sessions.table).join_from(sessions.table, users.table).where(wanted)
    )
    return ((row[0], Session(*row[1:])) for row in rows_by(services.database, sessions.table.c.id, query))


def count_second_factors(services: Services) -> int:
    holders = sa.union(
        *(method.holders() for method in services.methods if method.is_second_factor)
    ).subquery()
    with services.database.read() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(holders)) or 0


def count_with_other_ways_in_alone(services: Services) -> int:
    """The users who sign in, but not with a password."""
    user = users.table.c
    has_way_in = sa.or_(
        *(user.id.in_(method.holders().correlate(None)) for method in services.methods if method.is_way_in)
    )
    with services.database.read() as connection:
        return (
            connection.scalar(sa.select(sa.func.count()).where(user.password_hash.is_(None), has_way_in)) or 0
        )
