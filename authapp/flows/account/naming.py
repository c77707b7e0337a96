"""Give a username to an account, or hold one for a registration, unless it or a look-alike is someone else's."""

from authapp.domain import audit, limits, usernames, users
from authapp.domain.audit import Event, EventKind
from authapp.domain.email_addresses import folded
from authapp.domain.usernames import Hold
from authapp.domain.usernames.spelling import clean_username
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.core import Transaction


def chosen_by(user: User, typed: str | None) -> str | None:
    """Check a user's next username. Their present one always passes, even if only an import could have given it."""
    return user.username if typed == user.username else clean_username(typed)


def give(tx: Transaction, user_id: str, username: str | None) -> None:
    """Make a clean username a locked user's, and free their earlier one. The caller stores it on the user."""
    if username:
        for holder in _make_room(tx, username, user_id=user_id):
            _take_from(tx, holder)
    usernames.remove(tx.connection, user_id)
    if username and not usernames.add(tx.connection, username, user_id):
        raise taken()


def hold(tx: Transaction, username: str, user: User, owner: User | None) -> None:
    """Hold a username for a registration that has added `user`, or has found that their email address is `owner`'s.

    Nothing that a stranger can ask about the username tells those two apart.
    """
    held_by = registrant(tx, user.email)
    user_id = None if owner else user.id
    for holder in _make_room(tx, username, held_by=held_by):
        if owner and holder.id == owner.id:
            # They have registered again, perhaps because the first message was lost.
            user_id = tx.update_user(holder, username=username).id
        else:
            _take_from(tx, holder)
    if not usernames.add(tx.connection, username, user_id, Hold(tx.now + usernames.HOLD_SECONDS, held_by)):
        raise taken()


def registrant(tx: Transaction, email: str) -> str:
    """Who is registering. By the email address alone, a stranger could test which one a held username goes with."""
    who = f"{folded(email)}\n{limits.network_of(tx.client.ip)}"
    return tx.services.vault("username holds").fingerprint(who)


def taken() -> Refusal:
    refusal = Refusal("username_taken")
    refusal.fields["username"] = refusal.message
    return refusal


def _make_room(tx: Transaction, username: str, *, user_id: str = "", held_by: str = "") -> list[User]:
    """Lock a username and end the holds that have lapsed, or refuse. Returns the other users who had those."""
    for holder_id in usernames.holders(tx.connection, username):
        users.by_id(tx.connection, holder_id, lock=True)
    usernames.lock(tx.connection, username)
    if usernames.is_taken(tx.connection, username, tx.now, user_id=user_id, held_by=held_by):
        raise taken()
    holders = users.by_ids(tx.connection, set(usernames.holders(tx.connection, username)) - {user_id})
    usernames.remove_holds(tx.connection, username)
    return list(holders.values())


def _take_from(tx: Transaction, holder: User) -> None:
    tx.update_user(holder, username=None)
    # Not `tx.record`, which would show them the device and IP address of whoever took it.
    audit.add(
        tx.connection, [Event(EventKind.USER_UPDATED.value, tx.now, holder.id, detail="username_lapsed")]
    )
