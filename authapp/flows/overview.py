"""The installation as a whole: its figures and its users."""

from dataclasses import dataclass

from authapp.domain import census, user_search, users
from authapp.domain.census import Count, Day
from authapp.domain.sessions import model as sessions
from authapp.domain.user_search import UserFilter
from authapp.domain.users import User
from authapp.flows.services import Services
from authapp.infra import clock

DAYS_SHOWN = 30


@dataclass(frozen=True, slots=True)
class Figures:
    active_sessions: int
    users: int
    disabled_users: int
    administrators: int
    days: list[Day]


def figures(services: Services) -> Figures:
    """Exact, so it reads every session."""
    now, is_active = clock.now(), users.table.c.is_active
    with services.database.read() as connection:
        return Figures(
            active_sessions=census.count(connection, sessions.table, sessions.is_live(now)),
            users=census.count(connection, users.table),
            disabled_users=census.count(connection, users.table, ~is_active),
            administrators=census.count(connection, users.table, users.has_role(users.ADMIN_ROLE), is_active),
            days=census.days_up_to(connection, now, DAYS_SHOWN),
        )


def session_count(services: Services) -> Count:
    with services.database.read() as connection:
        return census.estimate(connection, sessions.table, sessions.is_live(clock.now()))


def user_count(services: Services) -> Count:
    with services.database.read() as connection:
        return census.estimate(connection, users.table)


def find_users(
    services: Services, wanted: UserFilter, *, limit: int, offset: int = 0, after: str = ""
) -> list[User]:
    """In order of address. To go through them all, pass the last address of each batch as `after`."""
    with services.database.read() as connection:
        return user_search.find(connection, wanted, limit=limit, offset=offset, after=after)
