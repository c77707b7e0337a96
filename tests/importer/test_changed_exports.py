"""Hashes and formats as other systems write them today. firebase-tools 15 wrote firebase-52-columns.csv."""

import base64
import hashlib
import json

import pytest
from werkzeug.security import generate_password_hash

from tests.importer.test_hash_schemes import assert_takes_only
from tests.importer.test_other_systems import ADA, BOB, CY, EXPORTS, FIREBASE, OLD, bring_in, listed, sample
from tests.support.devices import outcome
from tests.support.steps import WRONG

SALT = bytes(range(200, 218))


def pbkdf2(digest, salt, length=None):
    return hashlib.pbkdf2_hmac(digest, OLD.encode(), salt, 1000, length)


def b64(data):
    return base64.b64encode(data).decode()


def clerk(hasher, digest):
    return f"primary_email_address,verified_email_addresses,password_digest,password_hasher\n{ADA},,{digest},{hasher}\n"


def clerk_sha256(salt):
    return f"pbkdf2_sha256$1000${b64(salt)}${b64(pbkdf2('sha256', salt))}"


# In the forms that the documentation of Clerk's `createUser` gives.
CLERK_HASHES = [
    ("pbkdf2_sha256", clerk_sha256(SALT)),
    ("pbkdf2_sha256", clerk_sha256(b"abcdef")),
    ("pbkdf2_sha256_django", f"pbkdf2_sha256$1000$YWJjZGVm${b64(pbkdf2('sha256', b'YWJjZGVm'))}"),
    ("pbkdf2_sha1", f"pbkdf2_sha1$1000$pepper${pbkdf2('sha1', b'pepper', 32).hex()}"),
    ("pbkdf2_sha1", f"pbkdf2_sha1$1000${SALT.hex()}${pbkdf2('sha1', SALT).hex()}$20"),
    ("pbkdf2_sha512", f"pbkdf2_sha512$1000$abcdef${pbkdf2('sha512', b'abcdef').hex()}"),
    ("pbkdf2_sha512_hex", f"pbkdf2_sha512_hex$1000${SALT.hex()}${pbkdf2('sha512', SALT).hex()}"),
    ("scrypt_werkzeug", "$" + generate_password_hash(OLD, "scrypt:1024:8:1")),
]


@pytest.mark.parametrize(("hasher", "digest"), CLERK_HASHES, ids=[hasher for hasher, _ in CLERK_HASHES])
def test_clerk_password_works(authapp, site, hasher, digest):
    authapp.imports(clerk(hasher, digest))
    assert [outcome(site.device().login(ADA, each)) for each in ("wrong", OLD)] == [WRONG, 200]


@pytest.mark.parametrize("hasher", ["bcrypt_peppered", "md5_salted", "a_later_one"])
def test_clerk_hasher_that_cannot_be_checked_is_named_whatever_its_hash_looks_like(authapp, hasher):
    digest = "$2a$10$/OEQ/aaVL.CTUkWSFdydiefudwL.7/QShcv/a2bhaJnisxdtelIhW"
    assert f'"{hasher}" is a password_hasher' in authapp.imports(clerk(hasher, digest), exits=1).stderr


def test_clerk_hash_that_was_stored_as_it_came_works():
    assert_takes_only(clerk_sha256(SALT[:16]), OLD)


@pytest.mark.parametrize(
    "stored",
    [
        "md5$lesY6dCgoqOdHOBT$963d60bd66f980c1f384bd4d3dc7a576",
        "sha1$qrA3gVGmsSmqf6mJ$1c592f3dbab3da5bdae9b2d298cd30dc08db86e5",
        "sha256$1CTgXDg2TCNm9nSl$72abb37b61455f1f279599bddf379426f3a1941d1adf2c4bfc767314a345a263",
    ],
    ids=lambda stored: stored[:4],
)
def test_hash_that_werkzeug_2_2_made_is_not_taken_for_djangos(stored):
    assert_takes_only(stored, "my password")


def test_firebase_csv_with_more_providers(authapp, site):
    bring_in(authapp, f"firebase-52-columns.csv {FIREBASE}")
    assert authapp.emails() == [ADA, BOB, CY]
    assert (listed(authapp, "is_admin"), listed(authapp, "is_active")) == ([1, 0, 0], [1, 1, 0])
    assert outcome(site.device().login(ADA, OLD)) == 200


@pytest.mark.parametrize("commas", [1, 4])
def test_comma_that_firebase_does_not_quote_hides_no_ban(authapp, commas):
    text = (EXPORTS / "firebase-52-columns.csv").read_text()
    text = text.replace("Cy Young,", "Cy Young,https://x.org/" + "w_1," * commas)
    config = FIREBASE.split()
    assert "line 3: A comma" in authapp.imports(text, config[0], EXPORTS / config[1], exits=1).stderr


def test_firebase_json_says_who_has_a_second_factor(authapp):
    export, config = sample("firebase.json"), FIREBASE.split()
    export["users"][0]["mfaInfo"] = [{"mfaEnrollmentId": "a", "totpInfo": {}}]
    printed = authapp.imports(json.dumps(export), config[0], EXPORTS / config[1], exits=1).stderr
    assert '"mfaInfo": 1. A password alone' in printed
    assert "holds no second factors" not in printed
