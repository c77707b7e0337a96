"""A browser's visit to a provider and back: the cookies that carry it, and the checks when it returns.

The browser carries the authorization request, sealed, so starting a visit stores nothing. Only one that the provider
has answered for leaves a row, which keeps it from being used twice. Each visit has a cookie of its own, so two tabs
cannot overwrite each other's. It ties the callback to the browser that set out, and is Lax, since the way back starts
on another site.
"""

import functools
import hmac
import json
import re
from dataclasses import asdict, replace

import sqlalchemy as sa
from flask import has_request_context, request

from authapp.domain import ids, limits
from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email
from authapp.domain.text import fitted_name
from authapp.errors import Refusal
from authapp.flows.core import Services
from authapp.infra import clock, vault
from authapp.infra.database.connections import Moment, metadata, upsert
from authapp.methods.providers.oauth import AuthorizationRequest, BadAnswer, GitHub, OAuthClient, Person
from authapp.methods.providers.openid import Google, Microsoft, OpenId
from authapp.settings.providers import Provider
from authapp.web import prefix
from authapp.web.context import services
from authapp.web.cookies import Cookie, Header

_LIFETIME = 20 * 60
_OPEN_PURPOSE, _FINISHED_PURPOSE = "authorization requests", "finished provider visits"
_IN_HEADER = re.compile(r"(?:^|;)[ \t]*(?:__Host-|__Secure-)?(provider_[0-9a-f]{12})=([^;]*)")
# A browser drops a cookie of over 4 KB, and a proxy may refuse a Cookie header of over 8 KB.
_LONGEST_NEXT = 2000
_MOST_BYTES = 4500
# In one answer, whose headers must fit a proxy's buffer.
_MOST_CLEARED = 8

spent = sa.Table(
    "spent_states",
    metadata,
    sa.Column("digest", sa.Text, primary_key=True),
    sa.Column("expires_at", Moment, nullable=False),
)


@functools.cache
def client_of(provider: Provider) -> OAuthClient:
    """The process's one client for a provider. It holds the provider's keys, and counts who is waiting."""
    kinds = {"openid": OpenId, "google": Google, "microsoft": Microsoft}
    return GitHub(provider) if provider.kind == "github" else kinds[provider.kind](provider)


def redirect_uri(services: Services, provider: Provider) -> str:
    """Under the request's own prefix, as the visit's cookie is. A forged one gains nothing: the provider checks it."""
    base = services.composer.public_url()
    if has_request_context():
        base = services.composer.public_origin() + prefix.mount_prefix(services.settings)
    return f"{base}/account/providers/{provider.name}/callback"


def identify(
    services: Services,
    client: Client,
    provider: Provider,
    visit: AuthorizationRequest,
    code: str,
    issuer: str | None,
) -> Person:
    """Ask the provider who came back, and spend the visit. No database connection is held while it answers."""
    bucket = limits.BAD_CALLBACKS_PER_IP.of(limits.network_of(client.ip), provider.name)
    with services.database.read() as connection:
        if is_spent(connection, visit.state) or clock.now() > visit.started_at + _LIFETIME:
            raise no_longer_open()
        services.limiter.check(connection, [bucket], clock.now())
    try:
        person = client_of(provider).identify(visit, redirect_uri(services, provider), code, issuer)
    except BadAnswer:
        # Or made-up codes could be sent until the provider shuts this site out.
        with services.database.write() as connection:
            services.limiter.count(connection, [bucket], clock.now())
        raise
    spend(services, visit.state, visit.started_at + _LIFETIME)
    # The person cannot mend these on our page, so what would be refused is cut or dropped.
    try:
        email = person.email.strip() if person.email and clean_email(person.email) else None
    except Refusal:
        email = None
    return replace(person, name=fitted_name(person.name or "") or None, email=email)


def is_spent(connection: sa.Connection, secret: str) -> bool:
    return bool(connection.scalar(sa.select(sa.exists().where(spent.c.digest == ids.digest(secret)))))


def spend(services: Services, secret: str, expires_at: float) -> None:
    with services.database.write() as connection:
        row = upsert(connection, spent).values(digest=ids.digest(secret), expires_at=expires_at)
        if not connection.execute(row.on_conflict_do_nothing().returning(spent.c.digest)).all():
            raise no_longer_open()


def no_longer_open() -> Refusal:
    return Refusal(
        "link_invalid",
        "This sign-in took too long, was already finished, or began in another browser. "
        "Start again, with cookies allowed for this site.",
    )


def opening_cookies(visit: AuthorizationRequest) -> list[Header]:
    """Set the visit's cookie. Abandoned visits make room, the oldest first, which is how browsers list them."""
    fields = asdict(replace(visit, next_url=_fitted(visit.next_url)))
    sealed = services().vault(_OPEN_PURPOSE).seal(json.dumps(fields, separators=(",", ":")))
    earlier = _IN_HEADER.findall(request.headers.get("Cookie", ""))
    excess = len(sealed) + sum(len(value) for _, value in earlier) - _MOST_BYTES
    headers = [_cookie(_name_for(visit.state)).set(sealed, _LIFETIME)]
    for name, value in earlier[:_MOST_CLEARED]:
        if excess > 0:
            headers.append(_cookie(name).set("", 0))
            excess -= len(value)
    return headers


def find_open(provider: Provider, state: str) -> AuthorizationRequest | None:
    """The visit that this browser carries for a callback's `state`."""
    for sealed in _cookie(_name_for(state)).read(request.environ) if ids.is_secret(state) else ():
        visit = vault.from_json(AuthorizationRequest, services().vault(_OPEN_PURPOSE).unseal(sealed))
        if visit and visit.provider == provider.name and hmac.compare_digest(visit.state, state):
            return visit
    return None


def closing_cookie(visit: AuthorizationRequest) -> Header:
    return _cookie(_name_for(visit.state)).clear()


def finished_cookie(visit: AuthorizationRequest, url: str) -> Header:
    """Remember where the browser's last finished visit led, for the Back button."""
    return _finished().set(services().vault(_FINISHED_PURPOSE).seal(f"{visit.state} {url}"), _LIFETIME)


def where_it_led(state: str) -> str | None:
    """The URL from `finished_cookie`, if it is about the visit with this `state`."""
    for sealed in _finished().read(request.environ):
        finished, _, url = (services().vault(_FINISHED_PURPOSE).unseal(sealed) or "").partition(" ")
        if url and finished == state:
            return url
    return None


def _name_for(state: str) -> str:
    return f"provider_{ids.digest(state)[:12]}"


def _cookie(name: str) -> Cookie:
    # On the path "/" it gets the __Host- prefix, so a sibling domain cannot plant a visit of its own.
    settings = services().settings
    return Cookie(name, "/" if settings.uses_https else f"{settings.mount_prefix}/account", "Lax", settings)


def _finished() -> Cookie:
    settings = services().settings
    return Cookie("finished_visit", f"{settings.mount_prefix}/account/providers", "Lax", settings)


def _fitted(url: str | None) -> str | None:
    """Shorten a URL for the cookie. It loses its query and then its path, so that it still leads to the app."""
    if not url:
        return None
    shorter = (url, re.split("[?#]", url)[0], (re.match(r"(https?://[^/]+)?", url) or [""])[0] + "/")
    return next(each for each in shorter if len(each) <= _LONGEST_NEXT)
