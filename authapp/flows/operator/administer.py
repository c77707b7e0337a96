"""What an operator does to other people's accounts. Each action is recorded with who did it.

An operator changes several of a user's fields at once: all of them, or none.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from authapp.domain import audit, ids, users
from authapp.domain.announcements import Change
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email, is_same_mailbox
from authapp.domain.endings import Cause
from authapp.domain.passwords import policy
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import EndReason
from authapp.domain.text import clean_external_id, clean_name, clean_roles
from authapp.domain.users import User, clean_claims
from authapp.errors import Refusal, invalid
from authapp.flows.account import credentials, own_account, squatting
from authapp.flows.core import Services, Transaction, begin, require_recent_sign_in
from authapp.flows.operator import lookup
from authapp.flows.sessions import sign_out_everyone as sign_out_in_batches
from authapp.flows.sessions.sign_out_everyone import Order
from authapp.infra.database.connections import lock


@dataclass(frozen=True, slots=True)
class Operator:
    """`actor` is an administrator's user id, `audit.COMMAND_LINE` or `audit.APPLICATION`."""

    actor: str
    client: Client = field(default_factory=Client)
    # When an administrator last proved who they are, and their session. The command line and the app have neither.
    auth_time: float = 0
    session_id: str | None = None


def user_named(services: Services, email: str) -> User:
    with services.database.read() as connection:
        if user := users.by_email(connection, email):
            return user
    raise Refusal("not_found", f"No user has the email address {clean_email(email)}.")


def email_taken(email: str) -> Refusal:
    return invalid("email", f"A user with the email address {email} already exists.", "email_taken")


def external_id_taken() -> Refusal:
    return invalid("external_id", "Another user already has this external id.", "external_id_taken")


def create_user(
    services: Services,
    operator: Operator,
    email: str,
    password: str | None,
    *,
    name: str | None = None,
    roles: Iterable[str] = (),
    email_verified: bool = True,
    claims: Mapping[str, Any] | None = None,
    external_id: str | None = None,
) -> User:
    """A user with no password chooses one through "Forgot your password?"."""
    typed, email, name, role_names = email, clean_email(email), clean_name(name), clean_roles(roles)
    claims, external_id = clean_claims(claims), clean_external_id(external_id)
    if password is not None:
        policy.refuse_if_weak(password, "password", email=email, app_name=services.settings.app_name)
    password_hash = None if password is None else services.passwords.hash(password)
    with begin(services, operator.client, actor=operator.actor) as tx:
        check_operator(tx, operator, is_sensitive=True)
        user = User(
            ids.new_id(),
            email,
            name,
            role_names,
            True,
            email_verified and is_same_mailbox(typed, email),
            tx.now,
            password_hash,
            claims=claims,
            external_id=external_id,
        )
        if users.by_email(tx.connection, typed) or not users.add(tx.connection, user):
            raise email_taken(email) if users.by_email(tx.connection, typed) else external_id_taken()
        tx.record(EventKind.USER_CREATED, user.id, detail=",".join(role_names) or None)
        tx.announce(Change.USER_REGISTERED, user)
        return user


def disable_user(services: Services, operator: Operator, user_id: str) -> None:
    with working_on(services, operator, user_id) as (tx, user):
        own_account.refuse_if_last_admin(tx, user)
        if user.is_active:
            tx.record(EventKind.USER_DISABLED, user.id)
            tx.update_user(user, is_active=False)
        else:
            # A repeat tells Redis again, in case the first request died before it could.
            tx.end(Cause.DISABLED, user)


def enable_user(services: Services, operator: Operator, user_id: str) -> None:
    with working_on(services, operator, user_id) as (tx, user):
        if not user.is_active:
            tx.update_user(user, is_active=True)
            tx.record(EventKind.USER_ENABLED, user.id)


def delete_user(services: Services, operator: Operator, user_id: str) -> None:
    with working_on(services, operator, user_id) as (tx, user):
        own_account.erase(tx, user)


def set_roles(
    services: Services,
    operator: Operator,
    user_id: str,
    roles: Iterable[str],
    *,
    shown: Iterable[str] | None = None,
) -> tuple[str, ...]:
    """`shown` is what the operator was editing. With it, what someone else has changed since then stays."""
    wanted = set(clean_roles(roles))
    if shown is not None:
        before = set(clean_roles(shown))
        return change_roles(services, operator, user_id, add=wanted - before, remove=before - wanted)
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        return _store_roles(tx, user, wanted)


def change_roles(
    services: Services, operator: Operator, user_id: str, *, add: Set[str], remove: Set[str]
) -> tuple[str, ...]:
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        return _store_roles(tx, user, {*user.roles, *add} - set(remove))


def _store_roles(tx: Transaction, user: User, roles: Iterable[str]) -> tuple[str, ...]:
    cleaned = clean_roles(roles)
    if users.ADMIN_ROLE not in cleaned:
        own_account.refuse_if_last_admin(tx, user)
    if cleaned != user.roles:
        tx.update_user(user, roles=cleaned)
        tx.record(EventKind.ROLES_CHANGED, user.id, detail=",".join(cleaned))
    return cleaned


def reset_second_factor(services: Services, operator: Operator, user_id: str) -> bool:
    """False if the user had none."""
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        return credentials.remove_all_second_factors(tx, user)


def sign_out_session(services: Services, operator: Operator, session_id: str) -> int:
    with services.database.read() as connection:
        session = sessions.by_id(connection, session_id)
    if not session:
        raise Refusal("not_found", "No session has that id.")
    with working_on(services, operator, session.user_id) as (tx, _):
        return tx.end_sessions(sessions.with_id(session.id), EndReason.REVOKED_BY_ADMIN)


def sign_out_user(services: Services, operator: Operator, user_id: str) -> int:
    with working_on(services, operator, user_id) as (tx, user):
        tx.record(EventKind.USER_SIGNED_OUT, user.id)
        return tx.end(Cause.SIGNED_OUT_BY_OPERATOR, user)


def sign_out_everyone(services: Services, operator: Operator) -> Iterator[int]:
    """Yields how many each batch ended. If the caller stops early, the background jobs finish the work."""
    yield from sign_out_in_batches.carry_out(services, _order_sign_out(services, operator, None))


def start_signing_out_everyone(services: Services, operator: Operator, *, spare: str | None) -> None:
    """For a caller that cannot wait long. `spare` is the id of a session that stays signed in."""
    sign_out_in_batches.take_a_turn(services, _order_sign_out(services, operator, spare))


def _order_sign_out(services: Services, operator: Operator, spare: str | None) -> Order:
    with begin(services, operator.client, actor=operator.actor) as tx:
        check_operator(tx, operator, is_sensitive=True)
        return sign_out_in_batches.give_order(tx, operator.actor, spare)


@contextmanager
def working_on(
    services: Services, operator: Operator, user_id: str, *, is_sensitive: bool = False
) -> Iterator[tuple[Transaction, User]]:
    with begin(services, operator.client, actor=operator.actor) as tx:
        if not (user := users.by_id(tx.connection, user_id, lock=True)):
            raise Refusal("not_found", "No user has that id.")
        check_operator(tx, operator, is_sensitive=is_sensitive)
        yield tx, user


def check_operator(tx: Transaction, operator: Operator, *, is_sensitive: bool = False) -> None:
    """Check an administrator again, so that a request already on its way outruns no demotion and no sign-out."""
    if ids.is_id(operator.actor):
        lock(tx.connection, "administrators")
        admin = users.by_id(tx.connection, operator.actor)
        if not (admin and admin.is_admin):
            raise Refusal("forbidden", "You are no longer an administrator.")
        if operator.session_id and sessions.is_revoked(tx.connection, operator.session_id):
            raise Refusal("session_revoked")
        if is_sensitive:
            require_recent_sign_in(operator.auth_time, tx.services.settings.reauth_window, tx.now)
        audit.remember_actor(tx.connection, admin, tx.now)


_CLEANERS: dict[str, Callable[[Any], object]] = {
    "email": clean_email,
    "name": clean_name,
    "roles": clean_roles,
    "is_active": bool,
    "email_verified": bool,
    "claims": users.clean_claims,
    "external_id": clean_external_id,
}
# The others have events of their own.
_PLAIN_FIELDS = ("name", "email_verified", "claims", "external_id")


def update_user(services: Services, operator: Operator, user_id: str, fields: Mapping[str, Any]) -> User:
    """`fields` may also have `password`."""
    wanted = {name: _CLEANERS[name](value) for name, value in fields.items() if name != "password"}
    if (
        wanted.get("email_verified")
        and "email" in fields
        and not is_same_mailbox(fields["email"], clean_email(fields["email"]))
    ):
        # The caller vouches for another mailbox than the one that is stored.
        del wanted["email_verified"]
    password_hash = _hash(services, user_id, fields["password"]) if "password" in fields else None
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, before):
        if wanted.get("email", before.email) != before.email:
            # Nobody has shown that the new email address is theirs, unless the caller says so.
            wanted.setdefault("email_verified", False)
        user = _store(tx, before, wanted)
        is_proven_now = bool(wanted.get("email_verified")) and squatting.forget_unproven(tx.connection, user)
        _follow_up(tx, before, user, is_proven_now)
        if password_hash:
            _set_password(tx, user, password_hash)
        return user


def _hash(services: Services, user_id: str, password: str) -> str:
    email = lookup.user_with_id(services, user_id).email
    policy.refuse_if_weak(password, "password", email=email, app_name=services.settings.app_name)
    return services.passwords.hash(password)


def _store(tx: Transaction, user: User, wanted: dict[str, Any]) -> User:
    if not (wanted.get("is_active", True) and users.ADMIN_ROLE in wanted.get("roles", user.roles)):
        own_account.refuse_if_last_admin(tx, user)
    email = wanted.get("email", user.email)
    if (holder := users.by_email(tx.connection, email)) and holder.id != user.id:
        raise email_taken(email)
    try:
        return tx.update_user(user, **wanted)
    except sa.exc.IntegrityError as error:
        taken: Refusal = email_taken(email)
        if "external_id" in str(error.orig).partition("\n")[0]:
            taken = external_id_taken()
        raise taken from None


def _follow_up(tx: Transaction, before: User, user: User, is_proven_now: bool) -> None:
    if user.email != before.email:
        tx.record(EventKind.EMAIL_CHANGED, user.id, detail=user.email)
        tx.send_mail("email_changed", before, new_email=user.email)
    if user.roles != before.roles:
        tx.record(EventKind.ROLES_CHANGED, user.id, detail=",".join(user.roles))
    if user.is_active != before.is_active:
        tx.record(EventKind.USER_ENABLED if user.is_active else EventKind.USER_DISABLED, user.id)
    elif not user.is_active:
        # A repeat tells Redis again, in case the first request died before it could.
        tx.end(Cause.DISABLED, user)
    changed = [
        name
        for name in _PLAIN_FIELDS
        if getattr(user, name) != getattr(before, name) or (name == "email_verified" and is_proven_now)
    ]
    if changed:
        tx.record(EventKind.USER_UPDATED, user.id, detail=",".join(changed))


def _set_password(tx: Transaction, user: User, password_hash: str) -> None:
    users.set_password(tx.connection, user, password_hash)
    tx.record(EventKind.PASSWORD_CHANGED, user.id)
    tx.send_mail("password_changed", user)
    tx.end(Cause.PASSWORD_SET_BY_OPERATOR, user)
