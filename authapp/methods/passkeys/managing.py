"""List, rename and remove passkeys."""

from dataclasses import replace

from authapp.domain.devices import Client
from authapp.domain.text import clean_name
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import invalid
from authapp.flows.account import second_factor, ways_in
from authapp.flows.operator.administer import Operator, working_on
from authapp.flows.services import Services
from authapp.flows.transaction import Transaction, begin
from authapp.methods.passkeys import store
from authapp.methods.passkeys.store import Passkey


def of_user(services: Services, user_id: str) -> list[Passkey]:
    with services.database.read() as connection:
        return store.of_user(connection, user_id)


def one_of_user(services: Services, user_id: str, passkey_id: str) -> Passkey:
    with services.database.read() as connection:
        return store.one_of_user(connection, user_id, passkey_id)


def rename(services: Services, client: Client, identity: Identity, passkey_id: str, name: str) -> Passkey:
    if not (cleaned := clean_name(name)):
        raise invalid("name", "Give it a name.")
    with begin(services, client) as tx:
        user, _ = tx.signed_in(identity)
        passkey = store.one_of_user(tx.connection, user.id, passkey_id)
        store.rename(tx.connection, passkey.id, cleaned)
        return replace(passkey, name=cleaned)


def remove_own(services: Services, client: Client, identity: Identity, passkey_id: str) -> None:
    with ways_in.owner_removing(services, client, identity) as (tx, user):
        _remove(tx, user, passkey_id)
        second_factor.refuse_if_required(tx, user)


def remove_as_operator(services: Services, operator: Operator, user_id: str, passkey_id: str) -> None:
    """Even the last way in, since a stolen passkey has to go. Its owner then chooses a password by mail."""
    with working_on(services, operator, user_id, is_sensitive=True) as (tx, user):
        _remove(tx, user, passkey_id)


def _remove(tx: Transaction, user: User, passkey_id: str) -> None:
    passkey = store.one_of_user(tx.connection, user.id, passkey_id)
    with second_factor.removing(tx, user):
        store.remove(tx.connection, passkey.id)
    ways_in.note_removed(tx, user, "a passkey", passkey.name)
