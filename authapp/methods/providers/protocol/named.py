"""GitHub, which is plain OAuth: its API says who the person is.

Where Google differs from plain OpenID Connect.

Where Microsoft differs from plain OpenID Connect: each tenant, or organization, is an issuer of its own.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from urllib.parse import urlsplit

from authapp.methods.providers.protocol.messages import AuthorizationParameters, BadAnswer, Person, Prompt
from authapp.methods.providers.protocol.oauth import Json, OAuthClient, Server, as_object, text_in
from authapp.methods.providers.protocol.openid import OpenId, is_true

_CHOOSE = {"prompt": "select_account"}


class GitHub(OAuthClient):
    scope = "user:email"
    # It cannot be made to ask for the password again.
    prompts: Mapping[Prompt, Mapping[str, str]] = {
        Prompt.WHICH_ACCOUNT: _CHOOSE,
        Prompt.SIGN_IN_AGAIN: _CHOOSE,
    }

    def _server(self) -> Server:
        issuer = f"{self.provider.issuer}/login/oauth"
        return Server(issuer, f"{issuer}/authorize", f"{issuer}/access_token")

    def _learn(self, parameters: AuthorizationParameters, tokens: Json) -> Iterator[Person]:
        user = as_object(self._fetch_as_person(f"{self._api()}/user", tokens))
        # The number, never the login, which can be given up and taken by someone else.
        if type(user.get("id")) is not int or not 0 < user["id"] < 2**63:
            raise BadAnswer("its user has no id")
        name = text_in(user, "name") or text_in(user, "login")
        yield (person := Person(self.provider.issuer, str(user["id"]), None, False, name))
        best = max(self._emails(tokens), key=_preference, default={})
        yield replace(person, email=best.get("email"), email_verified=best.get("verified") is True)

    def _emails(self, tokens: Json) -> list[Json]:
        """The profile shows only a public email address. This has the private ones, and says which are verified."""
        listed = self._fetch_as_person(f"{self._api()}/user/emails?per_page=100", tokens)
        return [each for each in listed if isinstance(each, dict) and _takes_mail(text_in(each, "email"))]

    def _api(self) -> str:
        host = urlsplit(self.provider.issuer).hostname or ""
        is_hosted = host == "github.com" or host.endswith(".ghe.com")
        return f"https://api.{host}" if is_hosted else f"{self.provider.issuer}/api/v3"


def _takes_mail(email: str | None) -> bool:
    return email is not None and "@users.noreply." not in email


def _preference(email: Json) -> tuple[bool, bool]:
    return email.get("verified") is True, email.get("primary") is True


class Google(OpenId):
    # It cannot be made to ask for the password again.
    prompts: Mapping[Prompt, Mapping[str, str]] = {
        Prompt.WHICH_ACCOUNT: _CHOOSE,
        Prompt.SIGN_IN_AGAIN: _CHOOSE,
    }

    def _is_fresh(self, claims: Json, parameters: AuthorizationParameters) -> bool:
        return True

    def _is_own_issuer(self, issuer: str) -> bool:
        """With its scheme or without."""
        own = self._server().issuer
        return issuer in (own, own.partition("://")[2])

    def _vouches_for_email(self, claims: Json) -> bool:
        """Any other mailbox was verified once, and may have changed hands since. `hd` marks a Workspace account."""
        hosts_it = (text_in(claims, "email") or "").lower().endswith("@gmail.com") or text_in(claims, "hd")
        return bool(hosts_it) and super()._vouches_for_email(claims)


_ANY_TENANT = "{tenantid}"
_TENANT_ID = "[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"


class Microsoft(OpenId):
    prompts: Mapping[Prompt, Mapping[str, str]] = {
        **OpenId.prompts,
        Prompt.WHICH_ACCOUNT: {"prompt": "select_account"},
    }

    def _may_call_itself(self, issuer: str) -> bool:
        """Asked as "common" it answers with a template, and asked by a tenant's domain with the tenant's id."""
        root, tenant, version = self.provider.issuer.rsplit("/", 2)
        named = re.escape(_ANY_TENANT) if tenant in ("common", "organizations") else _TENANT_ID
        is_alias = not re.fullmatch(_TENANT_ID, tenant) and re.fullmatch(
            f"{re.escape(root)}/{named}/{re.escape(version)}", issuer
        )
        return bool(is_alias) or super()._may_call_itself(issuer)

    def _prefers_secret_in_body(self, ways: list[str]) -> bool:
        return "client_secret_post" in ways

    def _is_own_issuer(self, issuer: str) -> bool:
        pattern = re.escape(self._server().issuer).replace(re.escape(_ANY_TENANT), _TENANT_ID)
        return bool(re.fullmatch(pattern, issuer))

    def _issuer_of(self, claims: Json, key: Json) -> str:
        """The key list is shared, and a key in it may be for one tenant alone."""
        issuer, tenant = text_in(claims, "iss") or "", text_in(claims, "tid") or ""
        templates = (self._server().issuer, text_in(key, "issuer") or issuer)
        if self._is_own_issuer(issuer) and all(
            each.replace(_ANY_TENANT, tenant) == issuer for each in templates
        ):
            return issuer
        raise BadAnswer("the ID token's issuer is not that of its tenant and its key")

    def _is_fresh(self, claims: Json, parameters: AuthorizationParameters) -> bool:
        """`auth_time` is an optional claim, which the app's registration may not ask for."""
        return "auth_time" not in claims or super()._is_fresh(claims, parameters)

    def _userinfo(self, tokens: Json, person: Person) -> Json:
        """It has nothing that the ID token lacks."""
        return {}

    def _vouches_for_email(self, claims: Json) -> bool:
        """A tenant's administrator can type anything into `email`. This claim says that they own its domain."""
        return is_true(claims.get("xms_edov"))
