"""An operator changes several of a user's fields at once: all of them, or none."""

from collections.abc import Callable, Mapping
from typing import Any

import sqlalchemy as sa

from authapp.domain import claims, unproven_emails, users
from authapp.domain.audit import EventKind
from authapp.domain.email_addresses import clean_email, is_same_mailbox
from authapp.domain.endings import Cause
from authapp.domain.passwords import policy
from authapp.domain.text import clean_external_id, clean_name, clean_roles
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.account import delete_account
from authapp.flows.operator import administer, overview
from authapp.flows.operator.administer import Operator
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction

_CLEANERS: dict[str, Callable[[Any], object]] = {
    "email": clean_email,
    "name": clean_name,
    "roles": clean_roles,
    "is_active": bool,
    "email_verified": bool,
    "claims": claims.clean_claims,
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
    with administer.working_on(services, operator, user_id, is_sensitive=True) as (tx, before):
        if wanted.get("email", before.email) != before.email:
            # Nobody has shown that the new email address is theirs, unless the caller says so.
            wanted.setdefault("email_verified", False)
        user = _store(tx, before, wanted)
        is_proven_now = bool(wanted.get("email_verified")) and unproven_emails.remove(tx.connection, user)
        _follow_up(tx, before, user, is_proven_now)
        if password_hash:
            _set_password(tx, user, password_hash)
        return user


def _hash(services: Services, user_id: str, password: str) -> str:
    email = overview.user_with_id(services, user_id).email
    policy.refuse_if_weak(password, "password", email=email, app_name=services.settings.app_name)
    return services.passwords.hash(password)


def _store(tx: Transaction, user: User, wanted: dict[str, Any]) -> User:
    if not (wanted.get("is_active", True) and users.ADMIN_ROLE in wanted.get("roles", user.roles)):
        delete_account.refuse_if_last_admin(tx, user)
    email = wanted.get("email", user.email)
    if (holder := users.by_email(tx.connection, email)) and holder.id != user.id:
        raise administer.email_taken(email)
    try:
        return tx.update_user(user, **wanted)
    except sa.exc.IntegrityError as error:
        taken: Refusal = administer.email_taken(email)
        if "external_id" in str(error.orig).partition("\n")[0]:
            taken = administer.external_id_taken()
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
