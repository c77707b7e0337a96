"""The security page, and those for the name, for the email address and for deleting the account."""

from flask import Blueprint
from flask.typing import ResponseReturnValue

from authapp.flows.account import delete_account, profile
from authapp.web import method
from authapp.web.account.forms import done, form_page, typed
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.context import client, services, site

pages = Blueprint("security", __name__)


@pages.route("/security", methods=["GET", "POST"])
@signed_in
def show(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        methods = method.installed()
        named = next((each for each in methods if each.name == typed("method")), methods[0])
        return named.submit_security_form(viewer)

    return form_page("account/security.html", submit, **method.variables_for(viewer.user))


@pages.post("/security/resend-verification")
@signed_in
def resend_verification(viewer: Viewer) -> ResponseReturnValue:
    profile.resend_link(services(), client(), viewer.identity)
    return done(".show", "check_mail")


@pages.route("/security/name", methods=["GET", "POST"])
@signed_in
def name(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        profile.change_name(services(), client(), viewer.identity, typed("name"))
        return done(".show", "name_changed")

    return form_page("account/change_name.html", submit)


@pages.route("/security/email", methods=["GET", "POST"])
@signed_in
def email(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        profile.request_change(services(), client(), viewer.identity, typed("email"))
        return done(".show", "email_change_requested")

    viewer.require_recent_sign_in()
    return form_page("account/change_email.html", submit)


@pages.route("/security/delete", methods=["GET", "POST"])
@signed_in
def delete(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        delete_account.delete_own_account(services(), client(), viewer.identity)
        return done("account.sign_in.login", "account_deleted", site().cookies.signing_out())

    viewer.require_recent_sign_in()
    return form_page("account/delete.html", submit)
