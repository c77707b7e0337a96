"""What the sign-in pipeline and the pages know of this method."""

import sqlalchemy as sa

from authapp.domain.devices import Client
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.flows.services import Services
from authapp.flows.sign_in.method import Check, Fields, Proof
from authapp.flows.transaction import Transaction
from authapp.methods.passkeys import challenges, managing, store
from authapp.methods.passkeys.challenges import Purpose
from authapp.methods.passkeys.checks import Attempt
from authapp.methods.passkeys.pages import pages as passkey_pages
from authapp.methods.passkeys.routes import routes as passkey_routes
from authapp.web.method import WebMethod


class Passkeys(WebMethod):
    name, field = "passkeys", "passkey"
    in_words = "a passkey"
    is_first_step = is_second_factor = True
    phrases = (("passkey", in_words),)
    expiring_keys = (challenges.table.c.digest,)
    routes, pages = (passkey_routes,), (passkey_pages,)

    def holders(self) -> sa.Select[str]:
        """Those for another domain count too, or a change of PASSKEY_RP_ID would turn second factors off."""
        return sa.select(store.table.c.user_id)

    def lets_in(self, tx: Transaction, user: User) -> bool:
        return any(not each.second_step_only for each in _working(tx, user))

    def can_answer(self, tx: Transaction, user: User) -> bool:
        return bool(_working(tx, user))

    def remove(self, tx: Transaction, user: User) -> None:
        store.remove_all(tx.connection, user.id)

    def withdraw(self, tx: Transaction, user: User) -> None:
        store.keep_to_second_step(tx.connection, user.id)

    def check(self, services: Services, client: Client, fields: Fields, identity: Identity | None) -> Check:
        if not identity:
            return Attempt(services, fields[self.field], Purpose.SIGN_IN).settle
        attempt = Attempt(services, fields[self.field], Purpose.CONFIRM, identity.session_id)
        return lambda tx: attempt.settle(tx, identity.user_id)

    def check_second_step(self, tx: Transaction, user: User, fields: Fields) -> Proof:
        return Attempt(tx.services, fields[self.field], Purpose.SECOND_STEP, user.id).settle(tx, user.id)

    def page_variables(self, services: Services, user: User) -> dict[str, object]:
        return {"passkeys": managing.of_user(services, user.id)}


def _working(tx: Transaction, user: User) -> list[store.Passkey]:
    settings = tx.services.settings
    held = store.of_user(tx.connection, user.id) if settings.passkey_origins else []
    return [each for each in held if each.rp_id == settings.passkey_rp_id]
