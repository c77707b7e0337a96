"""What an operator does to other people's accounts. Each action is recorded with who did it.

The operator is an administrator, the command line, or the app by its Python API or the admin API.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import sqlalchemy as sa

from authapp.domain import audit, ids, sessions, usernames, users
from authapp.domain.announcements import Change
from authapp.domain.audit import APPLICATION, EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email, is_same_mailbox
from authapp.domain.endings import Cause
from authapp.domain.passwords import policy
from authapp.domain.sessions import EndReason
from authapp.domain.text import clean_external_id, clean_name, clean_roles
from authapp.domain.usernames.spelling import clean_username
from authapp.domain.users import User
from authapp.errors import Refusal, invalid
from authapp.flows.account import credentials, naming, own_account, squatting
from authapp.flows.core import Services, Transaction, begin, require_recent_sign_in
from authapp.flows.operator import lookup
from authapp.flows.sessions.grants import Grant
from authapp.flows.sessions.sign_out_everyone import carry_out, give_order, take_a_turn
from authapp.flows.sign_in.pipeline import SessionOptions, account_disabled, start_session
from authapp.infra.database.connections import lock

# The fields that `update_user` takes besides the password and the username, each with the function that checks it.
_CLEANERS: dict[str, Callable[[Any], object]] = {
    "email": clean_email,
    "name": clean_name,
    "roles": clean_roles,
    "is_active": bool,
    "email_verified": bool,
    "claims": users.clean_claims,
    "external_id": clean_external_id,
}
# A change to these is recorded as `user_updated`. The others have events of their own.
_PLAIN_FIELDS = ("name", "email_verified", "claims", "external_id", "username")


@dataclass(frozen=True, slots=True)
class Operator:
    """Who is acting. `actor` is an administrator's user id, `audit.COMMAND_LINE` or `audit.APPLICATION`."""

    actor: str
    client: Client = field(default_factory=Client)
    # When an administrator last authenticated, and their session. The command line and the app have neither.
    auth_time: float = 0
    session_id: str | None = None


@contextmanager
def operating(services: Services, operator: Operator, *, is_sensitive: bool = False) -> Iterator[Transaction]:
    """The transaction of an operator's action that is about no existing user."""
    with begin(services, operator.client, actor=operator.actor) as tx:
        check_operator(tx, operator, is_sensitive=is_sensitive)
        yield tx


@contextmanager
def working_on(
    services: Services, operator: Operator, user_id: str, *, is_sensitive: bool = False
) -> Iterator[tuple[Transaction, User]]:
    """The transaction of an operator's action on one user, who is locked."""
    with begin(services, operator.client, actor=operator.actor) as tx:
        if not (user := users.by_id(tx.connection, user_id, lock=True)):
            raise Refusal("not_found", "No user has that id.")
        check_operator(tx, operator, is_sensitive=is_sensitive)
        yield tx, user


def check_operator(tx: Transaction, operator: Operator, *, is_sensitive: bool = False) -> None:
    """Refuse an administrator who was demoted or signed out while their request was on its way.

    A sensitive action also needs a recent sign-in.
    """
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


def user_named(services: Services, typed: str) -> User:
    """The user whose email address or username an operator has typed."""
    is_username = lookup.is_username(services, typed)
    with services.database.read() as connection:
        if user := (usernames.find_user if is_username else users.by_email)(connection, typed):
            return user
    what = "that username" if is_username else f"the email address {clean_email(typed)}"
    raise Refusal("not_found", f"No user has {what}.")


def email_taken(email: str) -> Refusal:
    return invalid("email", f"A user with the email address {email} already exists.", "email_taken")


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
    username: str | None = None,
) -> User:
    """Create an account. A user with no password chooses one through "Forgot your password?"."""
    typed, email, name, roles = email, clean_email(email), clean_name(name), clean_roles(roles)
    claims, external_id = users.clean_claims(claims), clean_external_id(external_id)
    username = clean_username(username)
    password_hash = None if password is None else _hash(services, password, email, username)
    is_verified = email_verified and is_same_mailbox(typed, email)
    with operating(services, operator, is_sensitive=True) as tx:
        user = User(ids.new_id(), email, name, roles, True, is_verified, tx.now, password_hash)
        user = replace(user, claims=claims, external_id=external_id, username=username)
        if users.by_email(tx.connection, typed) or not users.add(tx.connection, user):
            raise email_taken(email) if users.by_email(tx.connection, typed) else _external_id_taken()
        if username:
            naming.give(tx, user.id, username)
        tx.record(EventKind.USER_CREATED, user.id, detail=",".join(roles) or None)
        tx.announce(Change.USER_REGISTERED, user)
        return user


def update_user(services: Services, operator: Operator, user_id: str, fields: Mapping[str, Any]) -> User:
    """Change several of a user's fields, and perhaps their `password`: all of them, or none."""
    wanted: dict[str, Any] = {
        name: _CLEANERS[name](fields[name]) for name in fields if name not in ("password", "username")
    }
    if (
        wanted.get("email_verified")
        and "email" in wanted
        and not is_same_mailbox(fields["email"], wanted["email"])
    ):
        # The caller vouches for another mailbox than the one that is stored.
        del wanted["email_verified"]
    password_hash = None
    if "password" in fields:
        owner = lookup.user_with_id(services, user_id)
        username = naming.chosen_by(owner, fields.get("username", owner.username))
        password_hash = _hash(services, fields["password"], owner.email, username)
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        if wanted.get("email", user.email) != user.email:
            # Nobody has shown that the new email address is theirs, unless the caller says so.
            wanted.setdefault("email_verified", False)
        if "username" in fields:
            wanted["username"] = naming.chosen_by(user, fields["username"])
        user = _change(tx, user, **wanted)
        if password_hash:
            users.set_password(tx.connection, user, password_hash)
            tx.record(EventKind.PASSWORD_CHANGED, user.id)
            tx.send_mail("password_changed", user)
            tx.end(Cause.PASSWORD_SET_BY_OPERATOR, user)
        return user


def disable_user(services: Services, operator: Operator, user_id: str) -> None:
    with working_on(services, operator, user_id) as (tx, user):
        _change(tx, user, is_active=False)


def enable_user(services: Services, operator: Operator, user_id: str) -> None:
    with working_on(services, operator, user_id) as (tx, user):
        _change(tx, user, is_active=True)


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
    """Replace the user's roles. Given the roles that the operator was `shown`, keep others' changes since then."""
    wanted = clean_roles(roles)
    if shown is not None:
        now, before = set(wanted), set(clean_roles(shown))
        return change_roles(services, operator, user_id, add=now - before, remove=before - now)
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        return _change(tx, user, roles=wanted).roles


def change_roles(
    services: Services, operator: Operator, user_id: str, *, add: Set[str], remove: Set[str]
) -> tuple[str, ...]:
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        return _change(tx, user, roles=clean_roles({*user.roles, *add} - set(remove))).roles


def reset_second_factor(services: Services, operator: Operator, user_id: str) -> bool:
    """Remove the user's second factors. Returns whether they had any."""
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        return credentials.remove_all_second_factors(tx, user)


def vouch_for(services: Services, client: Client, id_or_email: str, options: SessionOptions) -> Grant:
    """Start a session on the app's word, with no password and no second step. Its `amr` is "app"."""
    options = options.cleaned()
    user_id = lookup.user_by_id_or_email(services, id_or_email).id
    with working_on(services, Operator(APPLICATION, client), user_id) as (tx, user):
        # The app may have verified this email address, which says nothing of one that only looks like it.
        if id_or_email != user.id and not is_same_mailbox(id_or_email, user.email):
            raise lookup.no_such_user()
        if not user.is_active:
            raise account_disabled()
        # Outside a request, as in a script, there is no device to warn of.
        return start_session(tx, user, options, ["app"], alert=client != Client())


def sign_out_session(services: Services, operator: Operator, session_id: str) -> int:
    with services.database.read() as connection:
        session = sessions.by_id(connection, session_id)
    if not session:
        raise Refusal("not_found", "No session has that id.")
    with working_on(services, operator, session.user_id) as (tx, _):
        return tx.end_sessions(sessions.with_id(session.id), EndReason.REVOKED_BY_ADMIN)


def sign_out_session_of(services: Services, operator: Operator, user_id: str, session_id: str) -> bool:
    """End a session only if it is this user's. Returns whether there was such a live one."""
    with working_on(services, operator, user_id) as (tx, user):
        ending = sessions.of_user(user.id) & sessions.with_id(session_id)
        return bool(tx.end_sessions(ending, EndReason.REVOKED_BY_ADMIN))


def sign_out_user(services: Services, operator: Operator, user_id: str, *, keep: str | None = None) -> int:
    """End all the user's sessions but the one with the id `keep`. Returns how many that was."""
    with working_on(services, operator, user_id) as (tx, user):
        tx.record(EventKind.USER_SIGNED_OUT, user.id)
        return tx.end(Cause.SIGNED_OUT_BY_OPERATOR, user, keep_session=keep)


def sign_out_everyone(services: Services, operator: Operator) -> Iterator[int]:
    """End every session, and yield how many each batch ended. Background jobs finish what a caller leaves."""
    with operating(services, operator, is_sensitive=True) as tx:
        order = give_order(tx, operator.actor, None)
    yield from carry_out(services, order)


def start_signing_out_everyone(services: Services, operator: Operator, *, spare: str | None) -> None:
    """Begin to end every session but the one with the id `spare`, for a caller that cannot wait long."""
    with operating(services, operator, is_sensitive=True) as tx:
        order = give_order(tx, operator.actor, spare)
    take_a_turn(services, order)


def _change(tx: Transaction, before: User, **wanted: Any) -> User:
    """Store clean values for a user's fields, with the events and mail that they cause."""
    is_active = wanted.get("is_active", before.is_active)
    if not (is_active and users.ADMIN_ROLE in wanted.get("roles", before.roles)):
        own_account.refuse_if_last_admin(tx, before)
    if is_active != before.is_active:
        # First, so that the log has it before the sessions that it ends.
        tx.record(EventKind.USER_ENABLED if is_active else EventKind.USER_DISABLED, before.id)
    elif not is_active:
        # A repeat tells Redis again, in case the first request died before it could.
        tx.end(Cause.DISABLED, before)
    user = _store(tx, before, wanted)
    if user.email != before.email:
        tx.record(EventKind.EMAIL_CHANGED, user.id, detail=user.email)
        tx.send_mail("email_changed", before, new_email=user.email)
    if user.roles != before.roles:
        tx.record(EventKind.ROLES_CHANGED, user.id, detail=",".join(user.roles))
    changed = {name for name in _PLAIN_FIELDS if getattr(user, name) != getattr(before, name)}
    # An operator's word proves an email address that a link had only verified.
    if wanted.get("email_verified") and squatting.forget_unproven(tx.connection, user):
        changed.add("email_verified")
    if changed:
        tx.record(EventKind.USER_UPDATED, user.id, detail=",".join(sorted(changed, key=_PLAIN_FIELDS.index)))
    return user


def _store(tx: Transaction, user: User, wanted: Mapping[str, Any]) -> User:
    """Update the user, or refuse an email address, username or external id that is another's."""
    email = wanted.get("email", user.email)
    if "email" in wanted and (holder := users.by_email(tx.connection, email)) and holder.id != user.id:
        raise email_taken(email)
    if wanted.get("username", user.username) != user.username:
        naming.give(tx, user.id, wanted["username"])
    try:
        return tx.update_user(user, **wanted)
    except sa.exc.IntegrityError as error:
        is_external_id = "external_id" in str(error.orig).partition("\n")[0]
        raise _external_id_taken() if is_external_id else email_taken(email) from None


def _external_id_taken() -> Refusal:
    return invalid("external_id", "Another user already has this external id.", "external_id_taken")


def _hash(services: Services, password: str, email: str, username: str | None) -> str:
    policy.refuse_if_weak(
        password, "password", email=email, app_name=services.settings.app_name, username=username
    )
    return services.passwords.hash(password)
