"""The callback, to which a provider sends the browser back, and the second step of a confirmation."""

import logging

from flask import make_response, render_template, request, url_for
from flask.typing import ResponseReturnValue
from werkzeug import Response

from authapp.errors import Refusal
from authapp.flows.operator import overview
from authapp.methods.providers import authorization_requests, confirm, linking, problems, state_cookies
from authapp.methods.providers.authorization_requests import AuthorizationRequest, Purpose
from authapp.methods.providers.authorize import pages, provider_named
from authapp.methods.providers.protocol.messages import (
    BadAnswer,
    Person,
    ProviderError,
    Unreachable,
    error_in,
)
from authapp.methods.providers.sign_in import sign_in
from authapp.settings.providers import Provider
from authapp.web import method, resume
from authapp.web.account.forms import done, form_page, go_to, typed
from authapp.web.account.sign_in import enter, welcome
from authapp.web.account.sign_in import pages as sign_in_pages
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.context import adopt_next, client, requested_next, services
from authapp.web.cookies import Cookie

logger = logging.getLogger(__name__)

_LONGEST_CODE = 8192
_VAULT_PURPOSE = "finished provider visits"
_CODE_PAGE = "methods/providers/confirm_code.html"


# Among the sign-in pages, since it may show the second step, whose template names them as its neighbours.
@sign_in_pages.get("/providers/<name>/callback")
def provider_callback(name: str) -> ResponseReturnValue:
    provider = provider_named(name)
    if not (authorization := state_cookies.find(name, request.args.get("state", ""))):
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
        return problems.explain(provider, authorization.purpose, error, can_reload=True)
    except (Refusal, ProviderError) as problem:
        response = problems.explain(provider, authorization.purpose, problem)
    response.headers.add(*state_cookies.ending(authorization))
    return response


def _after_the_visit(provider: Provider) -> ResponseReturnValue:
    """Answer a callback that has no open request, as when the Back button loads it again. It changes nothing."""
    if not resume.browser_is_signed_in():
        return problems.explain(provider, Purpose.SIGN_IN, authorization_requests.no_longer_open())
    for sealed in _finished_cookie().read(request.environ):
        state, _, url = (services().vault(_VAULT_PURPOSE).unseal(sealed) or "").partition(" ")
        if url and state == request.args.get("state"):
            return go_to(url)
    # It may have been a link that lapsed, and going on in silence would pass that off as made.
    return problems.over_but_signed_in(provider)


def _note_finished(response: Response, authorization: AuthorizationRequest) -> None:
    is_link = authorization.purpose is Purpose.LINK
    url = requested_next() or (url_for("account.security.show") if is_link else resume.destination())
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
    return enter(lambda: sign_in(services(), client(), provider, person, authorization))


def _link(provider: Provider, person: Person, authorization: AuthorizationRequest) -> ResponseReturnValue:
    linking.link(services(), client(), authorization, provider, person)
    return go_to(url) if (url := requested_next()) else done("account.security.show", "provider_linked")


def _confirm(provider: Provider, person: Person, authorization: AuthorizationRequest) -> ResponseReturnValue:
    ticket = confirm.ticket_for(services(), authorization.identity, provider, person)
    try:
        return welcome(confirm.confirm(services(), client(), authorization.identity, provider, ticket, {}))
    except Refusal as refusal:
        if refusal.code != "mfa_required":
            raise
    variables = method.variables_for(overview.user_with_id(services(), authorization.user_id))
    return render_template(_CODE_PAGE, provider=provider, ticket=ticket, **variables)


_FINISH = {Purpose.SIGN_IN: _sign_in, Purpose.LINK: _link, Purpose.CONFIRM: _confirm}


@pages.post("/providers/<name>/confirm/code")
@signed_in
def finish_confirming(viewer: Viewer, name: str) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        return welcome(confirm.confirm(services(), client(), viewer.identity, provider, ticket, request.form))

    provider, ticket = provider_named(name), typed("ticket")
    return form_page(
        _CODE_PAGE, submit, provider=provider, ticket=ticket, **method.variables_for(viewer.user)
    )
