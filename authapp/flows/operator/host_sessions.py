"""What the application that hosts authapp does with sessions. A user is named by id or by email address."""

import sqlalchemy as sa

from authapp.domain import users
from authapp.domain.audit import APPLICATION, EventKind
from authapp.domain.devices import Client
from authapp.domain.email_addresses import is_same_mailbox, is_spelling_of
from authapp.domain.endings import Cause
from authapp.domain.sessions import model as sessions
from authapp.domain.sessions.model import EndReason, Session
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.account import own_account
from authapp.flows.core import Services, begin
from authapp.flows.sessions.grants import Grant
from authapp.flows.sign_in.pipeline import SessionOptions, start_session

# The `amr` of a session for which no password or code was seen here.
_VOUCHED_FOR = "app"


def vouch_for(services: Services, client: Client, user_name: str, options: SessionOptions) -> Grant:
    options = options.cleaned()
    with begin(services, client, actor=APPLICATION) as tx:
        user = _named(tx.connection, user_name, lock=True)
        # The host may have had this email address proved, which says nothing of one that only looks like it.
        if user_name != user.id and not is_same_mailbox(user_name, user.email):
            raise _no_such_user()
        if not user.is_active:
            raise Refusal("forbidden", "This account is disabled.")
        # A script is no device to warn anyone of.
        return start_session(tx, user, options, [_VOUCHED_FOR], alert=client != Client())


def live_sessions(services: Services, user_name: str) -> list[Session]:
    return own_account.live_sessions(services, user_named(services, user_name).id)


def end_session(services: Services, client: Client, user_name: str, session_id: str) -> bool:
    with begin(services, client, actor=APPLICATION) as tx:
        user = _named(tx.connection, user_name, lock=True)
        ending = sessions.of_user(user.id) & sessions.with_id(session_id)
        return bool(tx.end_sessions(ending, EndReason.REVOKED_BY_ADMIN))


def end_sessions(services: Services, client: Client, user_name: str, keep: str | None) -> int:
    with begin(services, client, actor=APPLICATION) as tx:
        user = _named(tx.connection, user_name, lock=True)
        tx.record(EventKind.USER_SIGNED_OUT, user.id)
        return tx.end(Cause.SIGNED_OUT_BY_OPERATOR, user, keep_session=keep)


def find_user(services: Services, name: str) -> User | None:
    with services.database.read() as connection:
        try:
            return _find(connection, name, lock=False)
        except Refusal as refusal:
            # Nobody has a malformed email address.
            if "email" not in refusal.fields:
                raise
            return None


def user_named(services: Services, name: str) -> User:
    with services.database.read() as connection:
        return _named(connection, name)


def _named(connection: sa.Connection, name: str, *, lock: bool = False) -> User:
    if user := _find(connection, name, lock=lock):
        return user
    raise _no_such_user()


def _no_such_user() -> Refusal:
    return Refusal("not_found", "No user has that id or email address.")


def _find(connection: sa.Connection, name: str, *, lock: bool) -> User | None:
    if "@" in name or "\uff20" in name:
        user = users.by_email(connection, name, lock=lock)
        # No password is asked for, and a look-alike domain can be anyone's.
        return user if user and is_spelling_of(name, user.email) else None
    return users.by_id(connection, name, lock=lock)
