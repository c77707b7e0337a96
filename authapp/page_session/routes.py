"""The routes through which a page renews its cookie. They lie where the refresh cookie is sent."""

from flask import request
from flask.typing import ResponseReturnValue

from authapp.page_session import renewal
from authapp.web import navigation
from authapp.web.auth.refresh import routes as routes
from authapp.web.context import services, site
from authapp.web.middleware.forgery import is_forged, refusal_of_forgery
from authapp.web.openapi import Answer, Topic, described, header

_ONWARD = {"Location": header("The next step, the page that asked, or the sign-in page.")}


@routes.get("/refresh")
@described(
    Topic.SESSIONS,
    "showResumePage",
    "Renew a browser's page cookie, and send it back to its page",
    {
        200: Answer("After a link from another site: a page that moves on by itself.", "text/html"),
        302: Answer("The browser is sent on.", "text/html", _ONWARD),
        303: Answer("The browser is sent back to its page.", "text/html", _ONWARD),
    },
    refusals=["sign_in_required", "rate_limited"],
    description="For browsers, not programs. A prefetch changes nothing.",
)
def resume_page() -> ResponseReturnValue:
    return renewal.renew()


@routes.route("/refresh/resend", methods=["POST", "PUT", "PATCH", "DELETE"])
@described(
    Topic.SESSIONS,
    "resend",
    "Renew a browser's page cookie, and have it send its form again",
    {
        303: Answer("There is no session.", "text/html", _ONWARD),
        307: Answer("The browser is sent on, with its method and body.", "text/html", _ONWARD),
    },
    refusals=["sign_in_required", "origin_not_allowed", "rate_limited"],
    description="For browsers, not programs. The body is meant for the page, and is thrown away here.",
    # The body may be of any size, so the view checks the origin itself.
    checks_origin=False,
)
def resend() -> ResponseReturnValue:
    settings = services().settings
    if is_forged(request.environ, settings, allow_listed=False):
        raise refusal_of_forgery(request.environ, settings, is_api=False)
    if site().cookies.device_ids(request.environ):
        navigation.discard_body()
    return renewal.renew()
