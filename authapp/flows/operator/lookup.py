"""How an operator finds users, events and sessions: a page at a time, or as a stream for the command line.

The streams are read in batches, so the size of the installation does not matter.
"""

import sys
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from authapp.domain import audit, email_addresses, ids, sessions, usernames, users
from authapp.domain.audit import Event
from authapp.domain.email_addresses import MAX_EMAIL_LENGTH
from authapp.domain.sessions import Session
from authapp.domain.text import clean_roles, is_unsafe, visible
from authapp.domain.usernames.spelling import is_email
from authapp.domain.users import User
from authapp.errors import Refusal, invalid
from authapp.flows.account import squatting
from authapp.flows.core import Services
from authapp.flows.operator import overview
from authapp.infra import clock
from authapp.infra.database.connections import Condition
from authapp.infra.database.long_jobs import rows_by

_user, _event, _actor = users.table.c, audit.table.c, audit.actors.c


@dataclass(frozen=True, slots=True)
class UserFilter:
    """Which users to find. They have to meet every field that is given."""

    # A user's id or external id, or part of an email address, a username or a name, in any case.
    text: str = ""
    role: str = ""
    is_active: bool | None = None
    # Match only the start of an email address, or a whole username, which needs no scan.
    start_only: bool = False
    email: str | None = None
    external_id: str | None = None
    # The last email address of the page before.
    after: str = ""
    username: str | None = None


@dataclass(frozen=True, slots=True)
class EventFilter:
    """Which events to find. They have to meet every field that is given."""

    user_id: str | None = None
    ip: str | None = None
    actors: Sequence[str] = ()
    kind: str | None = None
    since: float | None = None
    before: float | None = None


@dataclass(frozen=True, slots=True)
class Entry:
    """An event, with the email addresses of the people in it."""

    event: Event
    user_email: str | None
    # Set when the actor is, or was, an administrator.
    actor_email: str | None
    actor_exists: bool


def user_with_id(services: Services, user_id: str) -> User:
    with services.database.read() as connection:
        if user := users.by_id(connection, user_id):
            return user
    raise Refusal("not_found", "No user has that id. The account may have been deleted.")


def user_by_id_or_email(services: Services, name: str) -> User:
    """The user whom the app's code names. An email address has to have the very domain that is stored."""
    with services.database.read() as connection:
        is_email = "@" in name or "\uff20" in name
        if user := _holder_of(connection, name) if is_email else users.by_id(connection, name):
            return user
    raise no_such_user()


def is_username(services: Services, text: str) -> bool:
    """Whether text that names a user is a username. None looks like an id or an email address."""
    is_other = len(text) > MAX_EMAIL_LENGTH or is_email(text) or ids.is_id(text)
    return services.settings.usernames and not is_other


def no_such_user() -> Refusal:
    return Refusal("not_found", "No user has that id or email address.")


def _holder_of(connection: sa.Connection, email: str) -> User | None:
    user = users.by_email(connection, email)
    # No password is asked for, and a look-alike domain can be anyone's.
    return user if user and email_addresses.is_spelling_of(email, user.email) else None


def find_users(services: Services, wanted: UserFilter, *, limit: int | None, offset: int = 0) -> list[User]:
    """A page of the users who match, in order of email address."""
    with services.database.read() as connection:
        query = users.table.select().where(*_user_conditions(connection, wanted)).order_by(_user.email)
        return [users.from_row(row) for row in connection.execute(query.limit(limit).offset(offset))]


def _user_conditions(connection: sa.Connection, wanted: UserFilter) -> list[Condition]:
    conditions = [users.has_role(role) for role in clean_roles([wanted.role])]
    if wanted.is_active is not None:
        conditions.append(_user.is_active if wanted.is_active else ~_user.is_active)
    if text := wanted.text.strip():
        if len(text) > MAX_EMAIL_LENGTH:
            raise invalid("q", f"Search for at most {MAX_EMAIL_LENGTH} characters.")
        matching = _matching(unicodedata.normalize("NFC", text), wanted.start_only)
        exactly = (
            sa.select(_user.id).where(each) for each in (_with_external_id(text), _with_username(text))
        )
        # Asked first, because with an OR the rows no longer come in order from the index of email addresses.
        found = list(filter(None, map(connection.scalar, exactly)))
        conditions.append(matching | _user.id.in_(found) if found else matching)
    if wanted.email is not None:
        holder = _holder_of(connection, wanted.email)
        conditions.append(_user.id == holder.id if holder else sa.false())
    if wanted.external_id is not None:
        conditions.append(_with_external_id(wanted.external_id))
    if wanted.username is not None:
        conditions.append(_with_username(wanted.username))
    if is_unsafe(visible(wanted.after)):
        raise invalid("after", "Give the last email address of the page before.")
    if wanted.after:
        conditions.append(_user.email > wanted.after)
    return conditions


def _with_external_id(text: str) -> Condition:
    return sa.false() if is_unsafe(text) else _user.external_id == text


def _with_username(text: str) -> Condition:
    return sa.false() if len(text) > MAX_EMAIL_LENGTH else _user.id == usernames.owner_of(text)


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
    in_name = [
        name.icontains(each, autoescape=True) for name in (_user.name, _user.username) for each in spellings
    ]
    return sa.or_(*(_user.email.contains(each, autoescape=True) for each in in_email), *in_name)


def _starting_with(text: str) -> Condition:
    return (_user.email >= text) & (_user.email < text + chr(sys.maxunicode))


def find_events(services: Services, wanted: EventFilter, *, limit: int, offset: int) -> list[Entry]:
    """A page of the events that match, across all accounts, newest first."""
    with services.database.read() as connection:
        events = audit.page(connection, *_event_conditions(wanted), limit=limit, offset=offset)
        actor_ids = {event.actor for event in events if event.actor}
        user_ids = {event.user_id for event in events if event.user_id}
        known = present = users.emails(connection, actor_ids | user_ids)
        if actor_ids:
            remembered = connection.execute(audit.actors.select().where(_actor.id.in_(actor_ids)))
            known = {row.id: row.email for row in remembered} | present
    return [
        Entry(event, present.get(event.user_id or ""), known.get(event.actor or ""), event.actor in present)
        for event in events
    ]


def _event_conditions(wanted: EventFilter) -> Iterator[Condition]:
    narrowest_first = (
        (_event.user_id, [wanted.user_id]),
        (_event.ip, [wanted.ip]),
        (_event.actor, wanted.actors),
        (_event.kind, [wanted.kind]),
    )
    given = [(column, values) for column, values in narrowest_first if any(values)]
    for position, (column, values) in enumerate(given):
        # Only the first is left open to its index. SQLite keeps no statistics, and would as soon take the widest.
        yield (column.concat("") if position else column).in_(values)
    if wanted.since is not None:
        yield _event.occurred_at >= wanted.since
    if wanted.before is not None:
        yield _event.occurred_at < wanted.before


def ids_of_actor(services: Services, email: str) -> list[str]:
    """The ids of whoever has this email address now, and of any administrator who had it when they last acted."""
    with services.database.read() as connection:
        user = users.by_email(connection, email)
        earlier = connection.scalars(sa.select(_actor.id).where(_actor.email == email))
        return sorted({*earlier, *([user.id] if user else [])})


def all_users(services: Services, *, search: str | None = None, role: str | None = None) -> Iterator[User]:
    """Stream the users who match, in order of email address."""
    query = users.table.select().where(*map(users.has_role, clean_roles([role or ""])))
    found = map(users.from_row, rows_by(services.database, _user.email, query))
    wanted = unicodedata.normalize("NFC", search or "").strip().casefold()
    terms = email_addresses.search_terms(search or "")

    def matches(user: User) -> bool:
        in_email = any(term in user.email or term in email_addresses.folded(user.email) for term in terms)
        if search and user.external_id == search.strip():
            return True
        return in_email or wanted in f"{user.email}\n{user.name or ''}\n{user.username or ''}".casefold()

    return filter(matches, found)


def all_sessions(services: Services, user: User | None, *, ended_too: bool) -> Iterator[tuple[str, Session]]:
    """Stream sessions, each with its user's email address. One user's come by last use, everyone's unordered."""
    wanted = sa.true() if ended_too else sessions.is_live(clock.now())
    if user:
        with services.database.read() as connection:
            found = sessions.find(connection, sessions.of_user(user.id), wanted)
        return ((user.email, session) for session in found)
    query = sa.select(_user.email, sessions.table).join_from(sessions.table, users.table).where(wanted)
    return ((row[0], Session(*row[1:])) for row in rows_by(services.database, sessions.table.c.id, query))


def users_to_export(services: Services) -> Iterator[tuple[User, list[str]]]:
    """Stream every user by email address, each with the names of the export's yes-or-no columns that are true."""
    factors = [method for method in services.methods if method.is_second_factor]
    contested = sa.select(_event.user_id).where(squatting.IS_CONTEST)
    cautions = {
        "email_unproven": _user.email_verified & squatting.is_unproven(_user.id, _user.email),
        "email_contested": ~_user.email_verified & _user.id.in_(contested),
        "second_factor": sa.or_(*(method.held_by(_user.id) for method in factors)),
    }
    query = sa.select(users.table, *(each.label(name) for name, each in cautions.items()))
    for row in rows_by(services.database, _user.email, query):
        yield users.from_row(row[: -len(cautions)]), [name for name in cautions if getattr(row, name)]


def count_second_factors(services: Services) -> int:
    """Count the users who have a second factor."""
    holders = sa.union(*(method.holders() for method in services.methods if method.is_second_factor))
    with services.database.read() as connection:
        return overview.count(connection, holders.subquery())


def count_with_other_ways_in_alone(services: Services) -> int:
    """Count the users who have a way in, but no password."""
    holders = (method.holders().correlate(None) for method in services.methods if method.is_way_in)
    has_way_in = sa.or_(*map(_user.id.in_, holders))
    with services.database.read() as connection:
        return overview.count(connection, users.table, _user.password_hash.is_(None), has_way_in)
