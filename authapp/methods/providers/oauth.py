"""Ask a provider who someone is, by OAuth 2.0's authorization code flow with PKCE. It knows nothing of accounts.

GitHub speaks plain OAuth, and is here. Every other provider adds OpenID Connect, which is in openid.py.
"""

import base64
import hashlib
import json
import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, ClassVar
from urllib.parse import quote, urlencode, urljoin, urlsplit

from authapp.domain import ids
from authapp.domain.text import printable
from authapp.errors import AuthappError
from authapp.infra import clock
from authapp.infra.http import Call, HttpClient, HttpError, Response, Unusable
from authapp.settings.providers import MAX_WAITING, Provider, is_safe_url

logger = logging.getLogger(__name__)

Json = dict[str, Any]

# For all the requests that one page needs.
TIMEOUT_SECONDS = 10.0
_MAX_BYTES = 512 * 1024
_MAX_REDIRECTS = 3


class Purpose(StrEnum):
    SIGN_IN = "sign_in"
    LINK = "link"
    CONFIRM = "confirm"


@dataclass(frozen=True, slots=True, repr=False)
class AuthorizationRequest:
    """One visit to a provider and back. Its `state` names it."""

    provider: str
    purpose: Purpose
    next_url: str | None
    remember: bool = True
    invitation: str | None = None
    # For linking or confirming: whose session made the request, and when they had last signed in.
    user_id: str = ""
    session_id: str = ""
    auth_time: int = 0
    state: str = field(default_factory=ids.new_secret)
    nonce: str = field(default_factory=ids.new_secret)
    # PKCE's code verifier.
    verifier: str = field(default_factory=ids.new_secret)
    started_at: float = field(default_factory=lambda: clock.now())


@dataclass(frozen=True, slots=True)
class Person:
    """An account at a provider, known by `issuer` and `subject`. The rest is what the provider says of it today."""

    issuer: str
    subject: str
    email: str | None
    email_verified: bool
    name: str | None


@dataclass(frozen=True, slots=True)
class Server:
    """A provider's endpoints, and what it supports."""

    issuer: str
    authorization_endpoint: str
    token_endpoint: str
    takes_secret_in_body: bool = True
    # It promises to put `iss` in every callback (RFC 9207).
    names_itself: bool = False
    # The rest are for OpenID Connect.
    keys_url: str = ""
    userinfo_url: str | None = None
    tells_auth_time: bool = False


class ProviderError(AuthappError):
    """A provider did not say who someone is. The text is for the operator, and holds no secret."""


class Unreachable(ProviderError):
    """The provider is slow, down or busy, so the same request may work later."""


class BadAnswer(ProviderError):
    """The provider refused, or said something that cannot be accepted."""


class NotFresh(BadAnswer):
    """The provider was asked to make the person sign in again, and did not."""


# What a provider is told to ask of someone who is signed in there already, by the purpose of the visit.
Prompts = Mapping[Purpose, Mapping[str, str]]
# For a provider that cannot be made to ask for the password again.
CHOOSE_ACCOUNT: Prompts = {each: {"prompt": "select_account"} for each in (Purpose.LINK, Purpose.CONFIRM)}


class OAuthClient(ABC):
    scope: str
    prompts: ClassVar[Prompts]

    def __init__(self, provider: Provider) -> None:
        self.provider, self._http = provider, HttpClient(MAX_WAITING, uses_proxy=True)

    def authorization_url(self, authorization: AuthorizationRequest, redirect_uri: str) -> str:
        with self._call() as call:
            endpoint = self._server(call).authorization_endpoint
        challenge = base64.urlsafe_b64encode(hashlib.sha256(authorization.verifier.encode()).digest())
        query = {
            "response_type": "code",
            "client_id": self.provider.client_id,
            "redirect_uri": redirect_uri,
            "scope": self.scope,
            "state": authorization.state,
            "nonce": authorization.nonce,
            "code_challenge": challenge.rstrip(b"="),
            "code_challenge_method": "S256",
            **self.prompts.get(authorization.purpose, {}),
        }
        return f"{endpoint.removesuffix('?')}{'&' if urlsplit(endpoint).query else '?'}{urlencode(query)}"

    def identify(
        self, authorization: AuthorizationRequest, redirect_uri: str, code: str, issuer: str | None
    ) -> Person:
        """Trade a callback's code for who the person is. The provider's tokens go no further than this."""
        with self._call() as call:
            server = self._server(call)
            if not (self._is_own_issuer(server, issuer) if issuer else not server.names_itself):
                raise BadAnswer("the callback did not name this provider as its issuer")
            tokens = self._redeem(call, server, redirect_uri, code, authorization.verifier)
            return self._learn(call, server, authorization, tokens)

    def try_out(self) -> bool:
        """Fetch what can be fetched without a person. False if there is nothing."""
        return False

    @abstractmethod
    def _server(self, call: Call) -> Server: ...

    @abstractmethod
    def _learn(self, call: Call, server: Server, authorization: AuthorizationRequest, tokens: Json) -> Person:
        """Find out whom the provider's tokens stand for."""

    def _is_own_issuer(self, server: Server, issuer: str) -> bool:
        return issuer == server.issuer

    def _call(self) -> Call:
        return self._http.call(TIMEOUT_SECONDS)

    def _redeem(self, call: Call, server: Server, redirect_uri: str, code: str, verifier: str) -> Json:
        form = {"grant_type": "authorization_code", "redirect_uri": redirect_uri, "code": code}
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        client_id, secret = self.provider.client_id, self.provider.client_secret
        if server.takes_secret_in_body:
            form |= {"client_id": client_id, "client_secret": secret}
        else:
            # RFC 6749, 2.3.1, asks for each part to be encoded.
            login = f"{quote(client_id, safe='')}:{quote(secret, safe='')}"
            headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        url, body = server.token_endpoint, urlencode(form | {"code_verifier": verifier}).encode()
        return as_object(_parsed(url, _fetch(call, url, headers, body)))

    @contextmanager
    def _fetching_details(self) -> Iterator[None]:
        """Once it is certain who the person is, a request that fails does not stop the sign-in."""
        try:
            yield
        except ProviderError as error:
            logger.warning("The provider %s named a person, but no more: %s", self.provider.name, error)


class GitHub(OAuthClient):
    """GitHub, whose API says who the person is."""

    scope = "user:email"
    prompts = CHOOSE_ACCOUNT

    def _server(self, call: Call) -> Server:
        issuer = f"{self.provider.issuer}/login/oauth"
        return Server(issuer, f"{issuer}/authorize", f"{issuer}/access_token")

    def _learn(self, call: Call, server: Server, authorization: AuthorizationRequest, tokens: Json) -> Person:
        host = urlsplit(self.provider.issuer).hostname or ""
        is_hosted = host == "github.com" or host.endswith(".ghe.com")
        api = f"https://api.{host}" if is_hosted else f"{self.provider.issuer}/api/v3"
        user = as_object(fetch_as_person(call, f"{api}/user", tokens))
        # The number, never the login, which can be given up and taken by someone else.
        if type(user.get("id")) is not int or not 0 < user["id"] < 2**63:
            raise BadAnswer("its user has no id")
        best: Json = {}
        with self._fetching_details():
            # The profile shows only a public email address. This has the private ones, and says which are verified.
            listed = fetch_as_person(call, f"{api}/user/emails?per_page=100", tokens)
            best = max(filter(_takes_mail, listed), key=_preference, default={})
        name, is_verified = text_in(user, "name") or text_in(user, "login"), best.get("verified") is True
        return Person(self.provider.issuer, str(user["id"]), best.get("email"), is_verified, name)


def _takes_mail(entry: object) -> bool:
    email = text_in(entry, "email") if isinstance(entry, dict) else None
    return email is not None and "@users.noreply." not in email


def _preference(entry: Json) -> tuple[bool, bool]:
    return entry.get("verified") is True, entry.get("primary") is True


def fetch_as_person(call: Call, url: str, tokens: Json) -> Any:
    """Fetch with the person's access token. It follows no redirect, which would take the token along."""
    if not (access_token := text_in(tokens, "access_token")):
        raise BadAnswer("it sent no access token")
    return _parsed(url, _fetch(call, url, {"Authorization": f"Bearer {access_token}"}))


def fetch_public(call: Call, url: str) -> Json:
    """Fetch a document that needs no secret, following redirects within its origin."""
    for _ in range(1 + _MAX_REDIRECTS):
        response = _fetch(call, url, {})
        if not (300 <= response.status < 400 and (location := response.headers.get("Location"))):
            return as_object(_parsed(url, response))
        url = _redirected(url, location)
    raise BadAnswer(f"{_where(url)} redirects too often")


def _fetch(call: Call, url: str, headers: Mapping[str, str], body: bytes | None = None) -> Response:
    try:
        return call.fetch(url, {"Accept": "application/json", **headers}, body, max_bytes=_MAX_BYTES)
    except HttpError as error:
        kind = BadAnswer if isinstance(error, Unusable) else Unreachable
        raise kind(f"{_where(url)}: {error}") from None


def _parsed(url: str, response: Response) -> Any:
    """The body of a good answer: a JSON object or list, or a JWT as text."""
    try:
        answer = json.loads(response.body)
    except (ValueError, RecursionError):
        answer = None
    # GitHub refuses with status 200.
    error = f" with {error_in(answer)}" if isinstance(answer, dict) and answer.get("error") else ""
    if error or response.status != 200:
        kind = Unreachable if response.status >= 500 or response.status == 429 else BadAnswer
        raise kind(f"{_where(url)} answered {response.status}{error}")
    if response.headers.get_content_type() == "application/jwt":
        return response.body.decode(errors="replace").strip()
    if not isinstance(answer, dict | list):
        raise BadAnswer(f"{_where(url)} did not answer with JSON")
    return answer


def _redirected(url: str, location: str) -> str:
    """Where a redirect leads. Another host or port, or plain http, may be someone else, with keys of their own."""
    with suppress(ValueError):
        if is_safe_url(target := urljoin(url, location)) and _origin(target) == _origin(url):
            return target
    raise BadAnswer(f"{_where(url)} redirects to {printable(_where(location), 200)!a}, outside its origin")


def _origin(url: str) -> tuple[str, str | None, int]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)


def _where(url: str) -> str:
    return url.partition("?")[0]


def error_in(answer: Mapping[str, object]) -> str:
    """Name an OAuth error for the log: its code, and the numbers by which Microsoft tells one cause from another.

    The description is left out, since it could quote a secret or be a stranger's words.
    """
    code, listed = answer.get("error"), answer.get("error_codes")
    name = code if isinstance(code, str) and re.fullmatch(r"[a-z_]{1,40}", code) else "an error"
    numbers = [str(each) for each in listed if type(each) is int] if isinstance(listed, list) else []
    numbers = numbers or re.findall(r"^(?:AADSTS|MSIS)[0-9]+", str(answer.get("error_description")))
    return name + (f" ({', '.join(numbers):.40})" if numbers else "")


def as_object(answer: object) -> Json:
    if not isinstance(answer, dict):
        raise BadAnswer("it sent something else where a JSON object was due")
    return answer


def text_in(answer: Json, name: str) -> str | None:
    value = answer.get(name)
    return value if value and isinstance(value, str) else None
