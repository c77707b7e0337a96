"""What a view needs to know: the installation that it serves, and the client, `next` and token of its request."""

import functools
import ipaddress
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from wsgiref.types import WSGIEnvironment

from flask import Flask, current_app, has_request_context, request

from authapp.binding.checks import without_copied_device_id
from authapp.domain.devices import MAX_USER_AGENT_LENGTH, Client, ClientHints
from authapp.domain.tokens.access import Identity
from authapp.errors import Refusal
from authapp.flows.core import Services
from authapp.flows.operator.secret_keys import Process
from authapp.flows.sessions import browser_cookies
from authapp.flows.sessions.grants import authenticate
from authapp.infra.database.connections import OUTAGES
from authapp.runtime import Runtime
from authapp.web.cookies import Cookies
from authapp.web.middleware.errors import as_refusal
from authapp.web.next_urls import safe_next

_NEXT = "authapp.next"
_MAX_IP = 64
_WITH_PORT = re.compile(r"\[([^\]]+)\](?::[0-9]+)?|([0-9.]+):[0-9]+")


class Installation:
    """One installation, kept in `app.extensions["authapp"]`."""

    def __init__(self, app: Flask, services: Services, runtime: Runtime) -> None:
        # authapp's own app, also when this is found in a host.
        self.app = app
        self.services = services
        self.runtime = runtime
        self.cookies = Cookies(services.settings, services.binding.offer)


def installation() -> Installation:
    try:
        found: Installation = current_app.extensions["authapp"]
    except KeyError:
        raise RuntimeError(
            "This app has no authapp. Call authapp.Authapp(app), or init_app, first."
        ) from None
    return found


def services() -> Services:
    return installation().services


@contextmanager
def ready_services() -> Iterator[Services]:
    """The services for a call from the host's code, which may come before any request to authapp has started them.

    An outage leaves as a Refusal, so that the host never takes it for a fault of its own database.
    """
    current = installation()
    try:
        if has_request_context():
            current.runtime.start()
        else:
            # A script, or a server that has yet to fork, must not start the background jobs.
            current.runtime.prepare_database(Process.SCRIPT)
        yield current.services
    except OUTAGES as error:
        raise as_refusal(error) from error


def client() -> Client:
    """Describe this request for a flow."""
    current, environ = installation(), request.environ
    found = Client(
        ip=client_ip(environ, current.services.settings.trusted_proxies),
        user_agent=environ.get("HTTP_USER_AGENT", "")[:MAX_USER_AGENT_LENGTH],
        device_id=device_id_in(current, environ),
        next_url=requested_next(),
        hints=ClientHints(
            environ.get("HTTP_SEC_CH_UA", ""),
            environ.get("HTTP_SEC_CH_UA_PLATFORM", ""),
            environ.get("HTTP_SEC_CH_UA_MOBILE", ""),
            environ.get("HTTP_SEC_CH_UA_MODEL", ""),
        ),
        evidence=current.cookies.evidence(environ),
    )
    # A GET only looks the device id up, and a refresh asks for the device's proof itself.
    may_gain_by_id = environ["REQUEST_METHOD"] == "POST" and not request.path.startswith("/auth/refresh")
    if current.services.binding.is_enforced and found.device_id and may_gain_by_id:
        with current.services.database.read() as connection:
            return without_copied_device_id(current.services, connection, found)
    return found


def device_id_in(current: Installation, environ: WSGIEnvironment) -> str | None:
    device_ids = current.cookies.device_ids(environ)
    if len(device_ids) < 2:
        return device_ids[0] if device_ids else None
    return browser_cookies.choose_device_id(current.services, device_ids)


def client_ip(environ: Mapping[str, Any], trusted_proxies: int) -> str | None:
    """The client's true IP address. Each proxy appends the one it saw; anything before those is the client's claim."""
    if trusted_proxies:
        hops = environ.get("HTTP_X_FORWARDED_FOR", "").rsplit(",", trusted_proxies)
        if len(hops) >= trusted_proxies and (ip := _normalised(hops[-trusted_proxies].strip()[:_MAX_IP])):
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


def requested_next() -> str | None:
    """Where this request asks to lead on to, if that is allowed."""
    environ = request.environ
    if _NEXT not in environ and environ.get("QUERY_STRING"):
        environ[_NEXT] = safe_next(request.args.get("next"), services().settings)
    return environ.get(_NEXT)


def adopt_next(unverified: str | None) -> None:
    """Take a `next` that came with a mailed link or in a JSON body, in place of the query's."""
    if url := safe_next(unverified, services().settings):
        request.environ[_NEXT] = url


def bearer_token_in(environ: WSGIEnvironment) -> str | None:
    """The token in the Authorization header. JSON routes take an access token from nowhere else."""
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
