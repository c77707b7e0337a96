"""OpenID Connect: find a provider's endpoints by discovery, and learn who the person is from its ID token."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from authapp.domain.text import printable
from authapp.infra import clock
from authapp.methods.providers.protocol import id_tokens
from authapp.methods.providers.protocol.messages import (
    AuthorizationParameters,
    BadAnswer,
    NotFresh,
    Person,
    Prompt,
    Unreachable,
)
from authapp.methods.providers.protocol.oauth import Json, OAuthClient, Server, as_object, list_in, text_in
from authapp.settings.providers import DISCOVERY_PATH, Provider, is_safe_url

_KEEP_SECONDS = 3600
_SUBJECT = re.compile(r"[ -~]{1,255}")


@dataclass(frozen=True, slots=True)
class _Discovered:
    server: Server
    keys_url: str
    userinfo_url: str | None
    tells_auth_time: bool
    fetched_at: float


class OpenId(OAuthClient):
    scope = "openid email profile"
    prompts: Mapping[Prompt, Mapping[str, str]] = {Prompt.SIGN_IN_AGAIN: {"prompt": "login", "max_age": "0"}}

    def __init__(self, provider: Provider) -> None:
        super().__init__(provider)
        self._discovered: _Discovered | None = None
        self._keys: tuple[float, list[Json]] = (0, [])

    def try_out(self) -> bool:
        self._discovered = self.transport.within_limits(self._discover)
        if not self.transport.within_limits(self._fetch_keys):
            raise BadAnswer("it publishes no signing key")
        return True

    def _server(self) -> Server:
        return self._discovery().server

    def _known_server(self) -> Server | None:
        known = self._discovered
        return known.server if known and clock.now() - known.fetched_at < _KEEP_SECONDS else None

    def _discovery(self) -> _Discovered:
        if not (self._discovered and self._known_server()):
            self._discovered = self._discover()
        return self._discovered

    def _discover(self) -> _Discovered:
        document = as_object(self.transport.fetch(self.provider.issuer + DISCOVERY_PATH))
        issuer = text_in(document, "issuer") or ""
        if not self._may_call_itself(issuer):
            raise BadAnswer(f"its discovery document names another issuer, {printable(issuer, 200)!a}")
        ways = list_in(document, "token_endpoint_auth_methods_supported")
        claims = list_in(document, "claims_supported")
        server = Server(
            issuer,
            _url_in(document, "authorization_endpoint"),
            _url_in(document, "token_endpoint"),
            takes_secret_in_body=self._prefers_secret_in_body(ways),
            names_itself=document.get("authorization_response_iss_parameter_supported") is True,
        )
        userinfo = _url_in(document, "userinfo_endpoint") if document.get("userinfo_endpoint") else None
        tells_auth_time = not claims or "auth_time" in claims
        return _Discovered(server, _url_in(document, "jwks_uri"), userinfo, tells_auth_time, clock.now())

    def _may_call_itself(self, issuer: str) -> bool:
        return issuer in (self.provider.issuer, f"{self.provider.issuer}/")

    def _prefers_secret_in_body(self, ways: list[str]) -> bool:
        return "client_secret_post" in ways and "client_secret_basic" not in ways

    def _person(self, parameters: AuthorizationParameters, tokens: Json) -> Person:
        claims, key = self._verified(text_in(tokens, "id_token") or "")
        id_tokens.check_claims(claims, self.provider.client_id, parameters.nonce)
        issuer, subject = self._issuer_of(claims, key), text_in(claims, "sub") or ""
        if not _SUBJECT.fullmatch(subject):
            raise BadAnswer("the ID token's subject is not up to 255 characters of ASCII")
        if parameters.prompt is Prompt.SIGN_IN_AGAIN and not self._is_fresh(claims, parameters):
            raise NotFresh("the ID token's auth_time is missing, or older than the request")
        more = {} if "email" in claims and "name" in claims else self._userinfo(tokens, claims)
        # An email address and the word on whether it is verified have to come from one place.
        source = claims if text_in(claims, "email") else more
        name = text_in(claims, "name") or text_in(more, "name")
        return Person(issuer, subject, text_in(source, "email"), self._vouches_for_email(source), name)

    def _verified(self, id_token: str) -> tuple[Json, Json]:
        """The claims, and the key that signed them. Tokens come straight from the provider, so nobody else can
        make us fetch its keys again."""
        fetched_at, keys = self._keys
        found = id_tokens.verify(id_token, keys) if clock.now() - fetched_at < _KEEP_SECONDS else None
        if not (found := found or id_tokens.verify(id_token, self._fetch_keys())):
            raise BadAnswer("the ID token is not signed by any of its published keys")
        return found

    def _fetch_keys(self) -> list[Json]:
        listed = list_in(as_object(self.transport.fetch(self._discovery().keys_url)), "keys")
        self._keys = clock.now(), [key for key in listed if isinstance(key, dict)]
        return self._keys[1]

    def _issuer_of(self, claims: Json, key: Json) -> str:
        if not self._is_own_issuer(text_in(claims, "iss") or ""):
            raise BadAnswer("the ID token is from another issuer")
        return self._server().issuer

    def _is_fresh(self, claims: Json, parameters: AuthorizationParameters) -> bool:
        # The request passes through the browser, where `max_age` can be taken out. So silence is no yes.
        if (signed_in_at := claims.get("auth_time")) is None:
            return not self._discovery().tells_auth_time
        return (
            isinstance(signed_in_at, int | float) and signed_in_at >= parameters.asked_at - id_tokens.LEEWAY
        )

    def _userinfo(self, tokens: Json, claims: Json) -> Json:
        if not (url := self._discovery().userinfo_url):
            return {}
        try:
            answer = as_object(self._fetch_as_person(url, tokens))
        except (BadAnswer, Unreachable):
            if text_in(claims, "email"):
                return {}
            raise
        if answer.get("sub") != claims["sub"]:
            raise BadAnswer("its userinfo is about someone else")
        return answer

    def _vouches_for_email(self, claims: Json) -> bool:
        return is_true(claims.get("email_verified"))


def is_true(claim: object) -> bool:
    """Some providers put it in quotes."""
    return claim is True or claim == "true"


def _url_in(document: Json, name: str) -> str:
    if not is_safe_url(url := text_in(document, name) or ""):
        raise BadAnswer(f"its discovery document has no https URL as {name}")
    return url
