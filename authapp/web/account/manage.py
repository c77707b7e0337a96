"""The pages on which owners look after their account: devices, activity, security and email address."""

from flask import Blueprint, render_template
from flask.typing import ResponseReturnValue

from authapp.binding import incidents
from authapp.domain.tokens.one_time import Purpose
from authapp.errors import Refusal
from authapp.flows.account import links, own_account
from authapp.flows.sessions import sign_out
from authapp.web import method
from authapp.web.account.common import (
    Viewer,
    after_link,
    done,
    form_page,
    link_token,
    open_link,
    requested_page,
    signed_in,
    typed,
)
from authapp.web.context import client, installation, services

# Themes name the endpoints, such as "account.devices.show", so each page stays in its blueprint.
device_pages = Blueprint("devices", __name__)
activity_pages = Blueprint("activity", __name__)
security_pages = Blueprint("security", __name__)
link_pages = Blueprint("links", __name__)
BLUEPRINTS = (device_pages, activity_pages, security_pages, link_pages)


@device_pages.get("/sessions", endpoint="show")
@signed_in
def devices(viewer: Viewer) -> ResponseReturnValue:
    return render_template("account/devices.html", **_device_list(viewer))


@device_pages.route("/sessions/<session_id>/rename", methods=["GET", "POST"])
@signed_in
def rename(viewer: Viewer, session_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        own_account.rename_device(services(), client(), viewer.identity, session_id, typed("device_name"))
        return done(".show", "device_renamed")

    return form_page("account/devices.html", submit, renaming=session_id, **_device_list(viewer))


@device_pages.post("/sessions/<session_id>/sign-out")
@signed_in
def sign_out_one(viewer: Viewer, session_id: str) -> ResponseReturnValue:
    sign_out.one_device(services(), client(), viewer.identity, session_id)
    if session_id == viewer.identity.session_id:
        return done("account.sign_in.login", "signed_out", installation().cookies.signing_out())
    return done(".show", "device_signed_out")


@device_pages.post("/sessions/sign-out-others")
@signed_in
def sign_out_others(viewer: Viewer) -> ResponseReturnValue:
    sign_out.everywhere(services(), client(), viewer.identity, keep_current=True)
    return done(".show", "others_signed_out")


def _device_list(viewer: Viewer) -> dict[str, object]:
    return {
        "sessions": own_account.live_sessions(services(), viewer.user.id, viewer.identity.session_id),
        "binding": services().binding,
        "copied": incidents.to_warn_of(services(), viewer.user.id) if services().binding.is_on else None,
        "theft": own_account.recent_theft(services(), viewer.user.id),
    }


@activity_pages.get("/activity", endpoint="show")
@signed_in
def activity(viewer: Viewer) -> ResponseReturnValue:
    page = requested_page(own_account.history, viewer.user.id)
    return render_template("account/activity.html", page=page)


@security_pages.route("/security", endpoint="show", methods=["GET", "POST"])
@signed_in
def security(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        methods = method.installed()
        named = next((each for each in methods if each.name == typed("method")), methods[0])
        return named.submit_security_form(viewer)

    return form_page("account/security.html", submit, **method.variables_for(viewer.user))


@security_pages.post("/security/resend-verification")
@signed_in
def resend_verification(viewer: Viewer) -> ResponseReturnValue:
    links.resend_verification(services(), client(), viewer.identity)
    return done(".show", "check_mail")


@security_pages.route("/security/name", methods=["GET", "POST"])
@signed_in
def name(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        own_account.change_names(services(), client(), viewer.identity, {"name": typed("name")})
        return done(".show", "name_changed")

    return form_page("account/change_name.html", submit)


@security_pages.route("/security/username", methods=["GET", "POST"])
@signed_in
def username(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        own_account.change_names(services(), client(), viewer.identity, {"username": typed("username")})
        return done(".show", "username_changed")

    if not services().settings.usernames:
        raise Refusal("not_found")
    viewer.require_recent_sign_in()
    return form_page("account/change_username.html", submit)


@security_pages.route("/security/email", methods=["GET", "POST"])
@signed_in
def email(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        links.request_email_change(services(), client(), viewer.identity, typed("email"))
        return done(".show", "email_change_requested")

    viewer.require_recent_sign_in()
    return form_page("account/change_email.html", submit)


@security_pages.route("/security/delete", methods=["GET", "POST"])
@signed_in
def delete(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        own_account.delete_own_account(services(), client(), viewer.identity)
        return done("account.sign_in.login", "account_deleted", installation().cookies.signing_out())

    viewer.require_recent_sign_in()
    return form_page("account/delete.html", submit)


@link_pages.route("/verify-email", methods=["GET", "POST"])
def verify() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        links.verify_email(services(), client(), link_token())
        return after_link(owner, "email_verified")

    owner = open_link(Purpose.VERIFY_EMAIL)
    return form_page("account/verify_email.html", submit, email=owner.email)


@link_pages.route("/confirm-email", methods=["GET", "POST"])
def confirm_change() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        links.confirm_email_change(services(), client(), link_token())
        return after_link(owner, "email_changed")

    owner = open_link(Purpose.CHANGE_EMAIL)
    return form_page("account/verify_email.html", submit, email=None)
