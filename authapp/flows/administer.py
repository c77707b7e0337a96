"""What an operator does to other people's accounts. Each action is recorded with who did it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import sqlalchemy as sa

from authapp.domain import ids, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.passwords import policy
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import EndReason
from authapp.domain.text import clean_email, clean_name, clean_roles
from authapp.domain.tokens import one_time
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows import delete_account, second_factor
from authapp.flows.services import Services
from authapp.flows.work import Work, begin

_BATCH = 1000


@dataclass(frozen=True, slots=True)
class Operator:
    """`actor` is an administrator's user id, `audit.COMMAND_LINE` or `audit.APPLICATION`."""

    actor: str
    client: Client = field(default_factory=Client)


def user_named(services: Services, email: str) -> User:
    email = clean_email(email)
    with services.database.read() as connection:
        if user := users.by_email(connection, email):
            return user
    raise Refusal("not_found", f"No user has the address {email}.")


def create_user(
    services: Services,
    operator: Operator,
    email: str,
    password: str | None,
    *,
    name: str | None = None,
    roles: Iterable[str] = (),
    email_verified: bool = True,
) -> User:
    """A user with no password chooses one through "Forgot your password?"."""
    email, name, role_names = clean_email(email), clean_name(name), clean_roles(roles)
    if password is not None:
        policy.refuse_if_weak(password, "password", email=email, app_name=services.settings.app_name)
    password_hash = None if password is None else services.passwords.hash(password)
    with begin(services, operator.client, actor=operator.actor) as work:
        user = User(ids.new_id(), email, name, role_names, True, email_verified, work.now, password_hash)
        if not users.add(work.connection, user):
            raise Refusal("email_taken", f"A user with the address {email} already exists.")
        work.record(EventKind.USER_CREATED, user.id, detail=",".join(role_names) or None)
        return user


def disable_user(services: Services, operator: Operator, user_id: str) -> None:
    with _working_on(services, operator, user_id) as (work, user):
        delete_account.refuse_if_last_admin(work, user)
        if user.is_active:
            users.update(work.connection, user.id, is_active=False)
            work.record(EventKind.USER_DISABLED, user.id)
        one_time.discard(work.connection, user.id, *one_time.Purpose)
        work.end_sessions(sessions.of_user(user.id), EndReason.USER_DISABLED)


def enable_user(services: Services, operator: Operator, user_id: str) -> None:
    with _working_on(services, operator, user_id) as (work, user):
        if not user.is_active:
            users.update(work.connection, user.id, is_active=True)
            work.record(EventKind.USER_ENABLED, user.id)


def delete_user(services: Services, operator: Operator, user_id: str) -> None:
    with _working_on(services, operator, user_id) as (work, user):
        delete_account.erase(work, user)


def set_roles(services: Services, operator: Operator, user_id: str, roles: Iterable[str]) -> tuple[str, ...]:
    cleaned = clean_roles(roles)
    with _working_on(services, operator, user_id) as (work, user):
        if users.ADMIN_ROLE not in cleaned:
            delete_account.refuse_if_last_admin(work, user)
        if cleaned != user.roles:
            users.update(work.connection, user.id, roles=",".join(cleaned))
            work.record(EventKind.ROLES_CHANGED, user.id, detail=",".join(cleaned))
        return cleaned


def reset_second_factor(services: Services, operator: Operator, user_id: str) -> bool:
    """False if the user had none."""
    with _working_on(services, operator, user_id) as (work, user):
        return second_factor.turn_off(work, user)


def sign_out_session(services: Services, operator: Operator, session_id: str) -> int:
    with services.database.read() as connection:
        session = sessions.by_id(connection, session_id)
    if not session:
        raise Refusal("not_found", "No session has that id.")
    with _working_on(services, operator, session.user_id) as (work, _):
        return work.end_sessions(sessions.with_id(session.id), EndReason.REVOKED_BY_ADMIN)


def sign_out_user(services: Services, operator: Operator, user_id: str) -> int:
    with _working_on(services, operator, user_id) as (work, user):
        work.record(EventKind.USER_SIGNED_OUT, user.id)
        return work.end_sessions(sessions.of_user(user.id), EndReason.REVOKED_BY_ADMIN)


def sign_out_everyone(services: Services, operator: Operator) -> Iterator[int]:
    """Yields how many each batch ended. Batches are short transactions, so other work goes on between them."""
    with begin(services, operator.client, actor=operator.actor) as work:
        work.record(EventKind.EVERYONE_SIGNED_OUT, None)
    id_, after = sessions.table.c.id, ""
    while True:
        with begin(services, operator.client, actor=operator.actor) as work:
            batch = work.connection.scalars(
                sa.select(id_).where(id_ > after).order_by(id_).limit(_BATCH)
            ).all()
            if not batch:
                return
            in_batch = (id_ > after) & (id_ <= batch[-1])
            users.lock_all(work.connection, sa.select(sessions.table.c.user_id).where(in_batch))
            ended = work.end_sessions(in_batch, EndReason.REVOKED_BY_ADMIN)
        yield ended
        after = batch[-1]
        services.database.let_others_write()


@contextmanager
def _working_on(services: Services, operator: Operator, user_id: str) -> Iterator[tuple[Work, User]]:
    with begin(services, operator.client, actor=operator.actor) as work:
        if not (user := users.by_id(work.connection, user_id, lock=True)):
            raise Refusal("not_found", "No user has that id.")
        yield work, user
