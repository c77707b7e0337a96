"""The pages that send a browser to a provider."""

from urllib.parse import urlsplit

from flask import Blueprint, redirect, render_template, request
from flask.typing import ResponseReturnValue

from authapp.errors import Refusal
from authapp.flows.sign_in import accept_invitation
from authapp.methods.providers import authorization_requests, confirm, problems, state_cookies
from authapp.methods.providers.authorization_requests import AuthorizationRequest, Purpose
from authapp.methods.providers.protocol.messages import ProviderError
from authapp.settings.origins import web_origin
from authapp.settings.providers import Provider
from authapp.web import navigation
from authapp.web.account.forms import form_page, typed
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.context import requested_next, services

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
        accept_invitation.look_up(services(), invitation)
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
    confirm.refuse_if_password(viewer.user)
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
        return problems.wrong_host(provider, authorization.purpose, public_origin)
    try:
        url = authorization_requests.authorization_url(services(), provider, authorization)
    except ProviderError as error:
        return problems.explain(provider, authorization.purpose, error)
    if request.method != "POST":
        return redirect(url), state_cookies.carrying(authorization)
    # Browsers hold every redirect after a form to our CSP's form-action, and a provider may redirect anywhere.
    page = render_template("methods/providers/leaving.html", provider=provider, url=url)
    return page, state_cookies.carrying(authorization)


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
