"""What a browser sends for a passkey: WebAuthn's JSON, in which bytes are base64url.

What a browser needs in order to make a passkey or to use one, in WebAuthn's JSON.
"""

import base64
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from authapp.domain.text import split_list
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.methods.passkeys import challenges
from authapp.methods.passkeys.store import Passkey, user_handle
from authapp.settings import Settings

Bytes = Annotated[str, Field(pattern="^[A-Za-z0-9_-]*={0,2}$", max_length=16384)]
# 1,023 bytes, which is WebAuthn's limit.
CredentialId = Annotated[Bytes, Field(min_length=1, max_length=1364)]


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def decode(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "==")


def malformed(cause: str) -> Refusal:
    return Refusal("invalid_request", f"The passkey's answer is malformed: {cause}.")


class _Part(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, hide_input_in_errors=True, defer_build=True)


class _Credential(_Part):
    raw_id: CredentialId = Field(alias="rawId")
    type: Literal["public-key"]

    @classmethod
    def parse(cls, text: str) -> Self:
        if not text:
            raise Refusal("invalid_request", "No passkey came with the request. Try again.")
        try:
            return cls.model_validate_json(text)
        except ValidationError as error:
            problem = error.errors(include_url=False, include_input=False)[0]
            raise malformed(f"{'.'.join(map(str, problem['loc'])) or 'JSON'}: {problem['msg']}") from None

    def as_text(self) -> str:
        """As a form carries it."""
        return self.model_dump_json(by_alias=True)


class AttestationResponse(_Part):
    client_data: Bytes = Field(alias="clientDataJSON")
    attestation_object: Bytes = Field(alias="attestationObject")
    transports: list[str] | None = None


class NewCredential(_Credential):
    """From `navigator.credentials.create()`."""

    response: AttestationResponse


class AssertionResponse(_Part):
    client_data: Bytes = Field(alias="clientDataJSON")
    authenticator_data: Bytes = Field(alias="authenticatorData")
    signature: Bytes
    user_handle: Bytes | None = Field(None, alias="userHandle")


class Assertion(_Credential):
    """From `navigator.credentials.get()`."""

    response: AssertionResponse


Options = dict[str, Any]

# ES256, EdDSA and RS256. Windows Hello and some password managers have only one of them.
ALGORITHMS = (-7, -8, -257)
# Half a challenge's life, so that someone who begins at the last moment can still finish.
_TIMEOUT_MS = challenges.LIFETIME * 1000 // 2


def for_creating(settings: Settings, challenge: bytes, user: User, held: Sequence[Passkey]) -> Options:
    return {
        "rp": {"id": _rp_id(settings), "name": settings.app_name},
        "user": {
            "id": encode(user_handle(user.id)),
            "name": user.email,
            "displayName": user.name or user.email,
        },
        "challenge": encode(challenge),
        "pubKeyCredParams": [{"type": "public-key", "alg": algorithm} for algorithm in ALGORITHMS],
        "timeout": _TIMEOUT_MS,
        # Or an authenticator would overwrite the passkey that it already has for this account.
        "excludeCredentials": _descriptors(settings, held),
        "authenticatorSelection": {
            "residentKey": "required",
            "requireResidentKey": True,
            "userVerification": "required",
        },
        "attestation": "none",
    }


def for_using(settings: Settings, challenge: bytes, held: Sequence[Passkey] = ()) -> Options:
    """With none `held`, the browser offers every passkey that it has for this site."""
    return {
        "rpId": _rp_id(settings),
        "challenge": encode(challenge),
        "timeout": _TIMEOUT_MS,
        "allowCredentials": _descriptors(settings, held),
        "userVerification": "required",
    }


def _rp_id(settings: Settings) -> str:
    if not settings.passkey_origins:
        raise Refusal(
            "forbidden", "Passkeys need a PUBLIC_URL that is https with a domain, or http://localhost."
        )
    return settings.passkey_rp_id


def _descriptors(settings: Settings, held: Sequence[Passkey]) -> list[Options]:
    return [
        {"type": "public-key", "id": encode(each.credential_id), "transports": split_list(each.transports)}
        for each in held
        if each.rp_id == settings.passkey_rp_id
    ]
