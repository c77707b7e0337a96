"""Our keys sign as stock PyJWT does, and take nothing from a host that uses it too."""

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ed25519
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from authapp.domain.tokens.access import SigningKey
from tests.support.backends import sqlite_only


def test_a_public_key_is_no_hmac_secret():
    public_key = ed25519.Ed25519PrivateKey.generate().public_key()
    with pytest.raises(jwt.InvalidKeyError):
        SigningKey("HS256", public_key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo))


def test_a_token_is_the_one_that_pyjwt_would_make():
    secret = b"s" * 32
    expected = jwt.encode({"a": 1}, secret, headers={"typ": "at+jwt"})
    assert SigningKey("HS256", secret).sign(b'{"a":1}', "at+jwt") == expected


@sqlite_only
def test_the_process_keeps_pyjwts_own_algorithm(site):
    site.registered()
    assert type(jwt.get_algorithm_by_name("HS256")) is jwt.algorithms.HMACAlgorithm
