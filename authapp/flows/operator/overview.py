"""Counts of users, sessions and events.

The installation as a whole: its figures, its users and its event log.

Every user or session, for the command line. These stream, so the size of the installation does not matter.
"""

from dataclasses import dataclass
from datetime import date

import sqlalchemy as sa

from authapp.domain import audit, users
from authapp.domain.audit import EventKind
from authapp.domain.sessions import model as sessions
from authapp.flows.core import Services
from authapp.infra import clock
from authapp.infra.database.connections import Condition

DAY_SECONDS = 86400
SAMPLE_SIZE = 5000
# A table of fewer rows than this is quick enough to count.
EXACT_BELOW = 20_000

_ID_SPACE = 16**32


@dataclass(frozen=True, slots=True)
class Count:
    value: int
    is_exact: bool = True


@dataclass(frozen=True, slots=True)
class Day:
    """A day in UTC."""

    date: date
    sign_ins: int
    failures: int
    replays: int


def count(connection: sa.Connection, table: sa.Table, *conditions: Condition) -> int:
    return connection.scalar(sa.select(sa.func.count()).select_from(table).where(*conditions)) or 0


def estimate(connection: sa.Connection, table: sa.Table, *conditions: Condition) -> Count:
    """Costs the same however large the table is.

    Ids are random, so the lowest few are a fair sample, and the last of them tells what share of the table it is.
    """
    edge = connection.scalar(sa.select(table.c.id).order_by(table.c.id).offset(SAMPLE_SIZE).limit(1))
    share = share_before(edge) if edge else 1
    if share > SAMPLE_SIZE / EXACT_BELOW:
        return Count(count(connection, table, *conditions))
    found = count(connection, table, table.c.id < edge, *conditions) if conditions else SAMPLE_SIZE
    # More digits than these would claim a precision that the sample does not have.
    return Count(round(float(f"{found / share:.2g}")), is_exact=False)


def share_before(id_: str) -> float:
    """What part of all ids sorts before this one."""
    return int(id_ or "0", 16) / _ID_SPACE


def days_up_to(connection: sa.Connection, now: float, how_many: int) -> list[Day]:
    """Oldest first; the last is today."""
    today = now - now % DAY_SECONDS
    return [_day(connection, today - back * DAY_SECONDS) for back in reversed(range(how_many))]


def _events_in_day(kind: EventKind) -> sa.ScalarSelect[int]:
    event = audit.table.c
    in_day = (event.occurred_at >= sa.bindparam("start")) & (event.occurred_at < sa.bindparam("end"))
    return sa.select(sa.func.count()).where(event.kind == kind.value, in_day).scalar_subquery()


# Ranges of the (kind, occurred_at) index: no row is read and nothing is sorted, as it would be for GROUP BY.
_DAY = sa.select(
    _events_in_day(EventKind.SIGNED_IN),
    _events_in_day(EventKind.SIGN_IN_FAILED),
    _events_in_day(EventKind.TOKEN_REUSED),
)


def _day(connection: sa.Connection, start: float) -> Day:
    sign_ins, failures, replays = connection.execute(_DAY, {"start": start, "end": start + DAY_SECONDS}).one()
    return Day(clock.as_datetime(start).date(), sign_ins, failures, replays)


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
                self._kept = kept = History(days_up_to(connection, now, DAYS_SHOWN), now)
        return kept


def figures(services: Services) -> Figures:
    """Exact, so it reads every session."""
    now, is_active = clock.now(), users.table.c.is_active
    with services.database.read() as connection:
        return Figures(
            active_sessions=count(connection, sessions.table, sessions.is_live(now)),
            users=count(connection, users.table),
            disabled_users=count(connection, users.table, ~is_active),
            administrators=count(connection, users.table, users.has_role(users.ADMIN_ROLE), is_active),
            days=days_up_to(connection, now, DAYS_SHOWN),
        )


def session_count(services: Services) -> Count:
    with services.database.read() as connection:
        return estimate(connection, sessions.table, sessions.is_live(clock.now()))


def user_count(services: Services) -> Count:
    with services.database.read() as connection:
        return estimate(connection, users.table)
