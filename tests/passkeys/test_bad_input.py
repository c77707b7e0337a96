"""A malformed credential gets a 4xx, and changes nothing."""

import base64
import json
import random

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from fido2 import cose

from tests.support.authenticator import SYNCED, USUAL, Key, text, with_passkey
from tests.support.backends import sqlite_only
from tests.support.devices import outcome
from tests.support.steps import dump

MALFORMED, STALE, REJECTED = (400, "invalid_request"), (400, "challenge_invalid"), (403, "passkey_invalid")
JUNK = [
    None,
    7,
    [],
    {},
    "",
    "A",
    "=",
    "é",
    "\x00",
    "AAAA",
    text(b"[]"),
    text(b"{}"),
    text(b"\x81" * 9000),
    "A" * 20000,
]

pytestmark = sqlite_only


def spoilt(credential, *parts):
    yield from (junk for junk in JUNK)
    yield from ({**credential, name: junk} for name in ("type", "response") for junk in JUNK)
    for name in parts:
        yield from ({**credential, "response": {**credential["response"], name: junk}} for junk in JUNK)


def test_junk_in_any_part_is_refused_by_routes_and_pages(site):
    owner, visitor = site.registered(), site.device()
    used = with_passkey(owner).answer(visitor)["credential"]
    new = Key().create(owner.call("POST", "/auth/passkey-options").json)
    visitor.page("/account/login")
    before = dump(site)

    for credential in spoilt(used, "clientDataJSON", "authenticatorData"):
        assert outcome(visitor.call("POST", "/auth/login/passkey", {"credential": credential})) == MALFORMED
        assert visitor.submit("/account/login", passkey=json.dumps(credential)).status_code == 400
    for credential in spoilt(new, "clientDataJSON", "attestationObject"):
        assert outcome(owner.call("POST", "/auth/passkeys", {"credential": credential})) == MALFORMED
    for page in ("confirm", "security/passkeys/add"):
        assert "No passkey came" in owner.submit(f"/account/{page}", passkey="").text
    assert dump(site) == before


@pytest.mark.parametrize(
    ("client", "due"),
    [
        ({"origin": 7}, [MALFORMED] * 2),
        ({"origin": None}, [MALFORMED] * 2),
        ({"challenge": 7}, [STALE] * 2),
        ({"challenge": "_w"}, [STALE] * 2),
        ({"type": []}, [(401, "passkey_invalid"), REJECTED]),
    ],
)
def test_client_data_of_the_wrong_kind(site, client, due):
    owner = site.registered()
    refused = (with_passkey(owner).sign_in(site.device(), **client), Key().add_to(owner, **client))
    assert list(map(outcome, refused)) == due


def test_changed_byte_is_refused_unless_nothing_depends_on_it(site):
    owner, chance, answers = site.registered(), random.Random(1), []
    for _ in range(15):
        credential = Key().create(owner.call("POST", "/auth/passkey-options").json)
        whole = base64.urlsafe_b64decode(credential["response"]["attestationObject"] + "==")
        for _ in range(10):
            changed = bytearray(whole)
            changed[chance.randrange(len(changed))] = chance.randrange(256)
            credential["response"]["attestationObject"] = text(changed)
            answers.append(outcome(owner.call("POST", "/auth/passkeys", {"credential": credential})))

    # Nothing is signed without attestation, so another id or counter makes a good passkey, and spends the challenge.
    assert {MALFORMED, REJECTED} <= set(answers) <= {MALFORMED, REJECTED, STALE, 201}
    assert len(site.sql("SELECT id FROM passkeys")) == answers.count(201)


def test_key_that_is_weak_or_could_never_work_is_not_added(site):
    owner, key = site.registered(), Key()
    for key.public in (
        {**Key().public, -2: bytes(32)},
        {3: -7},
        {3: 12345},
        cose.ES384.from_cryptography_key(ec.generate_private_key(ec.SECP384R1()).public_key()),
        cose.RS256.from_cryptography_key(rsa.generate_private_key(65537, 1024).public_key()),
    ):
        assert outcome(key.add_to(owner)) == MALFORMED
    assert outcome(Key(id_bytes=1024).add_to(owner)) == MALFORMED
    assert outcome(Key(flags=USUAL | SYNCED).add_to(owner)) == MALFORMED
    assert site.sql("SELECT * FROM passkeys") == []


def test_bad_name_is_refused_before_the_device_makes_a_passkey(site):
    owner = site.registered()
    path = f"/auth/passkeys/{with_passkey(owner).id}"
    for name in ("x" * 101, "two\nlines"):
        assert outcome(owner.call("POST", "/auth/passkey-options", {"name": name})) == MALFORMED
        assert outcome(owner.call("PATCH", path, {"name": name})) == MALFORMED
    assert outcome(owner.call("PATCH", path, {"name": " "})) == MALFORMED
    assert outcome(owner.call("DELETE", "/auth/passkeys/%00")) == (404, "not_found")
