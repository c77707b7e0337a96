"""GitHub, which is plain OAuth: its API says who the person is."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from urllib.parse import urlsplit

from authapp.methods.providers.protocol.messages import AuthorizationParameters, BadAnswer, Person, Prompt
from authapp.methods.providers.protocol.oauth import Json, OAuthClient, Server, as_object, text_in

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
