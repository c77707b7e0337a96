"""What the app that mounts authapp does with sessions. It names a user by id or by email address."""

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
from authapp.flows.sign_in.pipeline import SessionOptions, account_disabled, start_session

# The `amr` of a session for which no password or code was seen here.
_VOUCHED_FOR = "app"


def vouch_for(services: Services, client: Client, user_name: str, options: SessionOptions) -> Grant:
    """Start a session on the app's word, with no password and no second step."""
    options = options.cleaned()
    with begin(services, client, actor=APPLICATION) as tx:
        user = _named(tx.connection, user_name, lock=True)
        # The app may have verified this email address, which says nothing of one that only looks like it.
        if user_name != user.id and not is_same_mailbox(user_name, user.email):
            raise _no_such_user()
        if not user.is_active:
            raise account_disabled()
        # Outside a request, as in a script, there is no device to warn of.
        return start_session(tx, user, options, [_VOUCHED_FOR], alert=client != Client())


def live_sessions(services: Services, user_name: str) -> list[Session]:
    return own_account.live_sessions(services, user_named(services, user_name).id)


def end_session(services: Services, client: Client, user_name: str, session_id: str) -> bool:
    """End one of the user's sessions. Returns whether it was live."""
    with begin(services, client, actor=APPLICATION) as tx:
        user = _named(tx.connection, user_name, lock=True)
        ending = sessions.of_user(user.id) & sessions.with_id(session_id)
        return bool(tx.end_sessions(ending, EndReason.REVOKED_BY_ADMIN))


def end_sessions(services: Services, client: Client, user_name: str, keep: str | None) -> int:
    """End all the user's sessions but the one with the id `keep`. Returns how many that was."""
    with begin(services, client, actor=APPLICATION) as tx:
        user = _named(tx.connection, user_name, lock=True)
        tx.record(EventKind.USER_SIGNED_OUT, user.id)
        return tx.end(Cause.SIGNED_OUT_BY_OPERATOR, user, keep_session=keep)


def find_user(services: Services, name: str) -> User | None:
    try:
        return user_named(services, name)
    except Refusal as refusal:
        # Nobody has a malformed email address.
        if refusal.code == "not_found" or "email" in refusal.fields:
            return None
        raise


def user_named(services: Services, name: str) -> User:
    with services.database.read() as connection:
        return _named(connection, name)


def _named(connection: sa.Connection, name: str, *, lock: bool = False) -> User:
    if "@" in name or "\uff20" in name:
        # No password is asked for, and a look-alike domain can be anyone's.
        if (user := users.by_email(connection, name, lock=lock)) and is_spelling_of(name, user.email):
            return user
    elif user := users.by_id(connection, name, lock=lock):
        return user
    raise _no_such_user()


def _no_such_user() -> Refusal:
    return Refusal("not_found", "No user has that id or email address.")
