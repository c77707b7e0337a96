"""Pages behind the links in mail. Opening one changes nothing, so a mail scanner cannot use it up."""

from flask import Blueprint, request
from flask.typing import ResponseReturnValue
from werkzeug import Response

from authapp.domain.tokens.one_time import Purpose
from authapp.flows import change_email, links, reset_password, verify_email
from authapp.web import resume
from authapp.web.account.forms import done, form_page, typed
from authapp.web.context import client, services

pages = Blueprint("links", __name__)


@pages.route("/forgot-password", methods=["GET", "POST"])
def forgot() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        reset_password.request_reset(services(), client(), typed("email"))
        return done(".forgot", "reset_requested")

    return form_page("account/forgot_password.html", submit)


@pages.route("/reset-password", methods=["GET", "POST"])
def reset() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        reset_password.reset_password(services(), client(), _token(), typed("new_password"))
        return _back_to_account("password_reset")

    owner = links.owner_of_link(services(), Purpose.RESET_PASSWORD, _token())
    return form_page("account/reset_password.html", submit, email=owner.email)


@pages.route("/verify-email", methods=["GET", "POST"])
def verify() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        verify_email.verify_email(services(), client(), _token())
        return _back_to_account("email_verified")

    owner = links.owner_of_link(services(), Purpose.VERIFY_EMAIL, _token())
    return form_page("account/verify_email.html", submit, email=owner.email)


@pages.route("/confirm-email", methods=["GET", "POST"])
def confirm_change() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        change_email.confirm_change(services(), client(), _token())
        return _back_to_account("email_changed")

    links.owner_of_link(services(), Purpose.CHANGE_EMAIL, _token())
    return form_page("account/verify_email.html", submit, email=None)


def _token() -> str:
    return request.args.get("token", "")


def _back_to_account(notice: str) -> Response:
    has_session = resume.browser_is_signed_in()
    return done("account.security.show" if has_session else "account.sign_in.login", notice)
