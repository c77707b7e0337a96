"""The page that says why a visit to a provider came to nothing."""

import logging

from flask import url_for
from werkzeug import Response

from authapp.errors import Refusal
from authapp.methods.providers.authorization_requests import Purpose
from authapp.methods.providers.protocol.messages import NotFresh, ProviderError, Unreachable
from authapp.settings.providers import Provider
from authapp.web import resume
from authapp.web.account.forms import refused_page
from authapp.web.context import requested_next, services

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
        back_url=services().settings.app_link or resume.destination(),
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
