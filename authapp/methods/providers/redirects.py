"""The page that says why a visit to a provider came to nothing.

The pages that send a browser to a provider.

The callback, to which a provider sends the browser back, and the second step of a confirmation.
"""

import logging
from urllib.parse import urlsplit

from flask import Blueprint, make_response, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from werkzeug import Response

from authapp.errors import Refusal
from authapp.flows.account import invitations
from authapp.flows.operator import lookup
from authapp.methods.providers import authorization_requests, flows
from authapp.methods.providers.authorization_requests import AuthorizationRequest, Purpose
from authapp.methods.providers.flows import sign_in
from authapp.methods.providers.protocol.messages import (
    BadAnswer,
    NotFresh,
    Person,
    ProviderError,
    Unreachable,
    error_in,
)
from authapp.page_session import redirects
from authapp.settings.origins import web_origin
from authapp.settings.providers import Provider
from authapp.web import method, navigation
from authapp.web.account.common import done, form_page, go_to, refused_page, typed
from authapp.web.account.sign_in import after_sign_in, take_first_step
from authapp.web.account.sign_in import pages as sign_in_pages
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.context import adopt_next, client, requested_next, services
from authapp.web.cookies import Cookie

logger = logging.getLogger(__name__)

_WHERE_TO_START_AGAIN = {
    Purpose.SIGN_IN: "account.sign_in.login",
    Purpose.LINK: "account.security.show",
    Purpose.CONFIRM: "account.sign_in.confirm",
}


def explain(
    provider: Provider, purpose: Purpose, problem: Refusal | ProviderError, **more: object
) -> Response:
    refusal = problem if isinstance(problem, Refusal) else _as_refusal(provider, problem)
    return refused_page(
        "methods/providers/problem.html",
        refusal,
        provider=provider,
        purpose=purpose,
        back_url=url_for(_WHERE_TO_START_AGAIN[purpose], next=requested_next()),
        **more,
    )


def over_but_signed_in(provider: Provider) -> Response:
    message = f"That visit to {provider.label} had already ended, or took too long. You are still signed in."
    return refused_page(
        "methods/providers/problem.html",
        Refusal("link_invalid", message),
        provider=provider,
        purpose=Purpose.SIGN_IN,
        back_url=services().settings.app_link or redirects.destination(),
        is_signed_in=True,
    )


def wrong_host(provider: Provider, purpose: Purpose, public_origin: str) -> Response:
    return refused_page(
        "methods/providers/wrong_host.html",
        Refusal("invalid_request"),
        provider=provider,
        public_origin=public_origin,
        back_url=public_origin + url_for(_WHERE_TO_START_AGAIN[purpose], next=requested_next()),
    )


def _as_refusal(provider: Provider, error: ProviderError) -> Refusal:
    logger.warning("A sign-in through the provider %s failed: %s", provider.name, error)
    if isinstance(error, Unreachable):
        message = f"{provider.label} is not answering. Try again in a moment, or use another way to sign in."
        return Refusal("unavailable", message, retry_after=5)
    if isinstance(error, NotFresh):
        return Refusal(
            "forbidden", f"{provider.label} did not ask you to sign in again, so that proves nothing new."
        )
    return Refusal(
        "invalid_request",
        f"We could not accept the answer from {provider.label}, and nothing was changed. "
        "Try again. If it keeps happening, tell this site's administrator.",
    )


pages = Blueprint("providers", __name__)


def provider_named(name: str) -> Provider:
    if not (found := next((each for each in services().settings.providers if each.name == name), None)):
        raise Refusal("not_found", "This site does not offer that way to sign in.")
    return found


@pages.route("/providers/<name>", methods=["GET", "POST"])
def start(name: str) -> ResponseReturnValue:
    provider = provider_named(name)
    if request.method != "POST" and (navigation.is_prefetch() or not _is_asked_by_own_page()):
        # Or any site could sign a visitor in here, or make them an account, without their doing a thing.
        return render_template("methods/providers/start.html", provider=provider)
    if invitation := typed("invitation"):
        invitations.look_up(services(), invitation)
    # Only the sign-in form, which has a password field, offers the choice.
    remember = bool(typed("remember")) or "password" not in request.form
    return _leave(
        provider, AuthorizationRequest(name, Purpose.SIGN_IN, requested_next(), remember, invitation or None)
    )


@pages.route("/providers/<name>/link", methods=["GET", "POST"])
@signed_in
def link(viewer: Viewer, name: str) -> ResponseReturnValue:
    provider = provider_named(name)
    viewer.require_recent_sign_in()
    return form_page(
        "methods/providers/link.html", lambda: _leave_as(viewer, provider, Purpose.LINK), provider=provider
    )


@pages.post("/providers/<name>/confirm")
@signed_in
def start_confirming(viewer: Viewer, name: str) -> ResponseReturnValue:
    flows.refuse_if_password(viewer.user)
    return _leave_as(viewer, provider_named(name), Purpose.CONFIRM)


def _leave_as(viewer: Viewer, provider: Provider, purpose: Purpose) -> ResponseReturnValue:
    authorization = AuthorizationRequest(
        provider.name,
        purpose,
        requested_next(),
        user_id=viewer.user.id,
        session_id=viewer.identity.session_id,
        auth_time=viewer.identity.auth_time,
    )
    return _leave(provider, authorization)


def _leave(provider: Provider, authorization: AuthorizationRequest) -> ResponseReturnValue:
    public_origin = services().composer.public_url().removesuffix(services().settings.mount_prefix)
    if _is_under_another_name(public_origin):
        # The provider leads back to PUBLIC_URL, to which the browser would not bring a cookie from here.
        return wrong_host(provider, authorization.purpose, public_origin)
    try:
        url = authorization_requests.authorization_url(services(), provider, authorization)
    except ProviderError as error:
        return explain(provider, authorization.purpose, error)
    if request.method != "POST":
        return redirect(url), authorization_requests.carrying(authorization)
    # Browsers hold every redirect after a form to our CSP's form-action, and a provider may redirect anywhere.
    page = render_template("methods/providers/leaving.html", provider=provider, url=url)
    return page, authorization_requests.carrying(authorization)


def _is_under_another_name(public_origin: str) -> bool:
    """Such as 127.0.0.1 for localhost. The browser has to agree with Host, which a proxy may have rewritten."""
    page = urlsplit(_referring_origin() or "")
    return (
        bool(page.netloc)
        and page.netloc == request.host
        and page.hostname != urlsplit(public_origin).hostname
    )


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


_LONGEST_CODE = 8192
_VAULT_PURPOSE = "finished provider visits"
_CODE_PAGE = "methods/providers/confirm_code.html"


# Among the sign-in pages, since it may show the second step, whose template names them as its neighbours.
@sign_in_pages.get("/providers/<name>/callback")
def provider_callback(name: str) -> ResponseReturnValue:
    provider = provider_named(name)
    if not (authorization := authorization_requests.find(name, request.args.get("state", ""))):
        return _after_the_visit(provider)
    adopt_next(authorization.next_url)
    try:
        person = authorization_requests.identify(
            services(), client(), provider, authorization, _code(provider), request.args.get("iss")
        )
        response: Response = make_response(_FINISH[authorization.purpose](provider, person, authorization))
        _note_finished(response, authorization)
    except Unreachable as error:
        # The cookie stays, so that loading this page again can still finish the sign-in.
        return explain(provider, authorization.purpose, error, can_reload=True)
    except (Refusal, ProviderError) as problem:
        response = explain(provider, authorization.purpose, problem)
    response.headers.add(*authorization_requests.ending(authorization))
    return response


def _after_the_visit(provider: Provider) -> ResponseReturnValue:
    """Answer a callback that has no open request, as when the Back button loads it again. It changes nothing."""
    if not redirects.browser_is_signed_in():
        return explain(provider, Purpose.SIGN_IN, authorization_requests.no_longer_open())
    for sealed in _finished_cookie().read(request.environ):
        state, _, url = (services().vault(_VAULT_PURPOSE).unseal(sealed) or "").partition(" ")
        if url and state == request.args.get("state"):
            return go_to(url)
    # It may have been a link that lapsed, and going on in silence would pass that off as made.
    return over_but_signed_in(provider)


def _note_finished(response: Response, authorization: AuthorizationRequest) -> None:
    is_link = authorization.purpose is Purpose.LINK
    url = requested_next() or (url_for("account.security.show") if is_link else redirects.destination())
    sealed = services().vault(_VAULT_PURPOSE).seal(f"{authorization.state} {url}")
    response.headers.add(*_finished_cookie().set(sealed, authorization_requests.LIFETIME))


def _finished_cookie() -> Cookie:
    """The cookie that names the browser's last finished visit, and where it led."""
    settings = services().settings
    return Cookie("finished_visit", f"{settings.mount_prefix}/account/providers", "Lax", settings)


def _code(provider: Provider) -> str:
    error, code = request.args.get("error"), request.args.get("code", "")
    if error == "access_denied":
        logger.info("The provider %s sent a browser back with %s", provider.name, error_in(request.args))
        raise Refusal(
            "forbidden", f"The sign-in was cancelled or refused at {provider.label}. Nothing was changed."
        )
    if error or not 0 < len(code) <= _LONGEST_CODE:
        raise BadAnswer(
            f"it sent the browser back with {error_in(request.args) if error else 'no usable code'}"
        )
    return code


def _sign_in(provider: Provider, person: Person, authorization: AuthorizationRequest) -> ResponseReturnValue:
    return take_first_step(lambda: sign_in(services(), client(), provider, person, authorization))


def _link(provider: Provider, person: Person, authorization: AuthorizationRequest) -> ResponseReturnValue:
    flows.link(services(), client(), authorization, provider, person)
    return go_to(url) if (url := requested_next()) else done("account.security.show", "provider_linked")


def _confirm(provider: Provider, person: Person, authorization: AuthorizationRequest) -> ResponseReturnValue:
    ticket = flows.ticket_for(services(), authorization.identity, provider, person)
    try:
        return after_sign_in(
            flows.confirm(services(), client(), authorization.identity, provider, ticket, {})
        )
    except Refusal as refusal:
        if refusal.code != "mfa_required":
            raise
    variables = method.variables_for(lookup.user_with_id(services(), authorization.user_id))
    return render_template(_CODE_PAGE, provider=provider, ticket=ticket, **variables)


_FINISH = {Purpose.SIGN_IN: _sign_in, Purpose.LINK: _link, Purpose.CONFIRM: _confirm}


@pages.post("/providers/<name>/confirm/code")
@signed_in
def finish_confirming(viewer: Viewer, name: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        return after_sign_in(
            flows.confirm(services(), client(), viewer.identity, provider, ticket, request.form)
        )

    provider, ticket = provider_named(name), typed("ticket")
    return form_page(
        _CODE_PAGE, submit, provider=provider, ticket=ticket, **method.variables_for(viewer.user)
    )
