"""Record that a bound session's cookies turned up without their device, and tell the owner."""

from enum import StrEnum

from authapp.domain import audit, users
from authapp.domain.audit import Event, EventKind
from authapp.domain.sessions.model import Session
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction
from authapp.infra import clock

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
    """The caller holds the user's lock."""
    same = (_kind == EventKind.COOKIES_COPIED) & (_event.session_id == session.id)
    lately = (_event.user_id == session.user_id) & (_event.occurred_at > tx.now - _ONCE_IN)
    if audit.find(tx.connection, audit.IS_RARE, lately, same, _event.detail == incident.value, limit=1):
        return
    tx.record(EventKind.COOKIES_COPIED, session.user_id, session=session, detail=incident.value)
    if incident is not Incident.OBSERVED and (user := users.by_id(tx.connection, session.user_id)):
        tx.send_mail("cookies_copied", user, session_device=session.device_label, incident=incident.value)


def to_warn_of(services: Services, user_id: str) -> Event | None:
    """The latest, unless the password has been changed since, as the warning asks."""
    copied = (_kind == EventKind.COOKIES_COPIED) & (_event.detail != Incident.OBSERVED.value)
    answered = _kind.in_([EventKind.PASSWORD_CHANGED, EventKind.PASSWORD_RESET])
    lately = (_event.user_id == user_id) & (_event.occurred_at > clock.now() - _WARN_FOR)
    with services.database.read() as connection:
        latest = audit.find(connection, audit.IS_RARE, lately, copied | answered, limit=1)
    return latest[0] if latest and latest[0].kind == EventKind.COOKIES_COPIED else None
