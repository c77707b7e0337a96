"""Find a stolen token that the account's owner should still be warned of."""

from authapp.domain import audit
from authapp.domain.audit import Event, EventKind
from authapp.flows.services import Services
from authapp.infra import clock

_WARN_FOR = 7 * 86400
# The warning asks for a new password, so that ends it.
_ANSWERS = (EventKind.PASSWORD_CHANGED, EventKind.PASSWORD_RESET)


def recent_theft(services: Services, user_id: str) -> Event | None:
    event = audit.table.c
    with services.database.read() as connection:
        latest = audit.find(
            connection,
            event.user_id == user_id,
            audit.IS_RARE,
            event.occurred_at > clock.now() - _WARN_FOR,
            # The concatenation keeps SQLite off the index of kinds, which spans every account.
            event.kind.concat("").in_([EventKind.TOKEN_REUSED, *_ANSWERS]),
            limit=1,
        )
    return latest[0] if latest and latest[0].kind == EventKind.TOKEN_REUSED else None
