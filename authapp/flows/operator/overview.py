"""The installation's figures: how many users and sessions there are, and the events of each day."""

from dataclasses import dataclass
from datetime import date

import sqlalchemy as sa

from authapp.domain import audit, ids, sessions, users
from authapp.domain.audit import EventKind
from authapp.flows.core import Services
from authapp.infra import clock
from authapp.infra.database.connections import Condition

DAY_SECONDS = 86400
DAYS_SHOWN = 30
# A History of fewer events than this is counted afresh each time.
KEEP_DAYS_FROM = 5000
KEEP_DAYS_SECONDS = 300
SAMPLE_SIZE = 5000
# A table of fewer rows than this is quick enough to count.
EXACT_BELOW = 20_000


@dataclass(frozen=True, slots=True)
class Count:
    value: int
    is_exact: bool = True


@dataclass(frozen=True, slots=True)
class Day:
    """The sign-ins, failed sign-ins and reused refresh tokens of one day in UTC."""

    date: date
    sign_ins: int
    failures: int
    replays: int


@dataclass(frozen=True, slots=True)
class Figures:
    active_sessions: int
    users: int
    disabled_users: int
    administrators: int
    days: list[Day]


@dataclass(frozen=True, slots=True)
class History:
    """The events of the last days, and when they were counted."""

    days: list[Day]
    counted_at: float

    @property
    def is_kept(self) -> bool:
        return sum(day.sign_ins + day.failures + day.replays for day in self.days) >= KEEP_DAYS_FROM


class HistoryCache:
    """One process's History, which it counts again only now and then once there are many events."""

    def __init__(self) -> None:
        self._kept: History | None = None

    def get(self, services: Services) -> History:
        now, kept = clock.now(), self._kept
        if not (kept and kept.is_kept and 0 <= now - kept.counted_at < KEEP_DAYS_SECONDS):
            with services.database.read() as connection:
                self._kept = kept = History(_days(connection, now), now)
        return kept


def figures(services: Services) -> Figures:
    """The exact figures, for the command line. Counting them reads every session."""
    now, is_active = clock.now(), users.table.c.is_active
    with services.database.read() as connection:
        return Figures(
            active_sessions=count(connection, sessions.table, sessions.is_live(now)),
            users=count(connection, users.table),
            disabled_users=count(connection, users.table, ~is_active),
            administrators=count(connection, users.table, users.has_role(users.ADMIN_ROLE), is_active),
            days=_days(connection, now),
        )


def session_count(services: Services) -> Count:
    with services.database.read() as connection:
        return estimate(connection, sessions.table, sessions.is_live(clock.now()))


def user_count(services: Services) -> Count:
    with services.database.read() as connection:
        return estimate(connection, users.table)


def count(connection: sa.Connection, table: sa.FromClause, *conditions: Condition) -> int:
    return connection.scalar(sa.select(sa.func.count()).select_from(table).where(*conditions)) or 0


def estimate(connection: sa.Connection, table: sa.Table, *conditions: Condition) -> Count:
    """Count a small table's rows that meet the conditions, or estimate a large one's at a fixed cost.

    Ids are random, so the lowest few are a fair sample, and the last of them tells what share of the table it is.
    """
    edge = connection.scalar(sa.select(table.c.id).order_by(table.c.id).offset(SAMPLE_SIZE).limit(1))
    share = ids.share_before(edge) if edge else 1
    if share > SAMPLE_SIZE / EXACT_BELOW:
        return Count(count(connection, table, *conditions))
    found = count(connection, table, table.c.id < edge, *conditions) if conditions else SAMPLE_SIZE
    # More digits than these would claim a precision that the sample does not have.
    return Count(round(float(f"{found / share:.2g}")), is_exact=False)


def _days(connection: sa.Connection, now: float) -> list[Day]:
    """Count the events of each of the last DAYS_SHOWN days, oldest first."""
    event = audit.table.c
    in_day = (event.occurred_at >= sa.bindparam("start")) & (event.occurred_at < sa.bindparam("end"))
    kinds = (EventKind.SIGNED_IN, EventKind.SIGN_IN_FAILED, EventKind.TOKEN_REUSED)
    # Ranges of the (kind, occurred_at) index: no row is read and nothing is sorted, as it would be for GROUP BY.
    counts = (sa.select(sa.func.count()).where(event.kind == kind.value, in_day) for kind in kinds)
    query = sa.select(*(each.scalar_subquery() for each in counts))
    days = []
    for back in reversed(range(DAYS_SHOWN)):
        start = now - now % DAY_SECONDS - back * DAY_SECONDS
        row = connection.execute(query, {"start": start, "end": start + DAY_SECONDS}).one()
        days.append(Day(clock.as_datetime(start).date(), *row))
    return days
