"""Find users by what an operator types.

The installation as a whole: its figures, its users and its event log.

Every user or session, for the command line. These stream, so the size of the installation does not matter.
"""

import sys
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

import sqlalchemy as sa

from authapp.domain import audit, email_addresses, ids, users
from authapp.domain.audit import Entry, EventFilter
from authapp.domain.email_addresses import MAX_EMAIL_LENGTH
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import Session
from authapp.domain.text import clean_roles, is_unsafe, visible
from authapp.domain.users import User
from authapp.errors import Refusal, invalid
from authapp.flows.account import squatting
from authapp.flows.account.squatting import CONTESTED_DETAIL, CONTESTED_KIND
from authapp.flows.core import Services
from authapp.infra import clock
from authapp.infra.database.connections import Condition
from authapp.infra.database.long_jobs import rows_by

_user = users.table.c


@dataclass(frozen=True, slots=True)
class UserFilter:
    """`text` is a user's id or external id, or part of an email address or a name, in any case."""

    text: str = ""
    role: str = ""
    is_active: bool | None = None
    # Match only the start of an email address, which needs no scan.
    start_only: bool = False
    email: str | None = None
    external_id: str | None = None
    # The last email address of the page before.
    after: str = ""


def matching_users(
    connection: sa.Connection, wanted: UserFilter, *, limit: int | None, offset: int
) -> list[User]:
    """In order of email address."""
    query = users.table.select().where(*_conditions(connection, wanted))
    rows = connection.execute(query.order_by(_user.email).limit(limit).offset(offset))
    return [users.from_row(row) for row in rows]


def _conditions(connection: sa.Connection, wanted: UserFilter) -> list[Condition]:
    conditions = [users.has_role(role) for role in clean_roles([wanted.role])]
    if wanted.is_active is not None:
        conditions.append(_user.is_active if wanted.is_active else ~_user.is_active)
    if text := _cleaned(wanted.text):
        matching, by_external_id = _matching(text, wanted.start_only), _with_external_id(wanted.text.strip())
        # Asked first, because with an OR the rows no longer come in order from the index of email addresses.
        is_external_id = connection.scalar(sa.select(_user.id).where(by_external_id))
        conditions.append(matching | by_external_id if is_external_id else matching)
    if wanted.email is not None:
        holder = users.by_email(connection, wanted.email)
        is_theirs = holder and email_addresses.is_spelling_of(wanted.email, holder.email)
        conditions.append(_user.id == holder.id if holder and is_theirs else sa.false())
    if wanted.external_id is not None:
        conditions.append(_with_external_id(wanted.external_id))
    if is_unsafe(visible(wanted.after)):
        raise invalid("after", "Give the last email address of the page before.")
    if wanted.after:
        conditions.append(_user.email > wanted.after)
    return conditions


def _with_external_id(text: str) -> Condition:
    return sa.false() if is_unsafe(text) else _user.external_id == text


def _cleaned(text: str) -> str:
    if len(text := text.strip()) > MAX_EMAIL_LENGTH:
        raise invalid("q", f"Search for at most {MAX_EMAIL_LENGTH} characters.")
    return unicodedata.normalize("NFC", text)


def _matching(text: str, start_only: bool) -> Condition:
    # No email address or name holds these. PostgreSQL would refuse a NUL, and SQLite would end the pattern at it.
    if is_unsafe(visible(text)):
        return sa.false()
    if ids.is_id(lowered := text.lower()):
        return (_user.id == lowered) | _starting_with(lowered)
    in_email = email_addresses.search_terms(text)
    if start_only:
        return sa.or_(sa.false(), *map(_starting_with, in_email))
    # SQLite changes the case of ASCII letters alone.
    spellings = [text] if text.isascii() else dict.fromkeys((text, lowered, text.title(), text.upper()))
    in_name = [_user.name.icontains(each, autoescape=True) for each in spellings]
    return sa.or_(*(_user.email.contains(each, autoescape=True) for each in in_email), *in_name)


def _starting_with(text: str) -> Condition:
    return (_user.email >= text) & (_user.email < text + chr(sys.maxunicode))


def find_users(services: Services, wanted: UserFilter, *, limit: int | None, offset: int = 0) -> list[User]:
    """In order of email address."""
    with services.database.read() as connection:
        return matching_users(connection, wanted, limit=limit, offset=offset)


def user_with_id(services: Services, user_id: str) -> User:
    with services.database.read() as connection:
        if user := users.by_id(connection, user_id):
            return user
    raise Refusal("not_found", "No user has that id. The account may have been deleted.")


def ids_of_actor(services: Services, email: str) -> list[str]:
    """Whoever has this email address now, and any administrator who had it when they last acted."""
    with services.database.read() as connection:
        user = users.by_email(connection, email)
        return sorted({*audit.actor_ids_with(connection, email), *([user.id] if user else [])})


def find_events(services: Services, wanted: EventFilter, *, limit: int, offset: int) -> list[Entry]:
    with services.database.read() as connection:
        return audit.search(connection, wanted, limit=limit, offset=offset)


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
    user, unproven, event = users.table.c, squatting.unproven_emails.c, audit.table.c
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
