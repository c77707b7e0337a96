"""Passwords. Their hashes and rules are in domain/passwords, since operators and the import use those too."""

import sqlalchemy as sa
from flask.typing import ResponseReturnValue

from authapp.domain import users
from authapp.domain.devices import Client
from authapp.domain.passwords import foreign
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.flows.core import Check, Fields, Services, Transaction
from authapp.infra.vault import SealedColumn
from authapp.methods.password import flows, pages, routes
from authapp.web.account.common import Viewer
from authapp.web.method import WebMethod

_user = users.table.c


class Password(WebMethod):
    name = field = "password"
    in_words = "a password"
    is_first_step = True
    phrases = (("pwd", in_words),)
    routes, pages = (routes.routes,), (pages.pages,)
    sealed_columns = (
        SealedColumn(_user.id, _user.password_hash, foreign.VAULT_PURPOSE, foreign.BEFORE_SEALED),
    )

    def holders(self) -> sa.Select[str]:
        return sa.select(_user.id).where(_user.password_hash.is_not(None))

    def remove(self, tx: Transaction, user: User) -> None:
        flows.replace_hash(tx, user, None)

    def check(self, services: Services, client: Client, fields: Fields, identity: Identity | None) -> Check:
        password = fields.get("password", "")
        if identity:
            return flows.check_while_signed_in(services, identity, password, "password")
        return flows.check_at_sign_in(services, client, fields.get("email", ""), password)

    def submit_security_form(self, viewer: Viewer) -> ResponseReturnValue:
        return pages.change(viewer)
