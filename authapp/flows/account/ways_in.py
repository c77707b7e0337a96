"""What follows when an account gains or loses a way to sign in, whichever method it is."""

from collections.abc import Iterator
from contextlib import contextmanager

from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction, begin


@contextmanager
def owner_removing(
    services: Services, client: Client, identity: Identity
) -> Iterator[tuple[Transaction, User]]:
    """Every removal by an owner happens in here, and is rolled back if it leaves them no way in.

    The user is locked, so two removals at once cannot each count on the other's way in.
    """
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        yield tx, user
        if not any(method.lets_in(tx, user) for method in services.methods):
            raise Refusal("last_way_in")


def note_added(tx: Transaction, user: User, what: str, name: str | None = None) -> None:
    """`what` is such as "a passkey". `name` tells it from others of its kind."""
    _note(tx, user, EventKind.WAY_IN_ADDED, what, name)


def note_removed(tx: Transaction, user: User, what: str, name: str | None = None) -> None:
    # A sign-in that it began must not be finished.
    tx.end(Cause.WAY_IN_REMOVED, user)
    _note(tx, user, EventKind.WAY_IN_REMOVED, what, name)


def _note(tx: Transaction, user: User, kind: EventKind, what: str, name: str | None) -> None:
    tx.record(kind, user.id, detail=f"{what} ({name})" if name else what)
    # Without the name, or a stranger who registered this email address could put words in the mail.
    change = "added" if kind is EventKind.WAY_IN_ADDED else "removed"
    tx.send_mail("way_in_changed", user, change=change, what=what)
