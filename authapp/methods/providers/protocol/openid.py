"""Check an ID token: PyJWT its signature, and Authlib its claims.

OpenID Connect: find a provider's endpoints by discovery, and learn who the person is from its ID token.
"""

import contextlib
import json
import re
import string
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import jwt
from authlib.oidc.core import CodeIDToken

from authapp.domain.text import printable
from authapp.infra import clock
from authapp.methods.providers.protocol.messages import (
    AuthorizationParameters,
    BadAnswer,
    NotFresh,
    Person,
    Prompt,
    error_code,
)
from authapp.methods.providers.protocol.oauth import Json, OAuthClient, Server, as_object, list_in, text_in
from authapp.settings.providers import DISCOVERY_PATH, Provider, is_safe_url

# How far a provider's clock may be from ours, in seconds.
LEEWAY = 60

# Never "none", and no HMAC, whose key would be a public one.
_ALGORITHMS = (*(f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)), "EdDSA")
# Authlib would also refuse a token for the shape of a claim that decides nothing here, such as `amr`.
_CHECKED_CLAIMS = ("iss", "aud", "azp", "exp", "iat", "nbf", "nonce")
_MALFORMED = (jwt.PyJWTError, ValueError, TypeError, LookupError, RecursionError)


def verify(token: str, keys: Sequence[Json], what: str) -> tuple[Json, Json] | None:
    """The claims and the key that signed them, if one of these did. Errors call the token `what`."""
    try:
        header = jwt.get_unverified_header(token)
    except _MALFORMED:
        raise BadAnswer(f"its {what} is missing or malformed") from None
    if (algorithm := header.get("alg")) not in _ALGORITHMS:
        raise BadAnswer(f"its {what} is not signed with a public-key algorithm")
    # RFC 7515 has a token refused for a critical extension that is not understood. PyJWT 2.8 lets it pass.
    if "crit" in header:
        raise BadAnswer(f"its {what} is missing or malformed")
    for key in keys:
        if header.get("kid") in (None, key.get("kid")) and key.get("use", "sig") == "sig":
            with contextlib.suppress(*_MALFORMED):
                payload = jwt.PyJWS().decode(token, jwt.PyJWK(key, algorithm).key, [algorithm])
                # NaN is no JSON, and as a time it would never have passed.
                return as_object(json.loads(payload, parse_constant=str)), key
    return None


def subject_in(claims: Json) -> str | None:
    """The `sub` claim, if it is up to 255 characters of ASCII. Some providers send a whole number."""
    subject = str(claims["sub"]) if type(claims.get("sub")) in (str, int) else ""
    return subject if re.fullmatch(r"[ -~]{1,255}", subject) else None


def check_claims(claims: Json, client_id: str, nonce: str) -> None:
    """Check whom the token names, whom it is for, and when. Providers spell the issuer in ways of their own."""
    if not (subject := subject_in(claims)):
        raise BadAnswer("the ID token's subject is not up to 255 characters of ASCII")
    checked = {"sub": subject} | {name: claims[name] for name in _CHECKED_CLAIMS if name in claims}
    options = {"aud": {"essential": True, "value": client_id}}
    try:
        token = CodeIDToken(checked, {}, options, {"client_id": client_id, "nonce": nonce})
        token.validate(int(clock.now()), LEEWAY)
    # Authlib's errors have no one root across its versions, and a claim of the wrong type raises Python's own.
    except Exception as error:
        reason = error_code(getattr(error, "error", None))
        claim = error_code(getattr(error, "claim", None) or getattr(error, "claim_name", "unnamed"))
        raise BadAnswer(f"its ID token was not accepted: {reason} ({claim})") from None


_KEEP_SECONDS = 3600
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


@dataclass(frozen=True, slots=True)
class _Discovered:
    server: Server
    keys_url: str
    userinfo_url: str | None
    tells_auth_time: bool
    fetched_at: float


class OpenId(OAuthClient):
    scope = "openid email profile"
    # `max_age` makes a provider send `auth_time`. With 0, GitLab asks again after its own sign-in page, whenever
    # the way back from there takes over a second.
    prompts: Mapping[Prompt, Mapping[str, str]] = {
        Prompt.SIGN_IN_AGAIN: {"prompt": "login", "max_age": str(LEEWAY)}
    }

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
        document = as_object(self.transport.fetch_public(self.provider.issuer + DISCOVERY_PATH))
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
        userinfo = text_in(document, "userinfo_endpoint")
        tells_auth_time = not claims or "auth_time" in claims
        return _Discovered(server, _url_in(document, "jwks_uri"), userinfo, tells_auth_time, clock.now())

    def _may_call_itself(self, issuer: str) -> bool:
        return issuer in (self.provider.issuer, f"{self.provider.issuer}/")

    def _prefers_secret_in_body(self, ways: list[str]) -> bool:
        return "client_secret_post" in ways and "client_secret_basic" not in ways

    def _learn(self, parameters: AuthorizationParameters, tokens: Json) -> Iterator[Person]:
        claims, key = self._verified(text_in(tokens, "id_token") or "", "ID token")
        check_claims(claims, self.provider.client_id, parameters.nonce)
        issuer = self._issuer_of(claims, key)
        if parameters.prompt is Prompt.SIGN_IN_AGAIN and not self._is_fresh(claims, parameters):
            raise NotFresh("the ID token's auth_time is missing, or is not a time since the request")
        yield (person := self._person(issuer, claims, {}))
        if not (person.email and person.name and claims.get("email_verified") is not None):
            yield self._person(issuer, claims, self._userinfo(tokens, person))

    def _person(self, issuer: str, claims: Json, userinfo: Json) -> Person:
        """The person as the ID token has them. Userinfo only fills its gaps."""
        # A word on whether an email address is verified holds only for the one that it came with.
        source = claims if text_in(claims, "email") else userinfo
        if source.get("email_verified") is None and _has_same_email(source, userinfo):
            source = source | {"email_verified": userinfo.get("email_verified")}
        email, name = text_in(source, "email"), _name_in(claims) or _name_in(userinfo)
        return Person(
            issuer, str(claims["sub"]), email, bool(email) and self._vouches_for_email(source), name
        )

    def _verified(self, token: str, what: str) -> tuple[Json, Json]:
        """The claims, and the key that signed them. Tokens come straight from the provider, so nobody else can
        make us fetch its keys again."""
        fetched_at, keys = self._keys
        found = verify(token, keys, what) if clock.now() - fetched_at < _KEEP_SECONDS else None
        if not (found := found or verify(token, self._fetch_keys(), what)):
            raise BadAnswer(f"its {what} is not signed by any of its published keys")
        return found

    def _fetch_keys(self) -> list[Json]:
        listed = list_in(as_object(self.transport.fetch_public(self._discovery().keys_url)), "keys")
        self._keys = clock.now(), [key for key in listed if isinstance(key, dict)]
        return self._keys[1]

    def _issuer_of(self, claims: Json, key: Json) -> str:
        if not self._is_own_issuer(text_in(claims, "iss") or ""):
            raise BadAnswer("the ID token is from another issuer")
        return self._server().issuer

    def _is_fresh(self, claims: Json, parameters: AuthorizationParameters) -> bool:
        # The request passes through the browser, where `max_age` can be taken out. So the claim has to be there.
        if (signed_in_at := claims.get("auth_time")) is None:
            return not self._discovery().tells_auth_time
        if not re.fullmatch(r"[0-9]+(\.[0-9]+)?", str(signed_in_at)):
            return False
        # The upper bound, since any time in milliseconds would pass the lower one.
        return parameters.asked_at - LEEWAY <= float(signed_in_at) <= clock.now() + LEEWAY

    def _userinfo(self, tokens: Json, person: Person) -> Json:
        if not (url := self._discovery().userinfo_url):
            return {}
        answer = self._fetch_as_person(_safe(url, "userinfo_endpoint"), tokens)
        userinfo = self._signed_userinfo(answer) if isinstance(answer, str) else as_object(answer)
        if subject_in(userinfo) != person.subject:
            raise BadAnswer("its userinfo is about someone else")
        return userinfo

    def _signed_userinfo(self, token: str) -> Json:
        claims, _ = self._verified(token, "userinfo")
        issuer, ours = self._server().issuer, self.provider.client_id
        if claims.get("iss", issuer) != issuer or ours not in (
            claims.get("aud", ours),
            *list_in(claims, "aud"),
        ):
            raise BadAnswer("its userinfo is from another issuer, or for another client")
        return claims

    def _vouches_for_email(self, claims: Json) -> bool:
        return is_true(claims.get("email_verified"))


def is_true(claim: object) -> bool:
    """Whether a claim says yes. Some providers put it in quotes, and Microsoft may send "1"."""
    return str(claim).lower() in ("true", "1")


def _name_in(claims: Json) -> str | None:
    parts = (text_in(claims, "given_name"), text_in(claims, "family_name"))
    return text_in(claims, "name") or " ".join(filter(None, parts)) or None


def _has_same_email(one: Json, other: Json) -> bool:
    """Whether they differ in ASCII case at most. Unicode's case rules would make two mailboxes one."""
    first, second = (text_in(each, "email") or "" for each in (one, other))
    return first.translate(_ASCII_LOWER) == second.translate(_ASCII_LOWER)


def _url_in(document: Json, name: str) -> str:
    return _safe(text_in(document, name) or "", name)


def _safe(url: str, name: str) -> str:
    if not is_safe_url(url):
        raise BadAnswer(f"its discovery document has no https URL as {name}")
    return url
