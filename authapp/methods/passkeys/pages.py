"""The pages for passkeys. static/authapp-passkeys.js fetches a form's options, and sends the form with the answer.

What the sign-in pipeline and the pages know of this method.
"""

import sqlalchemy as sa
from flask import Blueprint
from flask.typing import ResponseReturnValue

from authapp.domain.devices import Client
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.flows.core import Authentication, Check, Fields, Services, Transaction
from authapp.flows.operator import lookup
from authapp.methods.passkeys import challenges, flows, store
from authapp.methods.passkeys.challenges import Purpose
from authapp.methods.passkeys.flows import Attempt
from authapp.methods.passkeys.routes import routes as passkey_routes
from authapp.methods.recovery_codes import show_codes
from authapp.web import method
from authapp.web.account.common import done, form_page, typed
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.admin import acting_as, admin_only
from authapp.web.context import client, services
from authapp.web.method import WebMethod
from authapp.web.responses import json_response

pages = Blueprint("passkeys", __name__)

_FORM = ["GET", "POST"]


@pages.app_context_processor
def _where_they_work() -> dict[str, object]:
    settings = services().settings
    return {"passkey_origins": settings.passkey_origins, "passkey_rp_id": settings.passkey_rp_id}


@pages.post("/login/passkey/options")
def login_options() -> ResponseReturnValue:
    if mfa_token := typed("mfa_token"):
        return json_response(flows.ask_as_second_step(services(), mfa_token))
    return json_response(flows.ask_at_sign_in(services()))


@pages.post("/confirm/passkey/options")
@signed_in
def confirm_options(viewer: Viewer) -> ResponseReturnValue:
    return json_response(flows.ask_to_confirm(services(), viewer.identity))


@pages.post("/security/passkeys/options")
@signed_in
def add_options(viewer: Viewer) -> ResponseReturnValue:
    return json_response(flows.start(services(), client(), viewer.identity, typed("name")))


@pages.route("/security/passkeys/add", methods=_FORM)
@signed_in
def add(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        _, codes = flows.finish(services(), client(), viewer.identity, typed("passkey"), typed("name"))
        return show_codes(codes, "passkey_added") if codes else done("account.security.show", "passkey_added")

    viewer.require_recent_sign_in()
    return form_page("methods/passkeys/add.html", submit)


@pages.route("/security/passkeys/<passkey_id>/rename", methods=_FORM)
@signed_in
def rename(viewer: Viewer, passkey_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        flows.rename(services(), client(), viewer.identity, passkey_id, typed("name"))
        return done("account.security.show", "passkey_renamed")

    passkey = flows.one_of_user(services(), viewer.user.id, passkey_id)
    return form_page("methods/passkeys/rename.html", submit, passkey=passkey)


@pages.route("/security/passkeys/<passkey_id>/remove", methods=_FORM)
@signed_in
def remove(viewer: Viewer, passkey_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        flows.remove_own(services(), client(), viewer.identity, passkey_id)
        return done("account.security.show", "way_in_removed")

    viewer.require_recent_sign_in()
    passkey = flows.one_of_user(services(), viewer.user.id, passkey_id)
    return form_page(
        "methods/passkeys/remove.html", submit, passkey=passkey, **method.variables_for(viewer.user)
    )


@pages.route("/admin/users/<user_id>/passkeys/<passkey_id>/remove", methods=_FORM)
@admin_only
def remove_as_admin(viewer: Viewer, user_id: str, passkey_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        flows.remove_as_operator(services(), acting_as(viewer), user_id, passkey_id)
        return done("admin.users.show", "remove_passkey", user_id=user_id)

    viewer.require_recent_sign_in()
    user = lookup.user_with_id(services(), user_id)
    passkey = flows.one_of_user(services(), user.id, passkey_id)
    variables = method.variables_for(user)
    return form_page("methods/passkeys/admin_remove.html", submit, user=user, passkey=passkey, **variables)


class Passkeys(WebMethod):
    name, field = "passkeys", "passkey"
    in_words = "a passkey"
    is_first_step = is_second_factor = True
    phrases = (("passkey", in_words),)
    expiring_keys = (challenges.table.c.digest,)
    routes, pages = (passkey_routes,), (pages,)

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

    def check_second_step(self, tx: Transaction, user: User, fields: Fields) -> Authentication:
        return Attempt(tx.services, fields[self.field], Purpose.SECOND_STEP, user.id).settle(tx, user.id)

    def page_variables(self, services: Services, user: User) -> dict[str, object]:
        return {"passkeys": flows.of_user(services, user.id)}


def _working(tx: Transaction, user: User) -> list[store.Passkey]:
    settings = tx.services.settings
    held = store.of_user(tx.connection, user.id) if settings.passkey_origins else []
    return [each for each in held if each.rp_id == settings.passkey_rp_id]
