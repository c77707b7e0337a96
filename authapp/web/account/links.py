"""Pages behind the links in mail. Opening one changes nothing, so a mail scanner cannot use it up."""

from flask import Blueprint, request
from flask.typing import ResponseReturnValue
from werkzeug import Response

from authapp.domain.invitations import Invitation
from authapp.domain.tokens.one_time import Purpose
from authapp.domain.users import User
from authapp.errors import invalid
from authapp.flows.account import invitations, links, profile
from authapp.page_session import resume
from authapp.web import next_urls
from authapp.web.account.forms import done, form_page
from authapp.web.context import adopt_next, client, requested_next, services

pages = Blueprint("links", __name__)


@pages.route("/verify-email", methods=["GET", "POST"])
def verify() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        profile.verify_email(services(), client(), link_token())
        return onward(owner, "email_verified")

    owner = open_link(Purpose.VERIFY_EMAIL)
    return form_page("account/verify_email.html", submit, email=owner.email)


@pages.route("/confirm-email", methods=["GET", "POST"])
def confirm_change() -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        profile.confirm_change(services(), client(), link_token())
        return onward(owner, "email_changed")

    owner = open_link(Purpose.CHANGE_EMAIL)
    return form_page("account/verify_email.html", submit, email=None)


def link_token() -> str:
    return request.args.get("token", "")


def open_link(purpose: Purpose) -> User:
    adopt_next(links.next_of_link(services(), purpose, link_token()))
    return links.owner_of_link(services(), purpose, link_token())


def open_invitation() -> Invitation:
    invitation = invitations.look_up(services(), link_token())
    adopt_next(invitation.next_url)
    return invitation


def checked_next(unverified: str | None) -> str | None:
    """For an invitation, whose sender would never learn that its `next` had been passed over."""
    url = next_urls.safe_next(unverified, services().settings)
    if unverified and not url:
        raise invalid("next", "next must be a path of this site, or a URL of one of ALLOWED_ORIGINS.")
    return url


def onward(owner: User, notice: str) -> Response:
    if requested_next():
        # The sign-in page sends on whoever is signed in, which must not be someone other than the link's owner.
        is_owner = links.is_signed_in_here(services(), client(), owner)
        return done("account.sign_in.login", notice, prompt=None if is_owner else "login")
    has_session = resume.browser_is_signed_in()
    return done("account.security.show" if has_session else "account.sign_in.login", notice)
