"""Passkeys (WebAuthn): a way in, a second step and a confirmation, each of which counts as two factors."""

import sqlalchemy as sa

from authapp.domain.devices import Client
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.flows.core import Authentication, Check, Fields, Services, Transaction
from authapp.methods.passkeys import flows, pages, routes, store
from authapp.methods.passkeys.flows import Attempt
from authapp.methods.passkeys.store import Purpose, table
from authapp.web.method import WebMethod


class Passkeys(WebMethod):
    name, field = "passkeys", "passkey"
    in_words = "a passkey"
    is_first_step = is_second_factor = True
    phrases = (("passkey", in_words),)
    expiring_keys = (store.spent_challenges.c.digest,)
    routes, pages = (routes.routes,), (pages.pages,)

    def holders(self) -> sa.Select[str]:
        # Passkeys for another domain count too, or a change of PASSKEY_RP_ID would turn second factors off.
        return sa.select(table.c.user_id)

    def lets_in(self, tx: Transaction, user: User) -> bool:
        return any(not each.second_step_only for each in _working(tx, user))

    def can_answer(self, tx: Transaction, user: User) -> bool:
        return bool(_working(tx, user))

    def remove(self, tx: Transaction, user: User) -> None:
        tx.connection.execute(table.delete().where(table.c.user_id == user.id))

    def withdraw(self, tx: Transaction, user: User) -> None:
        tx.connection.execute(table.update().where(table.c.user_id == user.id).values(second_step_only=True))

    def check(self, services: Services, client: Client, fields: Fields, identity: Identity | None) -> Check:
        if not identity:
            return Attempt(services, fields[self.field], Purpose.SIGN_IN).settle
        attempt = Attempt(services, fields[self.field], Purpose.CONFIRM, identity.session_id)
        return lambda tx: attempt.settle(tx, identity.user_id)

    def check_second_step(self, tx: Transaction, user: User, fields: Fields) -> Authentication:
        return Attempt(tx.services, fields[self.field], Purpose.SECOND_STEP, user.id).settle(tx, user.id)

    def page_variables(self, services: Services, user: User) -> dict[str, object]:
        return {"passkeys": flows.of_user(services, user.id)}


def _working(tx: Transaction, user: User) -> list[store.Passkey]:
    """The user's passkeys that work on the site as it is set up today."""
    settings = tx.services.settings
    held = store.of_user(tx.connection, user.id) if settings.passkey_origins else []
    return [each for each in held if each.rp_id == settings.passkey_rp_id]
