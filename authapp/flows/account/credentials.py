"""What follows when an account gains or loses a way in or a second factor, whichever method it is."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.core import Method, Services, Transaction, begin, has_second_factor, second_steps


@contextmanager
def removing_way_in(
    services: Services, client: Client, identity: Identity
) -> Iterator[tuple[Transaction, User]]:
    """The transaction in which an owner removes a way in. It is rolled back if it leaves them none.

    The user is locked, so two removals at once cannot each count on the other's way in.
    """
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        yield tx, user
        if not any(method.lets_in(tx, user) for method in services.methods):
            raise Refusal("last_way_in")


def note_way_in_added(tx: Transaction, user: User, what: str, name: str | None = None) -> None:
    """Record and mail a new way in. `what` is such as "a passkey", and `name` tells it from others of its kind."""
    _note_way_in(tx, user, EventKind.WAY_IN_ADDED, what, name)


def note_way_in_removed(tx: Transaction, user: User, what: str, name: str | None = None) -> None:
    """Record and mail the removal of a way in, and end any waiting sign-in, which it may have begun."""
    tx.end(Cause.WAY_IN_REMOVED, user)
    _note_way_in(tx, user, EventKind.WAY_IN_REMOVED, what, name)


def _note_way_in(tx: Transaction, user: User, kind: EventKind, what: str, name: str | None) -> None:
    tx.record(kind, user.id, detail=f"{what} ({name})" if name else what)
    # Without the name, or a stranger who registered this email address could put words in the mail.
    change = "added" if kind is EventKind.WAY_IN_ADDED else "removed"
    tx.send_mail("way_in_changed", user, change=change, what=what)


def is_two_step_on(services: Services, user_id: str) -> bool:
    with services.database.read() as connection:
        return has_second_factor(services.methods, connection, user_id)


def note_second_factor_added(tx: Transaction, user: User, what: str) -> None:
    """Record and mail a new second factor. `what` is such as "an authenticator app"."""
    # A waiting sign-in that was offered another factor could otherwise replace this one.
    tx.end(Cause.SECOND_FACTOR_CHANGED, user)
    tx.record(EventKind.MFA_ENABLED, user.id, detail=what)
    tx.send_mail("second_factor_changed", user, change="on")


def remove_second_factor(services: Services, client: Client, identity: Identity, name: str) -> None:
    """Remove the owner's second factor of that method, which is not also a way in."""
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        _remove(tx, user, [method for method in services.methods if method.name == name])
        refuse_if_second_factor_required(tx, user)


def remove_all_second_factors(tx: Transaction, user: User) -> bool:
    """Turn two-step sign-in off. Returns whether it was on."""
    return _remove(tx, user, [method for method in tx.services.methods if method.is_second_factor])


def refuse_if_second_factor_required(tx: Transaction, user: User) -> None:
    """Refuse, and so roll back, a removal that has left the owner no second factor under REQUIRE_MFA."""
    if tx.services.settings.require_mfa and not _has_second_factor(tx, user):
        raise Refusal(message="This site requires a second factor. You can replace it, but not remove it.")


@contextmanager
def removing_second_factor(tx: Transaction, user: User) -> Iterator[None]:
    """Surround every removal of a second factor. Backups, such as recovery codes, go with the last one.

    The removal is refused if sign-in would then demand a second step that nothing can answer.
    """
    could_pass = _can_pass_second_step(tx, user)
    yield
    if not _has_second_factor(tx, user):
        for backup in (method for method in tx.services.methods if method.is_backup):
            backup.remove(tx, user)
    if could_pass and not _can_pass_second_step(tx, user):
        raise Refusal(
            "last_way_in",
            "Without it, signing in would ask for a second factor that no longer works here, such as a passkey "
            "for another domain. Remove that one first.",
        )


def _has_second_factor(tx: Transaction, user: User) -> bool:
    return has_second_factor(tx.services.methods, tx.connection, user.id)


def _can_pass_second_step(tx: Transaction, user: User) -> bool:
    steps = second_steps(tx.services.methods, tx.connection, user.id)
    return not steps or any(step.can_answer(tx, user) for step in steps)


def _remove(tx: Transaction, user: User, factors: Sequence[Method]) -> bool:
    had_one = has_second_factor(factors, tx.connection, user.id)
    with removing_second_factor(tx, user):
        for factor in factors:
            factor.remove(tx, user)
    if had_one:
        is_off = not _has_second_factor(tx, user)
        tx.end(Cause.SECOND_FACTOR_CHANGED, user)
        tx.record(EventKind.MFA_DISABLED, user.id, detail=None if is_off else "another_remains")
        tx.send_mail("second_factor_changed", user, change="off" if is_off else "fewer")
    return had_one
