"""The pages that take a new password: registering, accepting an invitation, resetting, changing and adding."""

from flask import Blueprint, request
from flask.typing import ResponseReturnValue

from authapp.domain.tokens.one_time import Purpose
from authapp.errors import Refusal
from authapp.flows.sessions.grants import Grant
from authapp.flows.sign_in.pipeline import SessionOptions
from authapp.methods.password import flows
from authapp.web.account.common import (
    Viewer,
    after_link,
    done,
    form_page,
    link_token,
    open_invitation,
    open_link,
    signed_in,
    typed,
)
from authapp.web.account.manage import link_pages
from authapp.web.account.sign_in import page_for_visitors, take_first_step
from authapp.web.account.sign_in import pages as sign_in_pages
from authapp.web.app_fields import takes_app_fields
from authapp.web.context import client, requested_next, services

pages = Blueprint("password", __name__)


@sign_in_pages.route("/register", methods=["GET", "POST"])
@takes_app_fields
def register() -> ResponseReturnValue:
    def create() -> Grant | None:
        email, password, name = typed("email"), typed("password"), typed("name")
        return flows.register(
            services(), client(), email, password, name, SessionOptions(), request.form.get("username")
        )

    if not services().settings.allow_registration:
        raise Refusal("registration_closed")
    if request.method == "POST":
        return form_page("account/register.html", lambda: take_first_step(create), next=requested_next())
    return page_for_visitors("account/register.html")


@sign_in_pages.route("/accept-invitation", methods=["GET", "POST"])
def accept_invitation() -> ResponseReturnValue:
    def create() -> Grant:
        password, name = typed("password"), request.form.get("name")
        return flows.accept_invitation(
            services(), client(), link_token(), password, name, SessionOptions(), request.form.get("username")
        )

    invitation = open_invitation()
    return form_page("account/accept_invitation.html", lambda: take_first_step(create), invitation=invitation)


@link_pages.route("/forgot-password", methods=["GET", "POST"])
def forgot() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        flows.request_reset(services(), client(), typed("email"))
        return done(".forgot", "reset_requested")

    return form_page("account/forgot_password.html", submit)


@link_pages.route("/reset-password", methods=["GET", "POST"])
def reset() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        flows.reset_password(services(), client(), link_token(), typed("new_password"))
        return after_link(owner, "password_reset")

    owner = open_link(Purpose.RESET_PASSWORD)
    return form_page("account/reset_password.html", submit, email=owner.email, username=owner.username)


def change(viewer: Viewer) -> ResponseReturnValue:
    """Take the form that is on the security page itself."""
    current, new = typed("current_password"), typed("new_password")
    flows.change_password(services(), client(), viewer.identity, current, new)
    return done("account.security.show", "password_changed")


@pages.route("/security/password/add", methods=["GET", "POST"])
@signed_in
def add(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        flows.add(services(), client(), viewer.identity, typed("new_password"))
        return done("account.security.show", "password_added")

    viewer.require_recent_sign_in()
    return form_page("methods/password/add.html", submit)


@pages.route("/security/password/remove", methods=["GET", "POST"])
@signed_in
def remove(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        flows.remove(services(), client(), viewer.identity)
        return done("account.security.show", "way_in_removed")

    viewer.require_recent_sign_in()
    return form_page("methods/password/remove.html", submit)
