"""The client's true IP address.

What a view needs from the app and the request.

The access token in the Authorization header. JSON routes take it from nowhere else.
"""

import functools
import ipaddress
import re
from collections.abc import Mapping
from typing import Any
from wsgiref.types import WSGIEnvironment

from flask import current_app, request

from authapp.binding.checks import without_copied_mark
from authapp.domain.devices import MAX_USER_AGENT_LENGTH, Client, ClientHints
from authapp.domain.tokens.access import Identity
from authapp.errors import Refusal
from authapp.flows.services import Services
from authapp.flows.sessions import browser_cookies
from authapp.flows.sessions.grants import authenticate
from authapp.runtime import Runtime
from authapp.web import next_urls
from authapp.web.cookies import Cookies

_LONGEST = 64
_WITH_PORT = re.compile(r"\[([^\]]+)\](?::[0-9]+)?|([0-9.]+):[0-9]+")


def client_ip(environ: Mapping[str, Any], trusted_proxies: int) -> str | None:
    """Each proxy appends the IP address it saw. Whatever stands left of theirs is the client's own claim."""
    if trusted_proxies:
        hops = environ.get("HTTP_X_FORWARDED_FOR", "").rsplit(",", trusted_proxies)
        if len(hops) >= trusted_proxies and (ip := _normalised(hops[-trusted_proxies].strip()[:_LONGEST])):
            return ip
    return _normalised(environ.get("REMOTE_ADDR") or "")


@functools.lru_cache(1024)
def _normalised(text: str) -> str | None:
    if match := _WITH_PORT.fullmatch(text):
        text = match[1] or match[2]
    try:
        # A zone ("%eth0") may hold any text at all.
        ip = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return str(getattr(ip, "ipv4_mapped", None) or ip)


class Site:
    """One installation, kept in `app.extensions["authapp"]`."""

    def __init__(self, services: Services, runtime: Runtime) -> None:
        self.services = services
        self.runtime = runtime
        self.cookies = Cookies(services.settings)


def site() -> Site:
    found: Site = current_app.extensions["authapp"]
    return found


def services() -> Services:
    return site().services


def client() -> Client:
    current, environ = site(), request.environ
    settings = current.services.settings
    found = Client(
        ip=client_ip(environ, settings.trusted_proxies),
        user_agent=environ.get("HTTP_USER_AGENT", "")[:MAX_USER_AGENT_LENGTH],
        device_id=_device_id(current, environ),
        next_url=next_urls.requested(environ, settings),
        hints=ClientHints(
            environ.get("HTTP_SEC_CH_UA", ""),
            environ.get("HTTP_SEC_CH_UA_PLATFORM", ""),
            environ.get("HTTP_SEC_CH_UA_MOBILE", ""),
            environ.get("HTTP_SEC_CH_UA_MODEL", ""),
        ),
        evidence=current.cookies.binding.evidence(environ),
    )
    # A GET only looks the mark up, and a refresh asks for the device's proof itself.
    may_gain_by_mark = environ["REQUEST_METHOD"] == "POST" and not request.path.startswith("/auth/refresh")
    if current.services.binding.is_enforced and found.device_id and may_gain_by_mark:
        with current.services.database.read() as connection:
            return without_copied_mark(current.services, connection, found)
    return found


def _device_id(current: Site, environ: WSGIEnvironment) -> str | None:
    device_ids = current.cookies.device_ids(environ)
    if len(device_ids) < 2:
        return device_ids[0] if device_ids else None
    return browser_cookies.choose_device_id(current.services, device_ids)


def requested_next() -> str | None:
    return next_urls.requested(request.environ, services().settings)


def adopt_next(unverified: str | None) -> None:
    next_urls.adopt(request.environ, unverified, services().settings)


def bearer_token_in(environ: WSGIEnvironment) -> str | None:
    scheme, _, token = environ.get("HTTP_AUTHORIZATION", "").partition(" ")
    return (token.strip() or None) if scheme.lower() == "bearer" else None


def bearer_token_if_any() -> str | None:
    return bearer_token_in(request.environ)


def unverified_bearer_token() -> str:
    if not (token := bearer_token_if_any()):
        raise Refusal("access_token_missing")
    return token


def bearer_identity() -> Identity:
    return authenticate(services(), unverified_bearer_token()).identity
