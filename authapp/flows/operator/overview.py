"""The installation as a whole: its figures, its users and its event log.

Every user or session, for the command line. These stream, so the size of the installation does not matter.
"""

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

import sqlalchemy as sa

from authapp.domain import (
    audit,
    email_addresses,
    event_search,
    statistics,
    unproven_emails,
    user_search,
    users,
)
from authapp.domain.event_search import Entry, EventFilter
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import Session
from authapp.domain.statistics import Count, Day
from authapp.domain.text import clean_roles
from authapp.domain.user_search import UserFilter
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.account.squatting import CONTESTED_DETAIL, CONTESTED_KIND
from authapp.flows.services import Services
from authapp.infra import clock
from authapp.infra.database.long_jobs import rows_by

DAYS_SHOWN = 30
# Days that hold fewer events than this are counted afresh each time.
KEEP_DAYS_FROM = 5000
KEEP_DAYS_SECONDS = 300


@dataclass(frozen=True, slots=True)
class Figures:
    active_sessions: int
    users: int
    disabled_users: int
    administrators: int
    days: list[Day]


@dataclass(frozen=True, slots=True)
class History:
    days: list[Day]
    counted_at: float

    @property
    def is_kept(self) -> bool:
        return sum(day.sign_ins + day.failures + day.replays for day in self.days) >= KEEP_DAYS_FROM


class HistoryCache:
    """The events by day, which one process counts only now and then once there are many."""

    def __init__(self) -> None:
        self._kept: History | None = None

    def get(self, services: Services) -> History:
        now, kept = clock.now(), self._kept
        if not (kept and kept.is_kept and 0 <= now - kept.counted_at < KEEP_DAYS_SECONDS):
            with services.database.read() as connection:
                self._kept = kept = History(statistics.days_up_to(connection, now, DAYS_SHOWN), now)
        return kept


def figures(services: Services) -> Figures:
    """Exact, so it reads every session."""
    now, is_active = clock.now(), users.table.c.is_active
    with services.database.read() as connection:
        return Figures(
            active_sessions=statistics.count(connection, sessions.table, sessions.is_live(now)),
            users=statistics.count(connection, users.table),
            disabled_users=statistics.count(connection, users.table, ~is_active),
            administrators=statistics.count(
                connection, users.table, users.has_role(users.ADMIN_ROLE), is_active
            ),
            days=statistics.days_up_to(connection, now, DAYS_SHOWN),
        )


def session_count(services: Services) -> Count:
    with services.database.read() as connection:
        return statistics.estimate(connection, sessions.table, sessions.is_live(clock.now()))


def user_count(services: Services) -> Count:
    with services.database.read() as connection:
        return statistics.estimate(connection, users.table)


def find_users(services: Services, wanted: UserFilter, *, limit: int | None, offset: int = 0) -> list[User]:
    """In order of email address."""
    with services.database.read() as connection:
        return user_search.find(connection, wanted, limit=limit, offset=offset)


def user_with_id(services: Services, user_id: str) -> User:
    with services.database.read() as connection:
        if user := users.by_id(connection, user_id):
            return user
    raise Refusal("not_found", "No user has that id. The account may have been deleted.")


def ids_of_actor(services: Services, email: str) -> list[str]:
    """Whoever has this email address now, and any administrator who had it when they last acted."""
    with services.database.read() as connection:
        user = users.by_email(connection, email)
        return sorted({*event_search.ids_with(connection, email), *([user.id] if user else [])})


def find_events(services: Services, wanted: EventFilter, *, limit: int, offset: int) -> list[Entry]:
    with services.database.read() as connection:
        return event_search.find(connection, wanted, limit=limit, offset=offset)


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
