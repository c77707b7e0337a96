"""An ordinary refresh, as one conditional UPDATE that is atomic against other refreshes and revocation."""

from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from authapp.domain import ids, users
from authapp.domain.sessions import is_live, rules, table
from authapp.domain.text import split_list
from authapp.domain.tokens.refresh import RefreshToken
from authapp.infra import logs
from authapp.infra.database.connections import Database, Moment
from authapp.infra.database.hot_statement import HotStatement
from authapp.settings import Settings

# The limit on refreshing is a leaky bucket in the session's own row, so it costs no round trip:
# each refresh uses one second of budget, and a session may run this far ahead of the clock.
BUDGET_SECONDS = 300

_PROFILE = ("email", "name", "roles", "email_verified", "created_at", "claims", "external_id", "username")


@dataclass(slots=True)
class SessionInfo:
    """What tokens need to know of their session."""

    session_id: str
    remember: bool
    amr: str
    auth_time: float
    expires_at: float


class Rotation:
    """The statement that replaces a session's refresh token, built once for the settings."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._statement = HotStatement(_build_statement(settings))

    def attempt(
        self, on: Database | sa.Connection, presented: rules.PresentedToken
    ) -> tuple[RefreshToken, users.Profile, SessionInfo] | None:
        """Spend the token, and return its successor with the user and the session.

        None unless the token is current, and its session live, unpaused and within its budget. On the database
        it commits by itself, and on a connection it is part of that one's transaction.
        """
        token, now, settings = presented.token, presented.now, self._settings
        salt = ids.new_id()
        successor = token.successor(salt)
        parameters = {
            "session_id": token.session_id,
            "presented_digest": token.digest,
            "presented_transport": presented.transport.value,
            "is_admitted": presented.is_admitted,
            "now": now,
            "new_digest": successor.digest,
            "new_salt": salt,
            "new_key_digest": presented.idempotency_digest,
            "new_ip": presented.ip,
            "stamp": rules.stamp(now),
            "idle_until": now + settings.session_idle_ttl,
            "access_until": now + settings.access_token_ttl,
        }
        if isinstance(on, Database):
            rows = on.run_alone(self._statement, parameters)
        else:
            rows = self._statement.run(on, parameters)
        if not rows:
            return None
        remember, amr, began, expires_at, *user = rows[0]
        info = SessionInfo(token.session_id, remember, amr, began, expires_at)
        logs.trace().refresh_outcome = rules.Outcome.ROTATE.name.lower()
        return successor, _profile(user), info


def _profile(columns: list[Any]) -> users.Profile:
    user_id, email, name, roles, verified, created, kept, external_id, username = columns
    return users.Profile(
        user_id,
        email,
        name,
        split_list(roles),
        True,
        verified,
        created,
        claims=users.claims_from_json(kept),
        external_id=external_id,
        username=username,
    )


def _build_statement(settings: Settings) -> sa.Update:
    least, greatest = (
        (sa.func.min, sa.func.max) if settings.uses_sqlite else (sa.func.least, sa.func.greatest)
    )
    row, now = table.c, sa.bindparam("now", type_=Moment)
    # Stamps from before the grace period are of no more use; dropping them keeps most rows at one stamp.
    earlier_stamps = sa.case(
        (
            row.rotated_at + _constant(settings.refresh_grace) > now,
            sa.func.substr(
                row.spent_times, _constant(1), _constant((rules.MAX_STAMPS - 1) * rules.STAMP_WIDTH)
            ),
        ),
        else_=sa.literal_column("''"),
    )
    statement = (
        table.update()
        .where(
            row.id == sa.bindparam("session_id"),
            row.token_digest == sa.bindparam("presented_digest"),
            row.transport == sa.bindparam("presented_transport"),
            is_live(now),
            row.paused_until <= now,
        )
        .values(
            generation=row.generation + _constant(1),
            token_digest=sa.bindparam("new_digest"),
            salt=sa.bindparam("new_salt"),
            idempotency_digest=sa.bindparam("new_key_digest"),
            ip=sa.bindparam("new_ip"),
            rotated_at=now,
            last_used_at=now,
            spent_times=sa.bindparam("stamp", type_=sa.Text).concat(earlier_stamps),
            expires_at=least(row.max_expires_at, sa.bindparam("idle_until", type_=Moment)),
            access_expires_at=greatest(row.access_expires_at, sa.bindparam("access_until", type_=Moment)),
        )
        .returning(row.remember, row.amr, row.created_at, row.expires_at, row.user_id)
    )
    if settings.device_binding != "off":
        is_admitted = sa.bindparam("is_admitted", type_=sa.Boolean)
        statement = statement.where(row.binding_key.is_(None) | is_admitted)
    if settings.rate_limits:
        statement = statement.where(row.budget_used_until <= now + _constant(BUDGET_SECONDS)).values(
            budget_used_until=greatest(row.budget_used_until, now) + _constant(1)
        )
    owner, profile = users.table.c.id == row.user_id, [users.table.c[name] for name in _PROFILE]
    if settings.uses_sqlite:
        # SQLite's RETURNING cannot see a joined table.
        lookups = [sa.select(column).where(owner).correlate(table).scalar_subquery() for column in profile]
        return statement.where(sa.exists().where(owner, users.table.c.is_active)).returning(*lookups)
    return statement.where(owner, users.table.c.is_active).returning(*profile)


def _constant(number: int) -> sa.ColumnElement[Any]:
    """A number that is written into the statement's text, so that it is not sent with each refresh."""
    return sa.literal_column(str(int(number)), sa.Integer)
