"""The pages that send a browser to a provider, the callback to which it returns, and the pages that unlink."""

import logging
from urllib.parse import urlsplit

from flask import Blueprint, make_response, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from werkzeug import Response

from authapp.errors import Refusal
from authapp.flows.account import invitations
from authapp.flows.operator import lookup
from authapp.methods.providers import flows, oauth, visits
from authapp.methods.providers.oauth import AuthorizationRequest, Person, ProviderError, Purpose
from authapp.page_session import redirects
from authapp.settings.origins import web_origin
from authapp.settings.providers import Provider
from authapp.web import method, navigation, prefix
from authapp.web.account.common import Viewer, done, form_page, go_to, refused_page, signed_in, typed
from authapp.web.account.sign_in import after_sign_in, take_first_step
from authapp.web.account.sign_in import pages as sign_in_pages
from authapp.web.admin import acting_as, admin_only
from authapp.web.context import adopt_next, client, requested_next, services

logger = logging.getLogger(__name__)

pages = Blueprint("providers", __name__)

_LONGEST_CODE = 8192
_CODE_PAGE = "methods/providers/confirm_code.html"
_PROBLEM_PAGE = "methods/providers/problem.html"
_WHERE_TO_START_AGAIN = {
    Purpose.SIGN_IN: "account.sign_in.login",
    Purpose.LINK: "account.security.show",
    Purpose.CONFIRM: "account.sign_in.confirm",
}


@pages.route("/providers/<name>", methods=["GET", "POST"])
def start(name: str) -> ResponseReturnValue:
    provider = _provider_named(name)
    if request.method != "POST" and (navigation.is_prefetch() or not _is_asked_by_own_page()):
        # Or any site could sign a visitor in here, or make them an account, without their doing a thing.
        return render_template("methods/providers/start.html", provider=provider)
    if invitation := typed("invitation"):
        invitations.look_up(services(), invitation)
    # Only the sign-in form, which has a password field, offers the choice.
    remember = bool(typed("remember")) or "password" not in request.form
    visit = AuthorizationRequest(name, Purpose.SIGN_IN, requested_next(), remember, invitation or None)
    return _leave(provider, visit)


@pages.route("/providers/<name>/link", methods=["GET", "POST"])
@signed_in
def link(viewer: Viewer, name: str) -> ResponseReturnValue:
    provider = _provider_named(name)
    viewer.require_recent_sign_in()
    return form_page(
        "methods/providers/link.html", lambda: _leave_as(viewer, provider, Purpose.LINK), provider=provider
    )


@pages.post("/providers/<name>/confirm")
@signed_in
def start_confirming(viewer: Viewer, name: str) -> ResponseReturnValue:
    flows.refuse_if_password(viewer.user)
    return _leave_as(viewer, _provider_named(name), Purpose.CONFIRM)


def _provider_named(name: str) -> Provider:
    if not (found := next((each for each in services().settings.providers if each.name == name), None)):
        raise Refusal("not_found", "This site does not offer that way to sign in.")
    return found


def _leave_as(viewer: Viewer, provider: Provider, purpose: Purpose) -> ResponseReturnValue:
    visit = AuthorizationRequest(
        provider.name,
        purpose,
        requested_next(),
        user_id=viewer.user.id,
        session_id=viewer.identity.session_id,
        auth_time=viewer.identity.auth_time,
    )
    return _leave(provider, visit)


def _leave(provider: Provider, visit: AuthorizationRequest) -> ResponseReturnValue:
    """Send the browser to the provider."""
    public_origin = services().composer.public_origin()
    if _is_under_another_name(public_origin):
        # The provider leads back to PUBLIC_URL, to which the browser would not bring a cookie from here.
        return refused_page(
            "methods/providers/wrong_host.html",
            Refusal("invalid_request"),
            provider=provider,
            public_origin=public_origin,
            back_url=public_origin + url_for(_WHERE_TO_START_AGAIN[visit.purpose], next=requested_next()),
        )
    try:
        url = visits.client_of(provider).authorization_url(visit, visits.redirect_uri(services(), provider))
    except ProviderError as error:
        return _explain(provider, visit.purpose, error)
    if request.method != "POST":
        return redirect(url), visits.opening_cookies(visit)
    # Browsers hold every redirect after a form to our CSP's form-action, and a provider may redirect anywhere.
    page = render_template("methods/providers/leaving.html", provider=provider, url=url)
    return page, visits.opening_cookies(visit)


def _is_under_another_name(public_origin: str) -> bool:
    """Whether the site was opened under another name than PUBLIC_URL's, such as 127.0.0.1 for localhost."""
    page = urlsplit(_referring_origin() or "")
    # The browser has to agree with Host, which a proxy may have rewritten.
    is_this_host = bool(page.netloc) and page.netloc == request.host
    return is_this_host and page.hostname != urlsplit(public_origin).hostname


def _referring_origin() -> str | None:
    try:
        referrer = urlsplit(request.referrer or "")
    except ValueError:
        return None
    return web_origin(f"{referrer.scheme}://{referrer.netloc}")


def _is_asked_by_own_page() -> bool:
    if request.headers.get("Sec-Fetch-Site") in ("same-origin", "none"):
        return True
    settings, origin = services().settings, _referring_origin()
    return bool(origin) and origin in (settings.public_origin, settings.app_origin, *settings.allowed_origins)


# Among the sign-in pages, since it may show the second step, whose template names them as its neighbours.
@sign_in_pages.get("/providers/<name>/callback")
def provider_callback(name: str) -> ResponseReturnValue:
    provider, state = _provider_named(name), request.args.get("state", "")
    if not (visit := visits.find_open(provider, state)):
        return _after_the_visit(provider, state)
    adopt_next(visit.next_url)
    try:
        person = visits.identify(
            services(), client(), provider, visit, _code(provider), request.args.get("iss")
        )
        response: Response = make_response(_finish(provider, person, visit))
        is_linking = visit.purpose is Purpose.LINK
        url = requested_next() or (
            url_for("account.security.show") if is_linking else redirects.destination()
        )
        response.headers.add(*visits.finished_cookie(visit, url))
    except oauth.Unreachable as error:
        # The cookie stays, so that loading this page again can still finish the sign-in.
        return _explain(provider, visit.purpose, error, can_reload=True)
    except (Refusal, ProviderError) as problem:
        response = _explain(provider, visit.purpose, problem)
    response.headers.add(*visits.closing_cookie(visit))
    return response


def _after_the_visit(provider: Provider, state: str) -> ResponseReturnValue:
    """Answer a callback that has no open visit, as when the Back button loads it again. It changes nothing."""
    if not redirects.browser_is_signed_in():
        return _explain(provider, Purpose.SIGN_IN, visits.no_longer_open())
    if url := visits.where_it_led(state):
        return go_to(url)
    # It may have been an attempt to link that lapsed, and going on in silence would pass that off as done.
    message = f"That visit to {provider.label} had already ended, or took too long. You are still signed in."
    refusal, url = (
        Refusal("link_invalid", message),
        prefix.app_link(services().settings) or redirects.destination(),
    )
    return _explain(provider, Purpose.SIGN_IN, refusal, back_url=url, is_signed_in=True)


def _code(provider: Provider) -> str:
    """The callback's authorization code. It raises if the provider sent an error instead."""
    error, code = request.args.get("error"), request.args.get("code", "")
    cause = oauth.error_in(request.args) if error else "no usable code"
    if error == "access_denied":
        logger.info("The provider %s sent a browser back with %s", provider.name, cause)
        message = f"The sign-in was cancelled or refused at {provider.label}. Nothing was changed."
        raise Refusal("forbidden", message)
    if error or not 0 < len(code) <= _LONGEST_CODE:
        raise oauth.BadAnswer(f"it sent the browser back with {cause}")
    return code


def _finish(provider: Provider, person: Person, visit: AuthorizationRequest) -> ResponseReturnValue:
    """Do what the visit was made for."""
    if visit.purpose is Purpose.SIGN_IN:
        return take_first_step(lambda: flows.sign_in(services(), client(), provider, person, visit))
    if visit.purpose is Purpose.LINK:
        flows.link(services(), client(), provider, person, visit)
        return go_to(url) if (url := requested_next()) else done("account.security.show", "provider_linked")
    identity = flows.identity_of(visit)
    ticket = flows.ticket_for(services(), identity, provider, person)
    try:
        return after_sign_in(flows.confirm(services(), client(), identity, provider, ticket, {}))
    except Refusal as refusal:
        if refusal.code != "mfa_required":
            raise
    variables = method.variables_for(lookup.user_with_id(services(), visit.user_id))
    return render_template(_CODE_PAGE, provider=provider, ticket=ticket, **variables)


@pages.post("/providers/<name>/confirm/code")
@signed_in
def finish_confirming(viewer: Viewer, name: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        grant = flows.confirm(services(), client(), viewer.identity, provider, ticket, request.form)
        return after_sign_in(grant)

    provider, ticket, variables = _provider_named(name), typed("ticket"), method.variables_for(viewer.user)
    return form_page(_CODE_PAGE, submit, provider=provider, ticket=ticket, **variables)


def _explain(
    provider: Provider, purpose: Purpose, problem: Refusal | ProviderError, **more: object
) -> Response:
    """The page that says why a visit came to nothing."""
    refusal = problem if isinstance(problem, Refusal) else _as_refusal(provider, problem)
    more.setdefault("back_url", url_for(_WHERE_TO_START_AGAIN[purpose], next=requested_next()))
    return refused_page(_PROBLEM_PAGE, refusal, provider=provider, purpose=purpose, **more)


def _as_refusal(provider: Provider, error: ProviderError) -> Refusal:
    logger.warning("A sign-in through the provider %s failed: %s", provider.name, error)
    if isinstance(error, oauth.Unreachable):
        message = f"{provider.label} is not answering. Try again in a moment, or use another way to sign in."
        return Refusal("unavailable", message, retry_after=5)
    if isinstance(error, oauth.NotFresh):
        return Refusal(
            "forbidden", f"{provider.label} did not ask you to sign in again, so that proves nothing new."
        )
    return Refusal(
        "invalid_request",
        f"We could not accept the answer from {provider.label}, and nothing was changed. "
        "Try again. If it keeps happening, tell this site's administrator.",
    )


@pages.route("/security/providers/<link_id>/unlink", methods=["GET", "POST"])
@signed_in
def unlink(viewer: Viewer, link_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        flows.unlink(services(), client(), viewer.identity, link_id)
        return done("account.security.show", "way_in_removed")

    link = flows.among(flows.list_links(services(), viewer.user.id), link_id)
    viewer.require_recent_sign_in()
    return form_page(
        "methods/providers/unlink.html", submit, link=link, label=link.label_in(services().settings)
    )


@pages.route("/admin/users/<user_id>/links/<link_id>/unlink", methods=["GET", "POST"])
@admin_only
def unlink_as_admin(viewer: Viewer, user_id: str, link_id: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        flows.unlink_as_operator(services(), acting_as(viewer), user_id, link_id)
        return done("admin.users.show", "unlink_provider", user_id=user_id)

    viewer.require_recent_sign_in()
    user = lookup.user_with_id(services(), user_id)
    link = flows.among(flows.list_links(services(), user.id), link_id)
    label, variables = link.label_in(services().settings), method.variables_for(user)
    return form_page(
        "methods/providers/admin_unlink.html", submit, user=user, link=link, label=label, **variables
    )
