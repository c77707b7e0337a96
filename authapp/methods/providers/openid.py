"""OpenID Connect: find a provider's endpoints by discovery, and learn who the person is from its ID token.

Google and Microsoft each differ from it in a few ways, and have a subclass.
"""

import contextlib
import json
import math
import re
import string
from collections.abc import Sequence
from typing import Any, ClassVar

import jwt

from authapp.domain.text import printable
from authapp.infra import clock
from authapp.infra.http import Call
from authapp.methods.providers import oauth
from authapp.methods.providers.oauth import BadAnswer, Json, Person, Purpose, Server, as_object, text_in
from authapp.settings.providers import DISCOVERY_PATH, is_safe_url

# How far a provider's clock may be from ours, in seconds.
_LEEWAY = 60
# How long its discovery document and its keys are kept.
_KEEP_SECONDS = 3600
# Never "none", and no HMAC, whose key would be a public one.
_ALGORITHMS = (*(f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)), "EdDSA")
_MALFORMED = (jwt.PyJWTError, ValueError, TypeError, LookupError, RecursionError)
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_ANY_TENANT = "{tenantid}"
_TENANT_ID = "[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"


class OpenId(oauth.OAuthClient):
    scope = "openid email profile"
    # `max_age` makes a provider send `auth_time`. With 0, GitLab asks again after its own sign-in page, whenever
    # the way back from there takes over a second.
    prompts: ClassVar[oauth.Prompts] = {Purpose.CONFIRM: {"prompt": "login", "max_age": str(_LEEWAY)}}
    # Each with the time at which it was fetched.
    _discovered: tuple[float, Server | None] = (0, None)
    _keys: tuple[float, Sequence[Json]] = (0, ())

    def try_out(self) -> bool:
        with self._call() as call:
            server = self._discover(call)
        with self._call() as call:
            if not self._fetch_keys(call, server):
                raise BadAnswer("it publishes no signing key")
        return True

    def _server(self, call: Call) -> Server:
        fetched_at, server = self._discovered
        return server if server and clock.now() - fetched_at < _KEEP_SECONDS else self._discover(call)

    def _discover(self, call: Call) -> Server:
        document = oauth.fetch_public(call, self.provider.issuer + DISCOVERY_PATH)
        issuer, claims = text_in(document, "issuer") or "", _list_in(document, "claims_supported")
        if not self._may_call_itself(issuer):
            raise BadAnswer(f"its discovery document names another issuer, {printable(issuer, 200)!a}")
        ways = _list_in(document, "token_endpoint_auth_methods_supported")
        server = Server(
            issuer,
            _safe(text_in(document, "authorization_endpoint"), "authorization_endpoint"),
            _safe(text_in(document, "token_endpoint"), "token_endpoint"),
            takes_secret_in_body=self._prefers_secret_in_body(ways),
            names_itself=document.get("authorization_response_iss_parameter_supported") is True,
            keys_url=_safe(text_in(document, "jwks_uri"), "jwks_uri"),
            userinfo_url=text_in(document, "userinfo_endpoint"),
            tells_auth_time=not claims or "auth_time" in claims,
        )
        self._discovered = clock.now(), server
        return server

    def _may_call_itself(self, issuer: str) -> bool:
        return issuer in (self.provider.issuer, f"{self.provider.issuer}/")

    def _prefers_secret_in_body(self, ways: list[str]) -> bool:
        return "client_secret_post" in ways and "client_secret_basic" not in ways

    def _learn(
        self, call: Call, server: Server, authorization: oauth.AuthorizationRequest, tokens: Json
    ) -> Person:
        claims, key = self._verified(call, server, text_in(tokens, "id_token") or "", "ID token")
        _check_claims(claims, self.provider.client_id, authorization.nonce)
        issuer = self._issuer_of(server, claims, key)
        is_confirming = authorization.purpose is Purpose.CONFIRM
        if is_confirming and not self._is_fresh(server, claims, authorization.started_at):
            raise oauth.NotFresh("the ID token's auth_time is missing, or is not a time since the request")
        userinfo: Json = {}
        if not (text_in(claims, "email") and _name_in(claims) and claims.get("email_verified") is not None):
            with self._fetching_details():
                userinfo = self._userinfo(call, server, tokens, str(claims["sub"]))
        # Userinfo only fills gaps. Its `email_verified` holds only for the email address that it came with.
        source = claims if text_in(claims, "email") else userinfo
        if source.get("email_verified") is None and _has_same_email(source, userinfo):
            source = source | {"email_verified": userinfo.get("email_verified")}
        email, name = text_in(source, "email"), _name_in(claims) or _name_in(userinfo)
        is_verified = bool(email) and self._vouches_for_email(source)
        return Person(issuer, str(claims["sub"]), email, is_verified, name)

    def _verified(self, call: Call, server: Server, token: str, what: str) -> tuple[Json, Json]:
        """A token's claims, and the published key that signed them. Errors call the token `what`."""
        fetched_at, keys = self._keys
        found = _verify(token, keys, what) if clock.now() - fetched_at < _KEEP_SECONDS else None
        # Tokens come straight from the provider, so nobody else can make us fetch its keys again.
        if not (found := found or _verify(token, self._fetch_keys(call, server), what)):
            raise BadAnswer(f"its {what} is not signed by any of its published keys")
        return found

    def _fetch_keys(self, call: Call, server: Server) -> Sequence[Json]:
        listed = _list_in(oauth.fetch_public(call, server.keys_url), "keys")
        self._keys = clock.now(), [key for key in listed if isinstance(key, dict)]
        return self._keys[1]

    def _issuer_of(self, server: Server, claims: Json, key: Json) -> str:
        """Check the ID token's issuer, and return it in the one spelling that is stored."""
        if not self._is_own_issuer(server, text_in(claims, "iss") or ""):
            raise BadAnswer("the ID token is from another issuer")
        return server.issuer

    def _is_fresh(self, server: Server, claims: Json, asked_at: float) -> bool:
        """Whether the person has signed in at the provider since `asked_at`."""
        # The request passes through the browser, where `max_age` can be taken out. So the claim has to be there.
        if (signed_in_at := claims.get("auth_time")) is None:
            return not server.tells_auth_time
        if not re.fullmatch(r"[0-9]+(\.[0-9]+)?", str(signed_in_at)):
            return False
        # The upper bound, since any time in milliseconds would pass the lower one.
        return asked_at - _LEEWAY <= float(signed_in_at) <= clock.now() + _LEEWAY

    def _userinfo(self, call: Call, server: Server, tokens: Json, subject: str) -> Json:
        if not server.userinfo_url:
            return {}
        answer = oauth.fetch_as_person(call, _safe(server.userinfo_url, "userinfo_endpoint"), tokens)
        if isinstance(answer, str):
            answer, _ = self._verified(call, server, answer, "userinfo")
            ours = self.provider.client_id
            is_for_us = ours in (answer.get("aud", ours), *_list_in(answer, "aud"))
            if answer.get("iss", server.issuer) != server.issuer or not is_for_us:
                raise BadAnswer("its userinfo is from another issuer, or for another client")
        if _subject_in(userinfo := as_object(answer)) != subject:
            raise BadAnswer("its userinfo is about someone else")
        return userinfo

    def _vouches_for_email(self, claims: Json) -> bool:
        return _is_true(claims.get("email_verified"))


class Google(OpenId):
    prompts = oauth.CHOOSE_ACCOUNT

    def _is_own_issuer(self, server: Server, issuer: str) -> bool:
        # Google names itself with its scheme or without.
        return issuer in (server.issuer, server.issuer.partition("://")[2])

    def _is_fresh(self, server: Server, claims: Json, asked_at: float) -> bool:
        # It cannot be made to ask for the password again.
        return True

    def _vouches_for_email(self, claims: Json) -> bool:
        # A mailbox that Google does not host may have changed hands since it was verified. `hd` means Workspace.
        hosts_it = (text_in(claims, "email") or "").lower().endswith("@gmail.com") or text_in(claims, "hd")
        return bool(hosts_it) and super()._vouches_for_email(claims)


class Microsoft(OpenId):
    """Microsoft, where each tenant, or organization, is an issuer of its own."""

    prompts: ClassVar[oauth.Prompts] = {**oauth.CHOOSE_ACCOUNT, **OpenId.prompts}

    def _may_call_itself(self, issuer: str) -> bool:
        # Asked as "common" it answers with a template, and asked by a tenant's domain with the tenant's id.
        root, tenant, version = self.provider.issuer.rsplit("/", 2)
        named = re.escape(_ANY_TENANT) if tenant in ("common", "organizations") else _TENANT_ID
        alias = f"{re.escape(root)}/{named}/{re.escape(version)}"
        is_alias = not re.fullmatch(_TENANT_ID, tenant) and re.fullmatch(alias, issuer)
        return bool(is_alias) or super()._may_call_itself(issuer)

    def _prefers_secret_in_body(self, ways: list[str]) -> bool:
        return "client_secret_post" in ways

    def _is_own_issuer(self, server: Server, issuer: str) -> bool:
        pattern = re.escape(server.issuer).replace(re.escape(_ANY_TENANT), _TENANT_ID)
        return bool(re.fullmatch(pattern, issuer))

    def _issuer_of(self, server: Server, claims: Json, key: Json) -> str:
        issuer, tenant = text_in(claims, "iss") or "", text_in(claims, "tid") or ""
        # All tenants share one list of keys, and a key in it may be for one tenant alone.
        templates = (server.issuer, text_in(key, "issuer") or issuer)
        fits = all(each.replace(_ANY_TENANT, tenant) == issuer for each in templates)
        if not (fits and self._is_own_issuer(server, issuer)):
            raise BadAnswer("the ID token's issuer is not that of its tenant and its key")
        return issuer

    def _is_fresh(self, server: Server, claims: Json, asked_at: float) -> bool:
        # `auth_time` is an optional claim, which the app's registration may not ask for.
        return "auth_time" not in claims or super()._is_fresh(server, claims, asked_at)

    def _userinfo(self, call: Call, server: Server, tokens: Json, subject: str) -> Json:
        # Its userinfo has nothing that the ID token lacks.
        return {}

    def _vouches_for_email(self, claims: Json) -> bool:
        # A tenant's administrator can type anything into `email`. This claim says that they own its domain.
        return _is_true(claims.get("xms_edov"))


def _verify(token: str, keys: Sequence[Json], what: str) -> tuple[Json, Json] | None:
    """Check a token's signature. Returns its claims and the key that signed them, if one of `keys` did."""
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
                # NaN is no JSON, so it is not read as a number.
                return as_object(json.loads(payload, parse_constant=str)), key
    return None


def _check_claims(claims: Json, client_id: str, nonce: str) -> None:
    """Check whom an ID token names, whom it is for, and when (OpenID Connect Core, 3.1.3.7), but not its issuer."""
    if not _subject_in(claims):
        raise BadAnswer("the ID token's subject is not up to 255 characters of ASCII")
    now, audiences = int(clock.now()), _list_in(claims, "aud") or [claims.get("aud")]
    verdicts = {
        "aud": client_id in audiences and all(isinstance(each, str) for each in audiences),
        # A token for several audiences has to say that it was issued to us.
        "azp": claims["azp"] == client_id if claims.get("azp") else audiences == [client_id],
        "nonce": claims.get("nonce") == nonce,
        "exp": _is_time(claims.get("exp")) and claims["exp"] > now - _LEEWAY,
        "iat": _is_time(claims.get("iat")) and claims["iat"] <= now + _LEEWAY,
        "nbf": "nbf" not in claims or (_is_time(claims["nbf"]) and claims["nbf"] <= now + _LEEWAY),
    }
    if wrong := [name for name, is_right in verdicts.items() if not is_right]:
        raise BadAnswer(f"its ID token was not accepted: `{wrong[0]}` is missing, wrong or out of date")


def _is_time(claim: Any) -> bool:
    return type(claim) in (int, float) and abs(claim) < math.inf


def _is_true(claim: object) -> bool:
    """Whether a claim says yes. Some providers put it in quotes, and Microsoft may send "1"."""
    return str(claim).lower() in ("true", "1")


def _subject_in(claims: Json) -> str | None:
    """The `sub` claim, if it is up to 255 characters of ASCII. Some providers send a whole number."""
    subject = str(claims["sub"]) if type(claims.get("sub")) in (str, int) else ""
    return subject if re.fullmatch(r"[ -~]{1,255}", subject) else None


def _name_in(claims: Json) -> str | None:
    parts = (text_in(claims, "given_name"), text_in(claims, "family_name"))
    return text_in(claims, "name") or " ".join(filter(None, parts)) or None


def _has_same_email(one: Json, other: Json) -> bool:
    """Whether their email addresses differ in ASCII case at most. Unicode's rules would make two mailboxes one."""
    first, second = (text_in(each, "email") or "" for each in (one, other))
    return first.translate(_ASCII_LOWER) == second.translate(_ASCII_LOWER)


def _list_in(answer: Json, name: str) -> list[Any]:
    value = answer.get(name)
    return value if isinstance(value, list) else []


def _safe(url: str | None, name: str) -> str:
    if not (url and is_safe_url(url)):
        raise BadAnswer(f"its discovery document has no https URL as {name}")
    return url
