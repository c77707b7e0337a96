"""An import trusts nobody more than the file does, and our export says all that an account must not be trusted with."""

import json
import sys
import unicodedata
from pathlib import Path

import pytest

from authapp.errors import Refusal
from authapp.importer import checking, values
from tests.importer.test_other_systems import ADA, BOB, listed
from tests.support.backends import both_backends
from tests.support.site import token_in
from tests.support.steps import confirm_address, enrol, last_mail

FORMATS = pytest.mark.parametrize("name", ["users.csv", "users.json", "users.jsonl"])
# Each is a mailbox of its own, which tidying makes into the plain one.
LOOKALIKES = {
    "o\u2019neil@x.org": "o'neil@x.org",
    "\uff41da@x.org": "ada@x.org",
    "i\u0307an@x.org": "ian@x.org",
}
DOTTED_DOMAIN = "ada@cli\u0307nic.example"


@pytest.fixture
def elsewhere(tmp_path):
    return {"DATA_DIR": tmp_path / "elsewhere", "DATABASE_URL": "", "REDIS_URL": ""}


def move(authapp, name, elsewhere, *flags, **options):
    if not Path(name).exists():
        authapp("users", "export", name)
    return authapp("users", "import", name, *flags, **elsewhere, **options)


def verified(authapp):
    return {user["email"]: user["email_verified"] for user in authapp.exported()}


@both_backends
@FORMATS
def test_unproven_email_address_stays_unproven(authapp, site, make_site, elsewhere, name):
    site.registered()
    confirm_address(site)
    authapp.imports(f"email,verified\n{BOB},true\n")
    unproven = "SELECT email FROM unproven_emails"
    assert [row[0] for row in site.sql(unproven)] == [ADA]
    move(authapp, name, elsewhere)
    assert [row[0] for row in make_site(**elsewhere).sql(unproven)] == [ADA]
    assert authapp.exported(**elsewhere) == authapp.exported()


@both_backends
@FORMATS
def test_second_factor_that_the_export_leaves_out_stops_its_import(authapp, site, elsewhere, name):
    enrol(site.registered())
    site.registered(BOB)
    assert '"second_factor": 1. A password alone' in move(authapp, name, elsewhere, exits=1).stderr
    assert "Imported 2 users" in move(authapp, name, elsewhere, "--allow-lost-second-factors").stdout


@FORMATS
def test_email_address_that_was_registered_twice_stays_contested(authapp, make_site, elsewhere, name):
    strict = {"REQUIRE_EMAIL_VERIFICATION": "true"}
    site = make_site(**strict)
    for ip in ("203.0.113.1", "203.0.113.2"):
        site.device(ip=ip).register()
    move(authapp, name, elsewhere)
    moved = make_site(**strict, **elsewhere)
    moved.device().login()
    refused = moved.device().call("POST", "/auth/email/verify", {"token": token_in(last_mail(moved))})
    assert "registered more than once" in refused.json["message"]


@both_backends
@FORMATS
def test_whatever_a_release_stored_comes_back_the_same(authapp, site, elsewhere, name, monkeypatch):
    monkeypatch.setattr(checking, "BATCH", 1)
    emails = ["'ada@x.org", *LOOKALIKES, *LOOKALIKES.values(), DOTTED_DOMAIN, "ada@clinic.example"]
    names = [unicodedata.normalize("NFC", each) for each in ("\u095b" * 60, "\ufb2c" * 100)]
    authapp.imports("email\n" + "".join(f"u{n}@x.org\n" for n in range(len(emails))))
    for n, email in enumerate(emails):
        change = "UPDATE users SET email = :email, name = :name, email_verified = :is_so WHERE email = :old"
        site.sql(change, email=email, name=names[n % 2], is_so=bool(n % 2), old=f"u{n}@x.org")
    assert f"Imported {len(emails)} users" in move(authapp, name, elsewhere).stdout
    assert authapp.exported(**elsewhere) == authapp.exported()


def test_every_name_that_grew_as_it_was_stored_is_read_and_no_other_long_one():
    stored = (unicodedata.normalize("NFC", chr(code)) for code in range(sys.maxunicode + 1))
    grown = [each * 100 for each in stored if len(each) > 1]
    assert grown
    assert [values.name(each) for each in grown] == [unicodedata.normalize("NFC", each) for each in grown]
    for name in ("a" * 101, "a" + "\u0316" * 300, grown[0][2:] + "\0"):
        with pytest.raises(Refusal):
            values.name(name)


def test_file_verifies_exactly_the_mailbox_that_it_names(authapp):
    named = [*LOOKALIKES, "ada@xn--clinic-ryd.example", "BOB@Example.com"]
    printed = authapp.imports("email,verified\n" + "".join(f"{each},1\n" for each in named)).stderr
    assert verified(authapp) == dict.fromkeys([*LOOKALIKES, DOTTED_DOMAIN, BOB], True)
    assert "which are kept: 3" in printed


def test_email_address_that_is_tidied_is_not_verified(authapp):
    rows = "\u212aim@x.org,1\nbo\u200bb@x.org,1\no\u2019neil@x.org,0\n"
    assert "was tidied, and is not verified: 3" in authapp.imports(f"email,verified\n{rows}").stderr
    assert verified(authapp) == dict.fromkeys(["bob@x.org", "kim@x.org", "o'neil@x.org"], False)


@pytest.mark.parametrize(("lookalike", "plain"), [*LOOKALIKES.items(), (DOTTED_DOMAIN, "ada@clinic.example")])
def test_two_files_are_joined_only_by_the_same_mailbox(authapp, lookalike, plain):
    Path("more.json").write_text(json.dumps({"email": plain, "role": "admin", "verified": True}))
    assert "may be someone else's" in authapp.imports(f"email\n{lookalike}\n", "more.json", exits=1).stderr
    Path("more.json").write_text(json.dumps({"email": lookalike, "role": "admin", "verified": True}))
    authapp.imports(f"email\n{lookalike}\n", "more.json")
    assert (verified(authapp), listed(authapp, "is_admin")) == ({lookalike: True}, [True])


def test_user_who_is_left_out_for_a_lookalike_is_named(authapp):
    authapp.imports("email\nada@x.org\n")
    printed = authapp.imports("email,verified\n\uff41da@x.org,1\n").stderr
    assert "another spelling of their email address: 1 (\uff41da@x.org)" in printed
    assert verified(authapp) == {"ada@x.org": False}


def test_verification_does_not_pass_to_another_column_of_email_addresses(authapp):
    text = f"email,work,verified\nhome@x.org,{ADA},1\n{BOB},{BOB},1\n"
    assert (
        "vouches for another email address of theirs: 1"
        in authapp.imports(text, "--column", "email=work").stderr
    )
    assert verified(authapp) == {ADA: False, BOB: True}
