"""WebAuthn's checks, by fido2. Import this only where it is needed, since the library takes memory.

fido2 checks the type, origin, RP ID, flags, algorithm and signature. It does not check the user handle, the
counter, the credential id, or whether a new key could ever verify anything.
"""

import functools
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

from cryptography.exceptions import InvalidSignature
from fido2 import cbor, webauthn
from fido2.cose import RS256, CoseKey
from fido2.server import Fido2Server, reject_cross_origin

from authapp.errors import Refusal
from authapp.methods.passkeys.messages import ALGORITHMS, Assertion, NewCredential, decode, encode, malformed
from authapp.settings import Settings

# At INFO it would log a credential id for every sign-in.
logging.getLogger("fido2.server").setLevel(logging.WARNING)

_MAX_KEY_BYTES = 1200
_MIN_RSA_BYTES = 256


class Rejected(Exception):
    """It is well formed, and wrong. The text is for the user."""


@dataclass(frozen=True, slots=True, repr=False)
class Report:
    """What the authenticator says. Believe none of it before the check has passed."""

    credential_id: bytes
    challenge: bytes
    sign_count: int
    can_sync: bool
    synced: bool


class Registration:
    def __init__(self, credential: NewCredential) -> None:
        with _reading():
            response = webauthn.AuthenticatorAttestationResponse(
                client_data=webauthn.CollectedClientData(decode(credential.response.client_data)),
                attestation_object=webauthn.AttestationObject(decode(credential.response.attestation_object)),
            )
            self._sent = webauthn.RegistrationResponse(raw_id=decode(credential.raw_id), response=response)
            data = response.attestation_object.auth_data
            self.report = _report(self._sent.raw_id, response.client_data, data)
            if not data.credential_data or data.credential_data.credential_id != self._sent.raw_id:
                raise malformed("it does not hold the credential that it names")
            self.public_key = _usable(data.credential_data.public_key)

    def check(self, settings: Settings) -> None:
        with _judging():
            _server(settings).register_complete(_state(self.report), self._sent)


class _AlreadyParsed:
    def __post_init__(self) -> None:
        """fido2's own looks up type hints to convert each field, which is a tenth of a sign-in's work."""


class _AssertionResponse(_AlreadyParsed, webauthn.AuthenticatorAssertionResponse):
    pass


class _AuthenticationResponse(_AlreadyParsed, webauthn.AuthenticationResponse):
    pass


class Authentication:
    def __init__(self, assertion: Assertion) -> None:
        with _reading():
            response = _AssertionResponse(
                client_data=webauthn.CollectedClientData(decode(assertion.response.client_data)),
                authenticator_data=webauthn.AuthenticatorData(decode(assertion.response.authenticator_data)),
                signature=decode(assertion.response.signature),
            )
            self._sent = _AuthenticationResponse(raw_id=decode(assertion.raw_id), response=response)
            self.report = _report(self._sent.raw_id, response.client_data, response.authenticator_data)
            self.user_handle = decode(assertion.response.user_handle or "")

    def check(self, settings: Settings, public_key: bytes) -> None:
        key = CoseKey(cbor.decode(public_key))  # type: ignore[arg-type]
        stored = webauthn.AttestedCredentialData.create(webauthn.Aaguid.NONE, self.report.credential_id, key)
        with _judging():
            _server(settings).authenticate_complete(_state(self.report), [stored], self._sent)


def _report(
    credential_id: bytes, client: webauthn.CollectedClientData, data: webauthn.AuthenticatorData
) -> Report:
    if not isinstance(client.origin, str):
        raise malformed("its origin is not text")
    if data.is_backed_up() and not data.is_backup_eligible():
        raise malformed("it says both that it is synced and that it cannot be")
    return Report(
        credential_id, client.challenge, data.counter, data.is_backup_eligible(), data.is_backed_up()
    )


def _usable(key: CoseKey) -> bytes:
    """Or an owner could remove their password in favour of a passkey that never works."""
    stored = cbor.encode(key)
    is_weak = isinstance(key, RS256) and len(key[-1]) < _MIN_RSA_BYTES
    if key.ALGORITHM not in ALGORITHMS or is_weak or len(stored) > _MAX_KEY_BYTES:
        raise malformed("its key is not ES256, EdDSA, or RS256 of 2,048 to 8,192 bits")
    with suppress(InvalidSignature):
        key.verify(b"", b"")
    return stored


def _state(report: Report) -> dict[str, str]:
    """The caller has opened the challenge, which is what shows it to be ours."""
    return {"challenge": encode(report.challenge), "user_verification": "required"}


def _server(settings: Settings) -> Fido2Server:
    return _server_for(settings.passkey_rp_id, settings.passkey_origins)


@functools.cache
def _server_for(rp_id: str, origins: tuple[str, ...]) -> Fido2Server:
    def is_ours(origin: str) -> bool:
        url = urlsplit(origin)
        return origin in origins or f"{url.scheme}://{url.hostname}:*" in origins

    return Fido2Server(
        webauthn.PublicKeyCredentialRpEntity(name=rp_id, id=rp_id),
        verify_origin=is_ours,
        verify_top_origin=reject_cross_origin,
        allowed_algorithms=ALGORITHMS,
    )


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except Refusal:
        raise
    # fido2's parsers raise whatever the bytes lead them to, from KeyError to RecursionError.
    except Exception:
        raise malformed("its client data, authenticator data or key cannot be read") from None


@contextmanager
def _judging() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise Rejected(_in_words(str(error))) from None


def _in_words(complaint: str) -> str:
    reasons = {
        "top origin": "It was used in a frame of another site.",
        "origin": "It was used on a page that is neither at PUBLIC_URL nor in ALLOWED_ORIGINS.",
        "RP ID": "It is for another domain.",
        "User": "The device did not check your fingerprint, face or PIN.",
        "signature": "Its signature is wrong.",
    }
    return next((words for clue, words in reasons.items() if clue in complaint), "Its answer is not valid.")
