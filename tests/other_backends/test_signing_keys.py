"""JWT_PRIVATE_KEY_FILE, the examples that verify offline, and rotating keys and secrets."""

import hmac
import json
import shutil
import subprocess
import sys

import jwt
import pytest
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from jwt.utils import base64url_decode, base64url_encode

from authapp import SettingsError
from tests.support.devices import outcome
from tests.support.servers import ROOT, find_program, free_port
from tests.support.site import DAY

INVALID = (401, "access_token_invalid")
GENERATORS = {
    "EdDSA": ed25519.Ed25519PrivateKey.generate,
    "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "RS256": lambda: rsa.generate_private_key(65537, 2048),
}


def private_pem(key, encryption=None):
    return key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, encryption or pem.NoEncryption())


def public_pem(key):
    return key.public_key().public_bytes(pem.Encoding.PEM, pem.PublicFormat.SubjectPublicKeyInfo)


@pytest.fixture(scope="module")
def keys():
    return {algorithm: generate() for algorithm, generate in GENERATORS.items()}


@pytest.fixture
def files(keys, tmp_path):
    for algorithm, key in keys.items():
        (tmp_path / f"{algorithm}.pem").write_bytes(private_pem(key))
    return {algorithm: tmp_path / f"{algorithm}.pem" for algorithm in keys}


def published(site):
    return site.device().call("GET", "/.well-known/jwks.json").json["keys"]


def moved(device, site):
    """The same client, whose next request reaches `site`."""
    device.http.application = site.app
    return device


def claims_of(token):
    return jwt.decode(token, options={"verify_signature": False})


@pytest.fixture(params=["PyJWT", "jose"])
def verifier(request, tmp_path):
    """Runs an example. Gives the claims, or the first word of its complaint."""
    command = [sys.executable, ROOT / "examples/offline/verify.py"]
    if request.param == "jose":
        if not (ROOT / "tests/node/node_modules/jose").is_dir():
            pytest.skip("the npm package jose is not installed")
        (tmp_path / "node_modules").symlink_to(ROOT / "tests/node/node_modules")
        command = [find_program("node"), shutil.copy(ROOT / "examples/offline/verify.mjs", tmp_path)]

    def verify(url, token):
        done = subprocess.run([*command, url], input=token + "\n", capture_output=True, text=True)
        return done.stderr.partition(":")[0] if done.returncode else json.loads(done.stdout)

    return verify


def test_stock_libraries_verify_every_kind_of_key_from_one_key_set(make_site, files, listen, verifier):
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    listen(make_site(PUBLIC_URL=url, JWT_PRIVATE_KEY_FILE=[*files.values(), files["EdDSA"]]).app, port)

    for algorithm, path in files.items():
        site = make_site(PUBLIC_URL=url, JWT_PRIVATE_KEY_FILE=[path, *files.values()])
        device = site.registered(f"{algorithm}@example.com")

        assert jwt.get_unverified_header(device.access_token)["alg"] == algorithm
        assert verifier(url, device.access_token) == device.verify().json


def test_the_examples_refuse_bad_tokens_but_cannot_see_a_sign_out(make_site, files, keys, listen, verifier):
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    site = make_site(PUBLIC_URL=url, JWT_PRIVATE_KEY_FILE=files["EdDSA"])
    device = site.registered()
    token = device.access_token
    claims, header = claims_of(token), jwt.get_unverified_header(token)
    assert verifier(url, token) == "Unavailable"
    listen(site.app, port)

    for bad in (
        jwt.encode(claims, GENERATORS["EdDSA"](), headers=header),
        jwt.encode({**claims, "aud": "https://other.example"}, keys["EdDSA"], headers=header),
        jwt.encode({**claims, "exp": claims["iat"] - 60}, keys["EdDSA"], headers=header),
        jwt.encode(claims, keys["EdDSA"], headers={**header, "typ": "JWT"}),
        jwt.encode(claims, "x" * 32, headers={**header, "alg": "HS256"}),
    ):
        assert verifier(url, bad) == "Refused"
    device.call("POST", "/auth/logout")
    assert verifier(url, token) == claims
    assert outcome(device.verify()) == (401, "session_revoked")


def test_nothing_private_is_published(make_site, files):
    assert published(make_site()) == []
    members = [sorted(key) for key in published(make_site(JWT_PRIVATE_KEY_FILE=list(files.values())))]

    assert members == [
        ["alg", "crv", "kid", "kty", "use", "x"],
        ["alg", "crv", "kid", "kty", "use", "x", "y"],
        ["alg", "e", "kid", "kty", "n", "use"],
    ]


def test_the_key_id_is_the_thumbprint_of_rfc_8037s_example(make_site, tmp_path):
    seed = base64url_decode("nWGxne_9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2A")
    (tmp_path / "key.pem").write_bytes(private_pem(ed25519.Ed25519PrivateKey.from_private_bytes(seed)))

    (key,) = published(make_site(JWT_PRIVATE_KEY_FILE="key.pem"))

    assert key["kid"] == "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k"


@pytest.mark.parametrize("algorithm", GENERATORS)
def test_a_token_cannot_choose_its_algorithm_or_its_key(make_site, files, keys, settings, algorithm):
    site = make_site(JWT_PRIVATE_KEY_FILE=files[algorithm])
    device, key, stranger = site.registered(), keys[algorithm], GENERATORS[algorithm]()
    claims, header = claims_of(device.access_token), jwt.get_unverified_header(device.access_token)
    strangers_jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(stranger.public_key(), as_dict=True)

    def unsigned(name):
        return b".".join(
            base64url_encode(json.dumps(part).encode()) for part in ({**header, "alg": name}, claims)
        )

    def keyed_with(secret):
        signature = base64url_encode(hmac.digest(secret, unsigned("HS256"), "sha256"))
        return (unsigned("HS256") + b"." + signature).decode()

    for device.access_token in (
        unsigned("none").decode() + ".",
        keyed_with(public_pem(key)),
        keyed_with(json.dumps(published(site)[0]).encode()),
        keyed_with(settings["JWT_ACCESS_SECRET"].encode()),
        jwt.encode(claims, stranger, headers=header),
        jwt.encode(claims, stranger, headers={**header, "jwk": strangers_jwk}),
    ):
        assert outcome(device.verify()) == INVALID
    device.access_token = jwt.encode(claims, key, headers=header)
    assert outcome(device.verify()) == 200


def test_moving_from_the_secret_to_a_key_costs_one_refresh(make_site, files):
    device = moved(make_site().registered(), make_site(JWT_PRIVATE_KEY_FILE=files["EdDSA"]))

    assert outcome(device.verify()) == INVALID
    assert (outcome(device.refresh()), outcome(device.verify())) == (200, 200)


@pytest.mark.parametrize("transport", ["cookie", "body"])
@pytest.mark.parametrize(
    "name", ["JWT_PRIVATE_KEY_FILE", "JWT_ACCESS_SECRET", "JWT_REFRESH_SECRET", "SECRET_KEY"]
)
def test_rotating_by_the_list_signs_nobody_out_even_between_nodes_a_step_apart(
    make_site, files, name, transport
):
    old, new = (files["RS256"], files["EdDSA"]) if name.endswith("FILE") else ("o" * 32, "n" * 32)
    steps = [make_site(**{name: listed}) for listed in ([old], [old, new], [new, old], [new])]
    device = steps[0].registered(transport=transport)

    for step in (1, 0, 1, 2, 1, 2, 3, 2, 3):
        moved(device, steps[step])
        assert (outcome(device.verify()), outcome(device.refresh())) == (200, 200)
    assert len(device.sessions()) == 1


def test_a_key_is_published_before_it_signs_and_refused_once_it_is_dropped(make_site, files):
    old, new = files["EdDSA"], files["ES256"]
    announcing = make_site(JWT_PRIVATE_KEY_FILE=[old, new])
    device = announcing.registered()

    first, second = published(announcing)
    assert jwt.get_unverified_header(device.access_token)["kid"] == first["kid"]
    make_site(JWT_PRIVATE_KEY_FILE=[new, old])
    done = make_site(JWT_PRIVATE_KEY_FILE=new)
    assert published(done) == [second]
    assert outcome(moved(device, done).verify()) == INVALID


def test_a_device_that_slept_through_a_rotation_wakes_signed_in(make_site, clock):
    device = make_site(JWT_REFRESH_SECRET="o" * 32).registered()
    clock.advance(29 * DAY)

    assert outcome(moved(device, make_site(JWT_REFRESH_SECRET=["n" * 32, "o" * 32])).refresh()) == 200


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (lambda: b"hello", "is not a private key"),
        (lambda: public_pem(GENERATORS["EdDSA"]()), "is not a private key"),
        (lambda: private_pem(GENERATORS["EdDSA"](), pem.BestAvailableEncryption(b"secret")), "is encrypted"),
        (lambda: private_pem(rsa.generate_private_key(65537, 1024)), "is not Ed25519, P-256"),
        (lambda: private_pem(ec.generate_private_key(ec.SECP384R1())), "is not Ed25519, P-256"),
    ],
    ids=["text", "public", "encrypted", "short RSA", "P-384"],
)
def test_an_unusable_key_stops_the_start_with_the_reason(make_site, files, tmp_path, content, reason):
    (tmp_path / "bad.pem").write_bytes(content())

    with pytest.raises(SettingsError, match=f"JWT_PRIVATE_KEY_FILE names bad.pem, which {reason}"):
        make_site(JWT_PRIVATE_KEY_FILE=[files["EdDSA"], "bad.pem"])
