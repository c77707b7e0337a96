"""An authorization request is one visit to a provider and back. Its `state` names it.

The browser carries it, sealed, so starting one stores nothing. Only one that the provider has answered for leaves
a row, which keeps it from being used twice.

Each authorization request has a cookie of its own, so two tabs cannot overwrite each other's.

It ties the callback to the browser that made the request. It is Lax, since the way back starts on another site.
"""

import hmac
import json
import re
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum

import sqlalchemy as sa
from flask import request

from authapp.domain import ids, limits
from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email
from authapp.domain.text import fitted_name
from authapp.domain.tokens.access import Identity
from authapp.errors import Refusal
from authapp.flows.core import Services
from authapp.infra import clock, vault
from authapp.infra.database.connections import Moment, metadata, upsert
from authapp.methods.providers.protocol import client_of
from authapp.methods.providers.protocol.messages import AuthorizationParameters, BadAnswer, Person, Prompt
from authapp.settings.providers import Provider
from authapp.web.context import services
from authapp.web.cookies import Cookie, Header

LIFETIME = 20 * 60

spent = sa.Table(
    "spent_states",
    metadata,
    sa.Column("digest", sa.Text, primary_key=True),
    sa.Column("expires_at", Moment, nullable=False),
)


class Purpose(StrEnum):
    SIGN_IN = "sign_in"
    LINK = "link"
    CONFIRM = "confirm"


_PROMPTS = {
    Purpose.SIGN_IN: Prompt.NOTHING,
    Purpose.LINK: Prompt.WHICH_ACCOUNT,
    Purpose.CONFIRM: Prompt.SIGN_IN_AGAIN,
}


@dataclass(frozen=True, slots=True, repr=False)
class AuthorizationRequest:
    provider: str
    purpose: Purpose
    next_url: str | None
    remember: bool = True
    invitation: str | None = None
    # Whose session made the request, and when they had last signed in, for a link or a confirmation.
    user_id: str = ""
    session_id: str = ""
    auth_time: int = 0
    state: str = field(default_factory=ids.new_secret)
    nonce: str = field(default_factory=ids.new_secret)
    verifier: str = field(default_factory=ids.new_secret)
    started_at: float = field(default_factory=lambda: clock.now())

    @property
    def identity(self) -> Identity:
        """It only names the session, since the page cookie may lapse on the way. Flows check that it is live."""
        return Identity(self.user_id, self.session_id, email="", roles=(), auth_time=self.auth_time, amr=())


def seal(services: Services, authorization: AuthorizationRequest) -> str:
    return services.vault("authorization requests").seal(
        json.dumps(asdict(authorization), separators=(",", ":"))
    )


def unseal(services: Services, sealed: str) -> AuthorizationRequest | None:
    return vault.from_json(AuthorizationRequest, services.vault("authorization requests").unseal(sealed))


def redirect_uri(services: Services, name: str) -> str:
    return f"{services.composer.public_url()}/account/providers/{name}/callback"


def authorization_url(services: Services, provider: Provider, authorization: AuthorizationRequest) -> str:
    return client_of(provider).authorization_url(_parameters(services, authorization))


def identify(
    services: Services,
    client: Client,
    provider: Provider,
    authorization: AuthorizationRequest,
    code: str,
    issuer: str | None,
) -> Person:
    """Ask the provider who came back. No database connection is held while it answers."""
    bucket = limits.BAD_CALLBACKS_PER_IP.of(limits.network_of(client.ip), provider.name)
    with services.database.read() as connection:
        if is_spent(connection, authorization.state) or clock.now() > authorization.started_at + LIFETIME:
            raise no_longer_open()
        services.limiter.check(connection, [bucket], clock.now())
    try:
        person = client_of(provider).identify(_parameters(services, authorization), code, issuer)
    except BadAnswer:
        # Or made-up codes could be sent until the provider shuts this site out.
        with services.database.write() as connection:
            services.limiter.count(connection, [bucket], clock.now())
        raise
    spend(services, authorization.state, authorization.started_at + LIFETIME)
    return _cleaned(person)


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


def _parameters(services: Services, authorization: AuthorizationRequest) -> AuthorizationParameters:
    uri, prompt = redirect_uri(services, authorization.provider), _PROMPTS[authorization.purpose]
    return AuthorizationParameters(
        uri,
        authorization.state,
        authorization.nonce,
        authorization.verifier,
        prompt,
        authorization.started_at,
    )


def _cleaned(person: Person) -> Person:
    """The person cannot mend these on our page, so what would be refused is cut or dropped."""
    name = fitted_name(person.name or "")
    try:
        email = person.email if person.email and clean_email(person.email) else None
    except Refusal:
        email = None
    return replace(person, name=name or None, email=email and email.strip())


_IN_HEADER = re.compile(r"(?:^|;)[ \t]*(?:__Host-|__Secure-)?(provider_[0-9a-f]{12})=([^;]*)")
# A browser drops a cookie of over 4 KB, and a proxy may refuse a Cookie header of over 8 KB.
_LONGEST_NEXT = 2000
_MOST_BYTES = 4500
# In one answer, whose headers must fit a proxy's buffer.
_MOST_CLEARED = 8


def carrying(authorization: AuthorizationRequest) -> list[Header]:
    """Abandoned requests make room, the oldest first, which is the order in which browsers list them."""
    sealed = seal(services(), replace(authorization, next_url=_fitted(authorization.next_url)))
    earlier = _IN_HEADER.findall(request.headers.get("Cookie", ""))
    excess = len(sealed) + sum(len(value) for _, value in earlier) - _MOST_BYTES
    headers = [_cookie(_name_for(authorization.state)).set(sealed, LIFETIME)]
    for name, value in earlier[:_MOST_CLEARED]:
        if excess > 0:
            headers.append(_cookie(name).set("", 0))
            excess -= len(value)
    return headers


def find(name: str, state: str) -> AuthorizationRequest | None:
    for sealed in _cookie(_name_for(state)).read(request.environ) if ids.is_secret(state) else ():
        authorization = unseal(services(), sealed)
        if (
            authorization
            and authorization.provider == name
            and hmac.compare_digest(authorization.state, state)
        ):
            return authorization
    return None


def ending(authorization: AuthorizationRequest) -> Header:
    return _cookie(_name_for(authorization.state)).clear()


def _name_for(state: str) -> str:
    return f"provider_{ids.digest(state)[:12]}"


def _cookie(name: str) -> Cookie:
    # On the path "/" it gets the __Host- prefix, so a sibling domain cannot plant a request of its own.
    settings = services().settings
    return Cookie(name, "/" if settings.uses_https else f"{settings.mount_prefix}/account", "Lax", settings)


def _fitted(url: str | None) -> str | None:
    """One that is too long loses its query and then its path, so that it still leads to the app."""
    if not url:
        return None
    shorter = (url, re.split("[?#]", url)[0], (re.match(r"(https?://[^/]+)?", url) or [""])[0] + "/")
    return next(each for each in shorter if len(each) <= _LONGEST_NEXT)
