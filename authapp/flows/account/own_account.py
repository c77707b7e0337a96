"""What owners see and change of their own account: its devices, its history, its names, and its deletion."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import sqlalchemy as sa

from authapp.domain import audit, limits, sessions, usernames, users
from authapp.domain.announcements import Change
from authapp.domain.audit import Event, EventKind
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.sessions import EndReason, Session, Transport
from authapp.domain.text import clean_name
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.account import naming
from authapp.flows.core import Services, Transaction, begin, require_recent_sign_in
from authapp.flows.jobs.deliver_mail import forget_mail_of
from authapp.infra import clock
from authapp.infra.database.connections import lock
from authapp.page_session import page_tokens

logger = logging.getLogger(__name__)

_THEFT_WARNING_SECONDS = 7 * 86400


def live_sessions(services: Services, user_id: str, current_id: str | None = None) -> list[Session]:
    """The user's live sessions: the current one first, then by last use."""
    with services.database.read() as connection:
        found = sessions.find(connection, sessions.of_user(user_id), sessions.is_live(clock.now()))
    return sorted(found, key=lambda session: session.id != current_id)


def why_browser_was_signed_out(services: Services, client: Client) -> str | None:
    """The reason for which this browser's latest session ended. None if it had none, or that is still live."""
    if not client.device_id:
        return None
    with services.database.read() as connection:
        session = sessions.latest_in_browser(connection, client.device_digest)
    return (session.end_reason or EndReason.EXPIRED) if session and not session.is_live(clock.now()) else None


def rename_device(
    services: Services, client: Client, identity: Identity, session_id: str, name: str | None
) -> Session:
    """Name one of the user's sessions. A blank name brings back the one taken from the user agent."""
    name = clean_name(name, "device_name")
    with begin(services, client) as tx:
        user, _ = tx.signed_in(identity)
        session = sessions.by_id(tx.connection, session_id)
        if not (session and session.user_id == user.id and session.is_live(tx.now)):
            raise Refusal("not_found", "You have no signed-in device with that id.")
        sessions.update(tx.connection, session.id, custom_name=name)
        return replace(session, custom_name=name)


def history(services: Services, user_id: str, *, limit: int, offset: int) -> list[Event]:
    with services.database.read() as connection:
        return audit.page(connection, audit.table.c.user_id == user_id, limit=limit, offset=offset)


def recent_theft(services: Services, user_id: str) -> Event | None:
    """The reuse of a refresh token that the owner should still be warned of, if there was one."""
    # The warning asks for a new password, so that ends it.
    kinds = [EventKind.TOKEN_REUSED, EventKind.PASSWORD_CHANGED, EventKind.PASSWORD_RESET]
    event = audit.table.c
    with services.database.read() as connection:
        latest = audit.find(
            connection,
            event.user_id == user_id,
            audit.IS_RARE,
            event.occurred_at > clock.now() - _THEFT_WARNING_SECONDS,
            # The concatenation keeps SQLite off the index of kinds, which spans every account.
            event.kind.concat("").in_(kinds),
            limit=1,
        )
    return latest[0] if latest and latest[0].kind == EventKind.TOKEN_REUSED else None


def change_names(
    services: Services, client: Client, identity: Identity, typed: Mapping[str, str | None]
) -> User:
    """Change the `name`, the `username` or both, whichever `typed` has."""
    with begin(services, client) as tx:
        user, _ = tx.signed_in(identity)
        wanted = {"name": clean_name(typed["name"])} if "name" in typed else {}
        if "username" in typed:
            wanted["username"] = naming.chosen_by(user, typed["username"])
        if not (changed := [field for field, value in wanted.items() if value != getattr(user, field)]):
            return user
        # Each change is an event and a webhook, which one user must not be able to pile up.
        tx.use_limits(limits.NAME_CHANGES_PER_ACCOUNT.of(user.id))
        if "username" in changed:
            # Or a stolen session could give away the name that the owner signs in with.
            require_recent_sign_in(identity.auth_time, services.settings.reauth_window, tx.now)
            username = wanted["username"]
            if username and usernames.is_taken(tx.connection, username, tx.now, user_id=user.id):
                # The attempt counts, so that nobody can run through a list of usernames.
                raise tx.after_commit(naming.taken())
            naming.give(tx, user.id, username)
        for field in changed:
            tx.record(EventKind.USER_UPDATED, user.id, detail=field)
        return tx.update_user(user, **wanted)


def delete_own_account(services: Services, client: Client, identity: Identity) -> Transport:
    """Delete the account, and return the transport of the session that asked."""
    with begin(services, client) as tx:
        user, session = tx.signed_in(identity)
        require_recent_sign_in(identity.auth_time, services.settings.reauth_window, tx.now)
        erase(tx, user)
        return Transport(session.transport)


def erase(tx: Transaction, user: User) -> None:
    """Delete a locked user with all their data. Refuse if rows of the app's tables refer to them."""
    refuse_if_last_admin(tx, user)
    tx.end(Cause.DELETED, user)
    try:
        users.delete(tx.connection, user.id)
    except sa.exc.IntegrityError as error:
        table = getattr(getattr(error.orig, "diag", None), "table_name", None)
        rows = f"rows of the table {table}" if table else "rows of the app's"
        logger.warning("User %s was not deleted: %s refer to them", user.id, rows)
        # The names of the app's tables are not for its users.
        for_operator = f"This user cannot be deleted while {rows} refer to them. Nothing was changed."
        raise Refusal("user_in_use", for_operator if tx.actor else None) from None
    page_tokens.forget_change(tx.connection, user.id)
    tx.announce(Change.USER_DELETED, user)
    tx.afterwards.append(lambda: forget_mail_of(tx.services, user.id))
    tx.record_lasting(EventKind.USER_DELETED, user.id)


def refuse_if_last_admin(tx: Transaction, user: User) -> None:
    if user.is_admin:
        # Or two administrators could remove each other at the same moment.
        lock(tx.connection, "administrators")
        if not users.another_admin_exists(tx.connection, user.id):
            raise Refusal("last_admin")
