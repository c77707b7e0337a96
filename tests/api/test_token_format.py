"""Access tokens as other programs see them: a standard validator, and a node of version 0.1."""

import json
import time

import jwt
import pytest
from authlib.oauth2.rfc9068 import JWTBearerTokenValidator
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from joserfc.jwk import KeySet, OctKey
from jwt.utils import base64url_decode, base64url_encode

from authapp.errors import Refusal
from authapp.flows.operator import administer
from tests.support.backends import sqlite_only
from tests.support.devices import outcome
from tests.support.site import OPERATOR

pytestmark = sqlite_only

URL = "http://localhost:8000"
SECRET = "s" * 40
KEYS = {
    "HS256": lambda: SECRET.encode(),
    "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "RS256": lambda: rsa.generate_private_key(65537, 2048),
    "EdDSA": ed25519.Ed25519PrivateKey.generate,
}


def site_with(make_site, tmp_path, key):
    if isinstance(key, bytes):
        return make_site(JWT_ACCESS_SECRET=key.decode())
    (tmp_path / "key.pem").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return make_site(JWT_PRIVATE_KEY_FILE=tmp_path / "key.pem")


@pytest.mark.parametrize("algorithm", ["HS256", "ES256", "RS256"])
def test_authlib_accepts_the_token(make_site, tmp_path, clock, algorithm):
    clock.now = time.time() - 1
    site = site_with(make_site, tmp_path, KEYS[algorithm]())
    device = site.registered()

    class Validator(JWTBearerTokenValidator):
        def get_jwks(self):
            if algorithm == "HS256":
                return OctKey.import_key(SECRET)
            return KeySet.import_key_set(device.call("GET", "/.well-known/jwks.json").json)

    validator = Validator(issuer=URL, resource_server=URL)
    without_roles = validator.authenticate_token(device.access_token)
    # The line that docs/api.md gives. Services and older nodes read `roles`, so it stays even when empty.
    without_roles.options["roles"]["allow_blank"] = True
    validator.validate_token(without_roles, None, None)

    administer.set_roles(site.services, OPERATOR, device.user["id"], ["editor"])
    device.refresh()
    token = validator.authenticate_token(device.access_token)
    validator.validate_token(token, None, None, roles=["editor"])
    assert (token["sub"], token["client_id"]) == (device.user["id"], "authapp")


@pytest.mark.parametrize(
    ("algorithm", "make_key"),
    [
        *KEYS.items(),
        ("HS256", lambda: b"-----BEGIN PUBLIC KEY-----" + b"A" * 60 + b"-----END PUBLIC KEY-----"),
    ],
)
def test_tokens_pass_between_this_release_and_the_first(make_site, tmp_path, algorithm, make_key):
    key, signer = make_key(), jwt.get_algorithm_by_name(algorithm)
    device = site_with(make_site, tmp_path, key).registered()
    header, payload, signature = device.access_token.encode().split(b".")

    kid = "" if algorithm == "HS256" else f'"kid":"{jwt.get_unverified_header(device.access_token)["kid"]}",'
    assert base64url_decode(header).decode() == f'{{"alg":"{algorithm}",{kid}"typ":"at+jwt"}}'
    public = key if algorithm == "HS256" else key.public_key()
    assert signer.verify(header + b"." + payload, public, base64url_decode(signature))

    claims = json.loads(base64url_decode(payload))
    del claims["client_id"]
    signed = header + b"." + base64url_encode(json.dumps(claims).encode())
    device.access_token = (signed + b"." + base64url_encode(signer.sign(signed, key))).decode()
    assert (outcome(device.verify()), device.verify().json) == (200, claims)


def test_no_edit_of_a_token_is_accepted(site, clock):
    original, codec = site.registered().access_token, site.services.access_tokens
    assert codec.verify(original, clock.now)

    def assert_invalid(token):
        with pytest.raises(Refusal) as refused:
            codec.verify(token, clock.now)
        assert refused.value.code == "access_token_invalid"

    @settings(
        derandomize=True,
        deadline=None,
        database=None,
        max_examples=400,
        suppress_health_check=list(HealthCheck),
    )
    @given(
        st.integers(0, len(original)) | st.integers(len(original) - 2, len(original)),
        st.integers(0, 3),
        st.text(st.sampled_from(".A=\n-+") | st.characters(), max_size=4),
    )
    def edit(position, removed, inserted):
        if (edited := original[:position] + inserted + original[position + removed :]) != original:
            assert_invalid(edited)

    edit()
    assert_invalid(original + "=")
