"""Users from other systems sign in with their old passwords, and are rehashed when they do."""

import json

import bcrypt
import pytest
from argon2.low_level import Type, hash_secret
from werkzeug.security import generate_password_hash

from tests.support.devices import EMAIL, outcome
from tests.support.steps import WRONG

OLD = "pässword 1"
# Made of OLD by Django 5.2's hashers, at low costs.
DJANGO = [
    "pbkdf2_sha256$1000$mLrBLTiE3OQf048egzFHDq$bn7TB9gkekV7W9ew/xC/VtbnqAUHPS1eXZCx1NzA9v4=",
    "pbkdf2_sha1$1000$fheiesaTMUFS9tgjEEF909$DjeQDwRbyvp8sCiuiZOQchcyC84=",
    "scrypt$1024$jAjMtsjWIbJpoOpOn0iPqK$8$5$"
    "MA+Xbv89l0nLlyvx7lPbkUCcS/YcxOgWLxDjrmvx747VXSRjrT7RUf95W5zklNg+hr8fKhjhN6rvduYnNmlMkA==",
    "argon2$argon2id$v=19$m=256,t=2,p=2$ekhxa0RWR3llVGE3bWNNM01yV1lKag$nY+UhggoUfmAhYMqdZxaJZGdWJmQtenDLQwbV2/n9Gw",
    "bcrypt$$2b$04$3Q7izna6QrJURz2kwL0/cu.4ccC6omJ2AVsLD3V4bxvVJ7PVBLfca",
    "bcrypt_sha256$$2b$04$0dT.4KKc30VlDOproumH/uCBR4IxwCDNPh7VnAiNp7YFD3WSGaq2C",
]
# The same, at Django's own costs.
DJANGO_DEFAULTS = [
    "pbkdf2_sha256$1000000$TIpMC4t81AFN6AuympRvSR$YzXwM3pNyrg2Avu6rhCPZk/IAfff7oYMopFD7DRIeGQ=",
    "argon2$argon2id$v=19$m=102400,t=2,p=8$VU9XbVVPdkN1Ymx5UjZyR01CcVQ3eg$mdz9p7OVwui+sJJWqdUI6odiclnuahkXEJgKHHkZzho",
]


def by_bcrypt(password, prefix="2b", rounds=5):
    return f"${prefix}" + bcrypt.hashpw(password.encode()[:72], bcrypt.gensalt(rounds)).decode()[3:]


def by_argon2(variant=Type.ID, version=19):
    return hash_secret(OLD.encode(), b"sixteen byte salt", 2, 64, 2, 32, variant, version).decode()


MAKERS = {
    **{f"bcrypt {each}": lambda each=each: by_bcrypt(OLD, each) for each in ("2a", "2b", "2y")},
    **{f"argon2 {each.name}": lambda each=each: by_argon2(each) for each in Type},
    "argon2 1.0": lambda: by_argon2(Type.I, 16).replace("v=16$", ""),
    "argon2 with its costs in another order": lambda: by_argon2().replace("t=2,p=2", "p=2,t=2"),
    **{
        f"werkzeug {each}": lambda each=each: generate_password_hash(OLD, each)
        for each in ("scrypt", "pbkdf2:sha256:1000", "pbkdf2:sha512:1000", "pbkdf2:sha1:1000")
    },
    **{f"django {each.partition('$')[0]}": lambda each=each: each for each in DJANGO},
}


def bring_in(authapp, password_hash, **options):
    return authapp.imports(json.dumps({"email": EMAIL, "password_hash": password_hash}), **options)


def stored_hash(site):
    return site.sql("SELECT password_hash FROM users")[0][0]


@pytest.mark.parametrize("form", MAKERS)
def test_old_password_signs_in_and_is_rehashed(authapp, site, form):
    bring_in(authapp, imported := MAKERS[form]())
    for wrong in ("pässword 2", OLD + "\0", imported):
        assert outcome(site.device().login(password=wrong)) == WRONG
    assert stored_hash(site) == imported
    site.signed_in(password=OLD)
    assert stored_hash(site).startswith("$2b$04$")
    assert bcrypt.checkpw(OLD.encode(), stored_hash(site).encode())


@pytest.mark.parametrize("imported", DJANGO_DEFAULTS, ids=["pbkdf2", "argon2"])
def test_default_costs_are_within_the_limits(authapp, site, imported):
    bring_in(authapp, imported)
    assert outcome(site.device().login(password=OLD)) == 200


@pytest.mark.parametrize("password", ["x" * 99 + "1", "🔑" * 24 + "1", "a" + "é" * 50 + "1"])
def test_password_that_was_cut_at_72_bytes_is_rehashed_whole(authapp, site, password):
    bring_in(authapp, by_bcrypt(password, rounds=4))
    site.signed_in(password=password)
    assert outcome(site.device().login(password=password[:-1] + "2")) == WRONG
    assert outcome(site.device().login(password=password)) == 200


@pytest.mark.parametrize("password", ["abc", "de\u0301compose\u0301"])
def test_password_that_would_not_be_stored_so_today_still_signs_in(authapp, site, password):
    bring_in(authapp, generate_password_hash(password, "pbkdf2:sha256:10"))
    assert [outcome(site.device().login(password=password)) for _ in range(2)] == [200, 200]


@pytest.mark.parametrize("mark", [None, "", "!zUoeYEhzCaT2eCOhCMoFt1ZFPsVIZLqLnHTWdjqa"])
def test_no_password_signs_nobody_in(authapp, site, mark):
    assert "without a password: 1" in bring_in(authapp, mark).stdout
    assert outcome(site.device().login(password=mark or "none")) == WRONG


@pytest.mark.parametrize(
    ("imported", "problem"),
    [
        ("hunter2", "not a whole"),
        ("5f4dcc3b5aa765d61d8327deb882cf99", "not a whole"),
        (DJANGO[0][:-5], "not a whole"),
        (DJANGO[4][:-1], "not a whole"),
        (DJANGO[2].replace("$1024$", "$1000$"), "not a whole"),
        (DJANGO[3].replace("t=2", "m=2"), "not a whole"),
        (DJANGO[0].replace("$1000$", "$900000000$"), "cost is so high"),
        (DJANGO[2].replace("$1024$", f"${2**30}$"), "cost is so high"),
        (DJANGO[3].replace("m=256", "m=4000000"), "cost is so high"),
        (DJANGO[4].replace("$04$", "$31$"), "cost is so high"),
    ],
    ids=lambda text: text[:24],
)
def test_unusable_hash_is_a_bad_row_and_is_not_repeated(authapp, imported, problem):
    printed = bring_in(authapp, imported, exits=1).stderr
    assert "line 1: password_hash: " in printed
    assert problem in printed
    assert imported[-7:] not in printed
