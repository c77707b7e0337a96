"""WebAuthn: the options that a browser is given, the answers that it sends, and the checks that they have to pass.

fido2 parses the binary parts and verifies signatures. Its `Fido2Server` is not used, since it logs a credential id
for every sign-in. The checks of WebAuthn's section 7 that need the database are in flows.py: those of the challenge,
the user handle and the counter. In the JSON, bytes are base64url.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from cryptography.exceptions import InvalidSignature
from fido2 import cbor
from fido2.cose import RS256, CoseKey
from fido2.utils import websafe_decode, websafe_encode
from fido2.webauthn import AttestationObject, AuthenticatorData, CollectedClientData
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from authapp.domain.text import split_list
from authapp.domain.users import User
from authapp.errors import Refusal, full_names
from authapp.methods.passkeys.store import CHALLENGE_LIFETIME, Passkey, user_handle
from authapp.settings import Settings

Options = dict[str, Any]

# ES256, EdDSA and RS256. Windows Hello and some password managers have only one of them.
_ALGORITHMS = (-7, -8, -257)
_MAX_KEY_BYTES = 1200
_MIN_RSA_BYTES = 256
# Half a challenge's life, so that someone who begins at the last moment can still finish.
_TIMEOUT_MS = CHALLENGE_LIFETIME * 1000 // 2
_NOT_VALID = "Its answer is not valid."


def options_to_create(settings: Settings, challenge: bytes, user: User, held: Sequence[Passkey]) -> Options:
    return {
        "rp": {"id": _rp_id(settings), "name": settings.app_name},
        "user": {
            "id": websafe_encode(user_handle(user.id)),
            "name": user.email,
            "displayName": user.name or user.email,
        },
        "challenge": websafe_encode(challenge),
        "pubKeyCredParams": [{"type": "public-key", "alg": algorithm} for algorithm in _ALGORITHMS],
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


def options_to_use(settings: Settings, challenge: bytes, held: Sequence[Passkey] = ()) -> Options:
    """Ask for one of the passkeys that are `held`. With none, the browser offers all that it has for this site."""
    return {
        "rpId": _rp_id(settings),
        "challenge": websafe_encode(challenge),
        "timeout": _TIMEOUT_MS,
        "allowCredentials": _descriptors(settings, held),
        "userVerification": "required",
    }


def _rp_id(settings: Settings) -> str:
    if not settings.passkey_origins:
        raise Refusal(
            "forbidden",
            full_names("Passkeys need a PUBLIC_URL that is https with a domain, or http://localhost."),
        )
    return settings.passkey_rp_id


def _descriptors(settings: Settings, held: Sequence[Passkey]) -> list[Options]:
    return [
        {
            "type": "public-key",
            "id": websafe_encode(each.credential_id),
            "transports": split_list(each.transports),
        }
        for each in held
        if each.rp_id == settings.passkey_rp_id
    ]


Bytes = Annotated[str, Field(pattern="^[A-Za-z0-9_-]*={0,2}$", max_length=16384)]
# 1,023 bytes, which is WebAuthn's limit.
CredentialId = Annotated[Bytes, Field(min_length=1, max_length=1364)]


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
            raise _malformed(f"{'.'.join(map(str, problem['loc'])) or 'JSON'}: {problem['msg']}") from None

    def as_text(self) -> str:
        """Its JSON, as a form would carry it."""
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


class Answer:
    """What an authenticator and its browser say. Believe none of it before its checks have found no fault."""

    client_data_type: str

    def __init__(self, raw_id: str, client_data: str, data: AuthenticatorData) -> None:
        self._client, self._data = CollectedClientData(websafe_decode(client_data)), data
        self.credential_id, self.challenge = websafe_decode(raw_id), self._client.challenge
        self.can_sync, self.synced = data.is_backup_eligible(), data.is_backed_up()
        self.sign_count = data.counter
        if not isinstance(self._client.origin, str):
            raise _malformed("its origin is not text")
        if self.synced and not self.can_sync:
            raise _malformed("it says both that it is synced and that it cannot be")

    def fault(self, settings: Settings) -> str | None:
        """Why it cannot be accepted, in words for the user."""
        client, origins = self._client, settings.passkey_origins
        try:
            url = urlsplit(client.origin)
        except ValueError:
            return _NOT_VALID
        if client.type != self.client_data_type:
            return _NOT_VALID
        if client.origin not in origins and f"{url.scheme}://{url.hostname}:*" not in origins:
            return full_names("It was used on a page that is neither at PUBLIC_URL nor in ALLOWED_ORIGINS.")
        if client.cross_origin or client.top_origin is not None:
            return "It was used in a frame of another site."
        if self._data.rp_id_hash != hashlib.sha256(settings.passkey_rp_id.encode()).digest():
            return "It is for another domain."
        if not (self._data.is_user_present() and self._data.is_user_verified()):
            return "The device did not check your fingerprint, face or PIN."
        return None


class Registration(Answer):
    """The answer that makes a passkey. No attestation was asked for, so any that it has is ignored."""

    client_data_type = "webauthn.create"

    def __init__(self, text: str) -> None:
        sent = NewCredential.parse(text)
        self.transports = sent.response.transports or ()
        with _reading():
            data = AttestationObject(websafe_decode(sent.response.attestation_object)).auth_data
            super().__init__(sent.raw_id, sent.response.client_data, data)
            if not data.credential_data or data.credential_data.credential_id != self.credential_id:
                raise _malformed("it does not hold the credential that it names")
            self.public_key = _encoded_if_usable(data.credential_data.public_key)


class SignedAnswer(Answer):
    """The answer of a passkey that is being used. It has to pass both `fault` and `signature_fault`."""

    client_data_type = "webauthn.get"

    def __init__(self, text: str) -> None:
        sent = Assertion.parse(text)
        with _reading():
            data = AuthenticatorData(websafe_decode(sent.response.authenticator_data))
            super().__init__(sent.raw_id, sent.response.client_data, data)
            self._signature = websafe_decode(sent.response.signature)
            self.user_handle = websafe_decode(sent.response.user_handle or "")

    def signature_fault(self, public_key: bytes) -> str | None:
        key = CoseKey.parse(cbor.decode(public_key))  # type: ignore[arg-type]
        try:
            key.verify(self._data + self._client.hash, self._signature)
        except (InvalidSignature, ValueError):
            return "Its signature is wrong."
        return None


def _encoded_if_usable(key: CoseKey) -> bytes:
    """Refuse a key that is weak or could never verify anything, since its owner may go on to remove their password."""
    stored = cbor.encode(key)
    is_weak = isinstance(key, RS256) and len(key[-1]) < _MIN_RSA_BYTES
    if key.ALGORITHM not in _ALGORITHMS or is_weak or len(stored) > _MAX_KEY_BYTES:
        raise _malformed("its key is not ES256, EdDSA, or RS256 of 2,048 to 8,192 bits")
    with suppress(InvalidSignature):
        key.verify(b"", b"")
    return stored


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except Refusal:
        raise
    # fido2's parsers raise whatever the bytes lead them to, from KeyError to RecursionError.
    except Exception:
        raise _malformed("its client data, authenticator data or key cannot be read") from None


def _malformed(cause: str) -> Refusal:
    return Refusal("invalid_request", f"The passkey's answer is malformed: {cause}.")
