"""Where Microsoft differs from plain OpenID Connect: each tenant, or organization, is an issuer of its own."""

import re
from collections.abc import Mapping

from authapp.methods.providers.protocol.messages import AuthorizationParameters, BadAnswer, Person, Prompt
from authapp.methods.providers.protocol.oauth import Json, text_in
from authapp.methods.providers.protocol.openid import OpenId, is_true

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
