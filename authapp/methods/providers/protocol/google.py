"""Where Google differs from plain OpenID Connect."""

from collections.abc import Mapping

from authapp.methods.providers.protocol.messages import AuthorizationParameters, Prompt
from authapp.methods.providers.protocol.oauth import Json, text_in
from authapp.methods.providers.protocol.openid import OpenId

_CHOOSE = {"prompt": "select_account"}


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
