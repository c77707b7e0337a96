"""/auth/gate: a proxy asks whether a browser may see a page of some other tool on this host."""

import functools
import logging
from dataclasses import replace
from urllib.parse import urljoin

from flask import Blueprint, make_response, redirect, render_template, request
from werkzeug import Response

from authapp.errors import Refusal
from authapp.page_session import redirects
from authapp.page_session.identity import find_signed_in, user_of
from authapp.settings.origins import web_origin
from authapp.web import navigation
from authapp.web.auth.replies import identity_headers
from authapp.web.context import installation, services
from authapp.web.middleware.request_checks import READING_METHODS, may_be_forged_change, refusal_of_forgery
from authapp.web.next_urls import safe_next
from authapp.web.openapi import Answer, Topic, described, header, parameter
from authapp.web.responses import refusal_response

logger = logging.getLogger(__name__)

routes = Blueprint("gate", __name__)

IDENTITY_HEADERS = {
    "X-Auth-User-Id": header("The user's id."),
    "X-Auth-Email": header("The user's email address, percent-encoded where it is not ASCII."),
    "X-Auth-Roles": header("Comma-separated, as the database has them now, and empty if there are none."),
    "X-Auth-Session-Id": header("The session's id."),
}


# No automatic OPTIONS, whose 200 a proxy would take for a yes.
@routes.get("/gate", provide_automatic_options=False)
@described(
    Topic.SESSIONS,
    "gate",
    {
        200: Answer("The browser may pass.", headers=IDENTITY_HEADERS),
        302: Answer("With `redirect`: where the person has to go.", "text/html"),
    },
    refusals=["sign_in_required", "forbidden", "origin_not_allowed"],
    parameters=[
        parameter("role", "query", "A role that the user must have."),
        parameter("redirect", "query", "Refuse with the answer that the browser should get."),
        parameter("X-Original-URI", "header", "The guarded request's path and query. Or `X-Forwarded-Uri`."),
        parameter("X-Original-Method", "header", "Its method. Or `X-Forwarded-Method`."),
    ],
    checks_origin=False,
    is_strict=True,
)
def gate() -> Response:
    """Check a browser's page cookie, for a proxy.

    A 401 has the `Location` to send the person to. It needs `PAGE_COOKIE_PATH=/`.
    """
    method, settings = (original("Method") or "GET").upper(), services().settings
    if may_be_forged_change(request.environ, settings, method):
        return _refuse(refusal_of_forgery(request.environ, settings, is_api=False))
    person = find_signed_in(installation(), request.environ)
    if not (person and (user := user_of(services(), person))):
        return _with_public_location(_send_away(only_reads=method in READING_METHODS))
    if any(role and role not in user.roles for role in request.args.getlist("role")):
        return _refuse(Refusal("forbidden"))
    response = Response(
        headers=identity_headers(replace(person.identity, email=user.email, roles=user.roles))
    )
    del response.headers["Content-Type"]
    return response


def original(part: str) -> str | None:
    """The method or URI of the guarded request, as the proxy names it."""
    return request.headers.get(f"X-Original-{part}") or request.headers.get(f"X-Forwarded-{part}")


def _send_away(*, only_reads: bool) -> Response:
    settings = services().settings
    if not settings.guards_pages:
        _warn_of_cookie_path()
    # Header values arrive as Latin-1.
    uri = (original("Uri") or "").encode("latin-1", "replace").decode(errors="replace")
    target = safe_next(uri, settings)
    page = target if only_reads and navigation.is_navigation() else navigation.referring_page()
    can_renew = redirects.browser_is_signed_in()
    if "redirect" not in request.args:
        url = (
            redirects.renewal_url(page or redirects.destination()) if can_renew else redirects.login_url(page)
        )
        return refusal_response(Refusal("sign_in_required", details={"location": url}), [("Location", url)])
    if target and not only_reads:
        return redirect(redirects.resend_url(target), 307)
    return redirect(redirects.renewal_url(target)) if target and can_renew else redirects.to_login(page)


def _with_public_location(response: Response) -> Response:
    """Give `Location` an origin if the proxy asks under another name. Traefik would put that name there."""
    if host := request.headers.get("X-Forwarded-Host"):
        settings, scheme = services().settings, request.headers.get("X-Forwarded-Proto", "http")
        origin = web_origin(f"{scheme}://{host}") if settings.guesses_public_url else settings.public_origin
        response.location = urljoin(origin or "", response.location)
    return response


def _refuse(refusal: Refusal) -> Response:
    if "redirect" in request.args and navigation.is_navigation():
        return make_response(render_template("error.html", refusal=refusal), refusal.status)
    return refusal_response(refusal)


@functools.cache
def _warn_of_cookie_path() -> None:
    logger.warning("/auth/gate needs PAGE_COOKIE_PATH=/, or the page cookie never reaches the guarded tool.")
