"""Record and report that a bound session's cookies turned up without their device, and count bound sessions."""

from dataclasses import dataclass
from enum import StrEnum

import sqlalchemy as sa

from authapp.domain import audit, sessions, users
from authapp.domain.audit import Event, EventKind
from authapp.domain.sessions import Session
from authapp.errors import Refusal
from authapp.flows.core import Services, Transaction
from authapp.flows.operator import overview
from authapp.infra import clock
from authapp.infra.database.connections import OUTAGES

# So that a thief who keeps trying fills neither the log nor a mailbox.
_ONCE_IN = 86400
_WARN_FOR = 7 * 86400
_event = audit.table.c
# The concatenation keeps SQLite off the index of kinds, which spans every account.
_kind = _event.kind.concat("")


class Incident(StrEnum):
    REFUSED = "refused"
    # The copy was used while its proof lasted, and the device has since proved itself.
    TAKEN_BACK = "taken_back"
    # It was let through, under DEVICE_BINDING=observe.
    OBSERVED = "observed"


def record(tx: Transaction, session: Session, incident: Incident) -> None:
    """Record an incident, and mail the owner unless it was only observed. The caller holds the user's lock."""
    same = (_kind == EventKind.COOKIES_COPIED) & (_event.session_id == session.id)
    lately = (_event.user_id == session.user_id) & (_event.occurred_at > tx.now - _ONCE_IN)
    if audit.find(tx.connection, audit.IS_RARE, lately, same, _event.detail == incident.value, limit=1):
        return
    tx.record(EventKind.COOKIES_COPIED, session.user_id, session=session, detail=incident.value)
    if incident is not Incident.OBSERVED and (user := users.by_id(tx.connection, session.user_id)):
        tx.send_mail("cookies_copied", user, session_device=session.device_label, incident=incident.value)


def to_warn_of(services: Services, user_id: str) -> Event | None:
    """The latest incident for the devices page, unless the password has been changed since, as the warning asks."""
    copied = (_kind == EventKind.COOKIES_COPIED) & (_event.detail != Incident.OBSERVED.value)
    answered = _kind.in_([EventKind.PASSWORD_CHANGED, EventKind.PASSWORD_RESET])
    lately = (_event.user_id == user_id) & (_event.occurred_at > clock.now() - _WARN_FOR)
    with services.database.read() as connection:
        latest = audit.find(connection, audit.IS_RARE, lately, copied | answered, limit=1)
    return latest[0] if latest and latest[0].kind == EventKind.COOKIES_COPIED else None


@dataclass(frozen=True, slots=True)
class Figures:
    """What the administration pages show of device binding."""

    is_enforced: bool
    bound_share: float
    refused: int
    observed: int


def _bound_share(services: Services) -> float:
    """The share of live sessions that are bound, from 0 to 1. It comes from a sample where there are many."""
    is_live, is_bound = sessions.is_live(clock.now()), sessions.table.c.bound_at.is_not(None)
    with services.database.read() as connection:
        live = overview.estimate(connection, sessions.table, is_live).value
        bound = overview.estimate(connection, sessions.table, is_live, is_bound).value
    return min(1, bound / live) if live else 0


def share_for_metrics(services: Services) -> float | None:
    """The share that is bound. None while binding is off, and in an outage, when the other metrics are needed most."""
    try:
        return _bound_share(services) if services.binding.is_on else None
    except (Refusal, sa.exc.SQLAlchemyError, *OUTAGES):
        return None


def figures(services: Services, days: int) -> Figures | None:
    """The figures for the last `days`, or None while binding is off."""
    if not services.binding.is_on:
        return None
    since = clock.now() - days * overview.DAY_SECONDS
    copies = (_event.kind == EventKind.COOKIES_COPIED.value) & (_event.occurred_at > since)
    was_let_in = _event.detail == Incident.OBSERVED.value
    with services.database.read() as connection:
        refused = overview.count(connection, audit.table, copies, ~was_let_in)
        observed = overview.count(connection, audit.table, copies, was_let_in)
    return Figures(services.binding.is_enforced, _bound_share(services), refused, observed)
