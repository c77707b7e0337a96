"""OAuth 2.0's authorization code flow with PKCE, which every provider speaks."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from authlib.oauth2.auth import ClientAuth
from authlib.oauth2.rfc6749.parameters import prepare_grant_uri, prepare_token_request
from authlib.oauth2.rfc7636 import create_s256_code_challenge

from authapp.methods.providers.protocol.messages import (
    AuthorizationParameters,
    BadAnswer,
    Person,
    Prompt,
    ProviderError,
)
from authapp.methods.providers.protocol.transport import Transport
from authapp.settings.providers import Provider

logger = logging.getLogger(__name__)

Json = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Server:
    issuer: str
    authorization_endpoint: str
    token_endpoint: str
    takes_secret_in_body: bool = True
    # It promises to put `iss` in every callback (RFC 9207).
    names_itself: bool = False


class OAuthClient(ABC):
    scope: str
    prompts: Mapping[Prompt, Mapping[str, str]]

    def __init__(self, provider: Provider) -> None:
        self.provider, self.transport = provider, Transport()

    def authorization_url(self, parameters: AuthorizationParameters) -> str:
        url: str = prepare_grant_uri(
            (self._known_server() or self.transport.within_limits(self._server)).authorization_endpoint,
            self.provider.client_id,
            "code",
            redirect_uri=parameters.redirect_uri,
            scope=self.scope,
            state=parameters.state,
            nonce=parameters.nonce,
            code_challenge=create_s256_code_challenge(parameters.verifier),
            code_challenge_method="S256",
            **self.prompts.get(parameters.prompt, {}),
        )
        return url

    def identify(self, parameters: AuthorizationParameters, code: str, named_issuer: str | None) -> Person:
        """Trade the callback's code for who the person is. The provider's tokens go no further than this."""
        known: list[Person] = []

        def work() -> None:
            server = self._server()
            if not (self._is_own_issuer(named_issuer) if named_issuer else not server.names_itself):
                raise BadAnswer("the callback did not name this provider as its issuer")
            for person in self._learn(parameters, self._redeem(server, parameters, code)):
                known.append(person)

        try:
            self.transport.within_limits(work)
        except ProviderError as error:
            if not known:
                raise
            logger.warning("The provider %s named a person, but no more: %s", self.provider.name, error)
        return known[-1]

    def try_out(self) -> bool:
        """Fetch what can be fetched without a person. False if there is nothing."""
        return False

    @abstractmethod
    def _server(self) -> Server: ...

    def _known_server(self) -> Server | None:
        """None if it would have to be fetched."""
        return self._server()

    @abstractmethod
    def _learn(self, parameters: AuthorizationParameters, tokens: Json) -> Iterator[Person]:
        """Yield the person once it is certain who they are, and again if more is learnt of them.

        Whatever fails or takes too long after the first yield does not stop the sign-in.
        """

    def _is_own_issuer(self, issuer: str) -> bool:
        return issuer == self._server().issuer

    def _redeem(self, server: Server, parameters: AuthorizationParameters, code: str) -> Json:
        form = prepare_token_request(
            "authorization_code",
            redirect_uri=parameters.redirect_uri,
            code=code,
            code_verifier=parameters.verifier,
        )
        credentials = self.provider.client_id, self.provider.client_secret
        if server.takes_secret_in_body:
            auth = ClientAuth(*credentials, "client_secret_post")
        else:
            # RFC 6749, 2.3.1, asks for this encoding, and Authlib leaves it out.
            auth = ClientAuth(*(quote(each, safe="") for each in credentials), "client_secret_basic")
        url, headers, form = auth.prepare("POST", server.token_endpoint, {}, form)
        return as_object(self.transport.fetch(url, headers, form))

    def _fetch_as_person(self, url: str, tokens: Json) -> Any:
        if not (access_token := text_in(tokens, "access_token")):
            raise BadAnswer("it sent no access token")
        return self.transport.fetch(url, {"Authorization": f"Bearer {access_token}"})


def as_object(answer: object) -> Json:
    if not isinstance(answer, dict):
        raise BadAnswer("it sent something else where a JSON object was due")
    return answer


def text_in(answer: Json, name: str) -> str | None:
    value = answer.get(name)
    return value if value and isinstance(value, str) else None


def list_in(answer: Json, name: str) -> list[Any]:
    value = answer.get(name)
    return value if isinstance(value, list) else []
