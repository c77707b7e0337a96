"""Go without a password, or give one to an account that has none. A recent sign-in takes the old one's place."""

from authapp.domain import users
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.passwords import policy
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.account import ways_in
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction, begin, require_recent_sign_in
from authapp.infra import clock


def is_set(services: Services, user_id: str) -> bool:
    with services.database.read() as connection:
        user = users.by_id(connection, user_id)
    return bool(user and user.password_hash)


def add(services: Services, client: Client, identity: Identity, new: str) -> None:
    # Both are asked again under the lock. Here they spare the hash.
    require_recent_sign_in(identity.auth_time, services.settings.reauth_window, clock.now())
    if is_set(services, identity.user_id):
        raise Refusal("password_already_set")
    policy.refuse_if_weak(new, "new_password", email=identity.email, app_name=services.settings.app_name)
    password_hash = services.passwords.hash(new, owner=identity.user_id)
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        if user.password_hash:
            raise Refusal("password_already_set")
        replace_hash(tx, user, password_hash)
        ways_in.note_added(tx, user, "a password")


def remove(services: Services, client: Client, identity: Identity) -> None:
    with ways_in.owner_removing(services, client, identity) as (tx, user):
        if user.password_hash:
            replace_hash(tx, user, None)
            ways_in.note_removed(tx, user, "a password")


def replace_hash(tx: Transaction, user: User, password_hash: str | None) -> None:
    users.set_password(tx.connection, user, password_hash)
    tx.end(Cause.PASSWORD_ADDED_OR_REMOVED, user)
