"""Checking our own secrets only once takes no protection from a host that uses PyJWT too."""

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ed25519
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from authapp.domain.tokens.signing_keys import CheckedSecret, register_with_pyjwt


def test_a_public_key_is_still_no_hmac_secret():
    register_with_pyjwt()
    public_key = ed25519.Ed25519PrivateKey.generate().public_key()
    pem = public_key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    with pytest.raises(jwt.InvalidKeyError):
        jwt.encode({}, pem, "HS256")
    with pytest.raises(jwt.InvalidKeyError):
        CheckedSecret(pem)


def test_a_checked_secret_signs_as_the_plain_one_does():
    register_with_pyjwt()
    assert jwt.encode({"a": 1}, CheckedSecret(b"s" * 32)) == jwt.encode({"a": 1}, b"s" * 32)
