"""Each scheme against a published vector, or against a hash that its own library makes."""

import subprocess
import sys

import pytest
from passlib.registry import get_crypt_handler

from authapp.domain.passwords import foreign
from authapp.domain.passwords.hashing import PasswordHasher
from authapp.errors import Refusal
from authapp.infra.hash_queue import HashQueue
from authapp.infra.vault import Vault
from tests.support.servers import environment

VAULT = Vault(["a secret"], foreign.VAULT_PURPOSE)
HASHER = PasswordHasher(4, HashQueue(1), VAULT)
# From the README of firebase/scrypt.
FIREBASE_CONFIG = """hash_config {
  algorithm: SCRYPT,
  base64_signer_key: jxspr8Ki0RYycVU8zykbdLGjFQ3McFUH0uiiTvC8pVMXAn210wjLNmdZJzxUECKbm0QsEmYUSDzZvpjeJ9WmXA==,
  base64_salt_separator: Bw==,
  rounds: 8,
  mem_cost: 14,
}"""
FIREBASE = (
    "firebase-scrypt$42xEC+ixf3L2lw==$"
    "lSrfV15cpx95/sZS2W9c9Kp6i/LVgQNDNC/qzrCnh1SAyZvqmZqAjTdn3aoItz+VHjoZilo78198JAdRuid5lQ=="
)
WORDPRESS = "$wp$2y$10$Q1xinFjrZeLWJBvxviIL6u834Fu.evIEFHAUVisQ5O.w9Dm0sMdES"
VECTORS = {
    # From ASP.NET Core's PasswordHasherTest.
    "ASP.NET 2": ("ANXrDknc7fGPpigibZXXZFMX4aoqz44JveK6jQuwY3eH/UyPhvr5xTPeGYEckLxz9A==", "my password"),
    "ASP.NET 3, SHA-1": ("AQAAAAAAAAD6AAAAEAhftMyfTJylOlZT+eEotFXd1elee8ih5WsjXaR3PA9M", "my password"),
    "ASP.NET 3, SHA-256": (
        "AQAAAAEAACcQAAAAEAABAgMEBQYHCAkKCwwNDg+yWU7rLgUwPZb1Itsmra7cbxw2EFpwpVFIEtP+JIuUEw==",
        "my password",
    ),
    "ASP.NET 3, SHA-512": ("AQAAAAIAAAAyAAAAEOMwvh3+FZxqkdMBz2ekgGhwQ4B6pZWND6zgESBuWiHw", "my password"),
    # From phpass's own test.
    "phpass": ("$P$9IQRaTwmfeRo7ud9Fh4E2PdI0S3r.L0", "test12345"),
    "WordPress 6.8": (WORDPRESS, "admin"),
    # From passlib's own tests.
    "bcrypt-sha256 1": (
        "$bcrypt-sha256$2a,5$5Hg1DKFqPE8C2aflZ5vVoe$12BjNE0p7axMg55.Y/mHsYiVuFBDQyu",
        "password",
    ),
    "bcrypt-sha256 2": (
        "$bcrypt-sha256$v=2,t=2b,r=5$5Hg1DKFqPE8C2aflZ5vVoe$wOK1VFFtS8IGTrGa7.h5fs0u84qyPbS",
        "password",
    ),
    # RFC 6070, with a key that is longer than the digest.
    "Keycloak's PBKDF2": (
        "keycloak-pbkdf2-sha1$4096$c2FsdFNBTFRzYWx0U0FMVHNhbHRTQUxUc2FsdFNBTFRzYWx0$PS7sT+QchJuAyNg2YsDkSospGpZM8vBwOA",
        "passwordPASSWORDpassword",
    ),
}
CHEAP_ROUNDS = {
    **dict.fromkeys(("pbkdf2_sha1", "pbkdf2_sha256", "pbkdf2_sha512", "sha256_crypt", "sha512_crypt"), 1000),
    **{"bcrypt_sha256": 4, "scrypt": 4, "phpass": 7},
    **dict.fromkeys(("md5_crypt", "apr_md5_crypt", "django_salted_sha1", "django_salted_md5")),
    **dict.fromkeys(("ldap_salted_sha1", "ldap_salted_sha256", "ldap_salted_sha512")),
}


def by_passlib(scheme, password):
    handler, rounds = get_crypt_handler(scheme), CHEAP_ROUNDS[scheme]
    return (handler.using(rounds=rounds) if rounds else handler).hash(password)


def assert_takes_only(stored, password):
    HASHER.refuse_if_unusable(foreign.without_secret(stored))
    assert HASHER.verify(password, stored).better_hash.startswith("$2b$04$")
    for wrong in (password + "x", password + "\0", "\ud800"):
        assert not HASHER.verify(wrong, stored).correct


@pytest.mark.parametrize("name", VECTORS)
def test_published_vector(name):
    assert_takes_only(*VECTORS[name])


@pytest.mark.parametrize("scheme", CHEAP_ROUNDS)
def test_scheme_of_passlib(scheme):
    assert_takes_only(by_passlib(scheme, "pässword 1"), "pässword 1")


@pytest.mark.parametrize("scheme", CHEAP_ROUNDS)
def test_hash_that_is_cut_short_is_refused(scheme):
    with pytest.raises(Refusal, match="not a whole hash"):
        HASHER.refuse_if_unusable(by_passlib(scheme, "x")[:-3])


def test_odd_spelling_that_an_earlier_release_imported_still_works():
    stored = get_crypt_handler("sha256_crypt").using(rounds=1000).hash("secret").replace("=1000", "=+1000")
    assert foreign.parse(stored) is None
    assert HASHER.verify("secret", stored).correct and not HASHER.verify("other", stored).correct


def test_firebase_needs_its_secret():
    secret = foreign.FirebaseConfig.parse(FIREBASE_CONFIG).as_text()
    assert_takes_only(f"{FIREBASE} {VAULT.seal(secret)}", "user1password")
    lost = Vault(["another"], foreign.VAULT_PURPOSE).seal(secret)
    assert not any(HASHER.verify("user1password", each).correct for each in (FIREBASE, f"{FIREBASE} {lost}"))


def test_wordpress_password_works_as_it_was_typed():
    assert_takes_only(by_passlib("phpass", r"it\'s \"me\""), """it's "me" """)


@pytest.mark.parametrize(
    "stored",
    [
        WORDPRESS.replace("$10$", "$20$"),
        "$P$SIQRaTwmfeRo7ud9Fh4E2PdI0S3r.L0",
        "AQAAAAJ/////AAAAEOMwvh3+FZxqkdMBz2ekgGhwQ4B6pZWND6zgESBuWiHw",
        VECTORS["Keycloak's PBKDF2"][0].replace("4096", "3000000"),
        by_passlib("sha512_crypt", "x").replace("=1000$", "=99000000$"),
        by_passlib("scrypt", "x").replace("ln=4", "ln=19"),
        foreign.FLASK_SECURITY + WORDPRESS[3:].replace("$10$", "$20$"),
    ],
    ids=lambda stored: stored[:10],
)
def test_cost_that_would_stall_the_server_is_refused(stored):
    with pytest.raises(Refusal, match="cost is so high"):
        HASHER.refuse_if_unusable(stored)


def test_passlib_is_not_loaded_until_a_hash_needs_it():
    script = "import sys, authapp.app; sys.exit('passlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_bcrypt_sha256_does_not_need_passlib_to_work_with_bcrypt():
    """passlib 1.7.4 first tries bcrypt out with a long password, which bcrypt 5 refuses."""
    script = f"""
import bcrypt
from authapp.domain.passwords import foreign
def as_in_bcrypt_5(password, salt, hashpw=bcrypt.hashpw):
    if len(password) > 72:
        raise ValueError("password cannot be longer than 72 bytes")
    return hashpw(password, salt)
bcrypt.hashpw = as_in_bcrypt_5
assert foreign.parse({VECTORS["bcrypt-sha256 2"][0]!r}).matches(b"password")
"""
    subprocess.run([sys.executable, "-c", script], env=environment({}), check=True)
