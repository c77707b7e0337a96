"""The pages for passkeys. static/authapp-passkeys.js fetches a form's options, and sends the form with the answer."""

from flask import Blueprint
from flask.typing import ResponseReturnValue

from authapp.flows.operator import lookup
from authapp.methods.passkeys import flows
from authapp.methods.recovery_codes import show_codes
from authapp.web import method
from authapp.web.account.common import Viewer, done, form_page, signed_in, typed
from authapp.web.admin import acting_as, admin_only
from authapp.web.context import client, services
from authapp.web.responses import json_response

pages = Blueprint("passkeys", __name__)

_FORM = ["GET", "POST"]


@pages.app_context_processor
def _where_they_work() -> dict[str, object]:
    settings = services().settings
    return {"passkey_origins": settings.passkey_origins, "passkey_rp_id": settings.passkey_rp_id}


@pages.post("/login/passkey/options")
def login_options() -> ResponseReturnValue:
    return json_response(flows.ask_to_sign_in(services(), typed("mfa_token")))


@pages.post("/confirm/passkey/options")
@signed_in
def confirm_options(viewer: Viewer) -> ResponseReturnValue:
    return json_response(flows.ask_to_confirm(services(), viewer.identity))


@pages.post("/security/passkeys/options")
@signed_in
def add_options(viewer: Viewer) -> ResponseReturnValue:
    return json_response(flows.start_adding(services(), client(), viewer.identity, typed("name")))


@pages.route("/security/passkeys/add", methods=_FORM)
@signed_in
def add(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        _, codes = flows.finish_adding(services(), client(), viewer.identity, typed("passkey"), typed("name"))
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
