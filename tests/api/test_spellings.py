"""Email addresses and codes as keyboards and clipboards produce them."""

import unicodedata

import idna
import pytest

from authapp.domain.devices import Client
from authapp.domain.email_addresses import clean_email
from authapp.errors import Refusal
from authapp.flows.operator import administer, lookup
from authapp.flows.sign_in.pipeline import SessionOptions
from tests.support.backends import sqlite_only
from tests.support.devices import PASSWORD, outcome
from tests.support.site import OPERATOR, token_in
from tests.support.steps import (
    LIMITED,
    WRONG,
    code_for,
    enrol,
    forgot,
    last_mail,
    login_with_code,
    reset,
    reset_token,
)
from tests.support.terminal import Terminal

PLAIN, CAPITALS = "yasin@example.com", "YASİN@example.com"
DOTTED, DOTLESS, WIDE = "yasi\u0307n@example.com", "yasın@example.com", "ｙａｓｉｎ@example.com"
TAKEN = (409, "email_taken")


def stored_as(site, email):
    """An account as version 0.1 stores it, and as a node of that release still may."""
    user_id = site.registered("new@example.com").user["id"]
    site.take_mail()
    site.sql("UPDATE users SET email = :email WHERE id = :id", email=email, id=user_id)
    return user_id


def test_spellings_of_an_email_address_are_one_account(site):
    for stored, spellings in {
        PLAIN: [
            *(CAPITALS, DOTTED, DOTLESS, WIDE, " Yasin@Example.com\u00a0"),
            *("ＹＡＳＩＮ＠ｅｘａｍｐｌｅ．ｃｏｍ", "yasin@example。com"),
            *("\ufeffya\u00adsin\u200b@example.com\u200e", "\u202ayasin@example.com\u202c"),
        ],
        "ali7@mail.example": ["ALİ7@MAIL.EXAMPLE", "alı7@maıl.example", "ali٧@mail.example"],
        "ışık@example.com": ["IŞIK@example.com", "Işık@example.com"],
        "zoë@example.com": [unicodedata.normalize("NFD", "ZOË@example.com")],
        "bo@bücher.example": ["bo@xn--bcher-kva.example", "BO@BU\u0308CHER.example"],
    }.items():
        user = site.registered(stored).user
        assert user["email"] == stored
        for spelling in spellings:
            assert outcome(site.device().register(spelling)) == TAKEN, spelling
            assert site.signed_in(spelling).user == user, spelling


@sqlite_only
def test_new_account_is_stored_without_the_keyboards_marks(site):
    assert site.registered("\u200bＹASİN＠example.com").user["email"] == PLAIN


@sqlite_only
@pytest.mark.parametrize(
    ("typed", "domain"),
    [
        ("ada@xn--clinic-ryd.example", "cli\u0307nic.example"),
        ("ADA@CLI\u0307NIC.example", "cli\u0307nic.example"),
        ("ada@ΟΔΟΣ-a.example", "οδοσ-a.example"),
        ("ada@faß.example", "faß.example"),
        ("ada@ｃｌｉ\u200bｎｉｃ。example\u200e", "clinic.example"),
    ],
)
def test_tidying_keeps_the_domain(site, typed, domain):
    assert site.registered(typed).user["email"] == f"ada@{domain}"
    assert last_mail(site)["To"] == f"ada@{idna.encode(domain).decode()}"
    assert site.signed_in(typed).user["email"] == f"ada@{domain}"


@sqlite_only
def test_a_domain_that_may_be_either_of_two_is_refused_but_still_finds_an_account(site):
    site.registered("ali@mail.example")
    assert "in small letters" in site.device().register("VELİ@MAİL.EXAMPLE").json["fields"]["email"]
    assert outcome(site.device().register("ada@ma\u200dil.example")) == (400, "invalid_request")
    assert site.signed_in("ALİ@MAİL.EXAMPLE").user["email"] == "ali@mail.example"
    assert outcome(forgot(site.device(), "ALİ@MAİL.EXAMPLE")) == 202
    assert last_mail(site)["To"] == "ali@mail.example"


@pytest.mark.parametrize("typed", ["a\u037eb@example.com", "ada@ex\u037eample.com"])
def test_an_email_address_that_normalising_would_break_is_refused(typed):
    with pytest.raises(Refusal):
        clean_email(typed)


@pytest.mark.parametrize("local", ["a" * 65, "a" * 59 + ".é" * 20, "a" * 242])
def test_a_long_part_before_the_at_sign_is_taken(local):
    assert clean_email(f"{local}@Example.com") == f"{local}@example.com"


@pytest.mark.parametrize(
    "local", ["a" * 59 + ".." + "a" * 9, "." + "a" * 70, "a" * 70 + ".", "a" * 70 + " a", "é" * 122]
)
def test_a_long_part_before_the_at_sign_is_still_checked(local):
    with pytest.raises(Refusal):
        clean_email(f"{local}@example.com")


@sqlite_only
def test_private_domains_get_accounts_and_mail(site):
    for email in ("ada@example.local", "ada@nas.home.arpa", "ada@app.localhost", "ada@corp.internal"):
        assert site.registered(email.upper()).user["email"] == last_mail(site)["To"] == email
    for email in ("ada@local", "ada@.local", "ada@example.invalid"):
        assert outcome(site.device().register(email)) == (400, "invalid_request")


@pytest.mark.parametrize("stored", [DOTTED, WIDE])
def test_account_from_the_earlier_release_is_found_and_keeps_its_mailbox(site, stored):
    user_id = stored_as(site, stored)
    for spelling in (stored, CAPITALS, PLAIN):
        assert site.signed_in(spelling, transport="body").user["id"] == user_id
        assert outcome(site.device().register(spelling)) == TAKEN
    forgot(site.device(), PLAIN)
    assert last_mail(site)["To"] == stored


@sqlite_only
@pytest.mark.parametrize("stored", ["a（b@example.com", "a\ufe0fb@example.com", "a@mai\u0307l.example"])
def test_odd_account_from_the_earlier_release_still_signs_in(site, stored):
    user_id = stored_as(site, stored)
    assert site.signed_in(stored).user["id"] == user_id


def test_two_accounts_that_now_compare_equal_each_keep_their_spelling(site):
    ids = {email: stored_as(site, email) for email in (DOTTED, DOTLESS, WIDE, PLAIN)}
    for typed, user_id in {**ids, CAPITALS: ids[DOTTED]}.items():
        assert site.signed_in(typed).user["id"] == administer.user_named(site.services, typed).id == user_id


@sqlite_only
def test_lookalike_cannot_hold_the_plain_email_address(site):
    for lookalike, plain in (
        (DOTLESS, PLAIN),
        ("bo@maıl.example", "bo@mail.example"),
        ("cy@mai\u0307l.example", "cy@mail.example"),
    ):
        site.registered(lookalike)
        assert site.registered(plain).user["email"] == plain


@sqlite_only
def test_limits_count_all_spellings_as_one(site):
    spellings = [PLAIN, CAPITALS, DOTLESS, WIDE, "yasin\u200b@example.com"]
    site.registered(PLAIN)
    assert [outcome(site.device().login(each, "a wrong guess")) for each in spellings * 2] == [WRONG] * 10
    assert [outcome(site.device().login(each)) for each in spellings] == [LIMITED] * 5
    assert [outcome(forgot(site.device(), each)) for each in [*spellings, DOTTED]] == [202] * 5 + [LIMITED]


@sqlite_only
def test_reset_of_a_lookalike_buys_no_guesses_at_the_plain_account(site):
    site.registered("bo@maıl.example")
    site.registered("bo@mail.example")
    for _ in range(10):
        site.device().login("bo@mail.example", "a wrong guess")
    assert outcome(reset(site.device(), reset_token(site, "bo@maıl.example"))) == 204
    assert outcome(site.device().login("bo@mail.example")) == LIMITED


@sqlite_only
def test_host_that_vouches_for_a_lookalike_opens_nothing(site):
    site.registered("yasin@mail.example")
    administer.vouch_for(site.services, Client(), " YASIN@Mail.example", SessionOptions())
    for lookalike in (
        "yasin@maıl.example",
        "yasin@mai\u0307l.example",
        "yasın@mail.example",
        "YASİN＠mail.example",
    ):
        with pytest.raises(Refusal, match="No user has"):
            administer.vouch_for(site.services, Client(), lookalike, SessionOptions())
    assert len(site.sql("SELECT id FROM sessions")) == 2


@sqlite_only
def test_only_its_own_account_can_move_to_another_spelling(site):
    stored_as(site, DOTTED)
    for device, expected in ((site.registered(), TAKEN), (site.signed_in(CAPITALS), 204)):
        device.call("POST", "/auth/email", {"email": PLAIN})
        token = token_in(last_mail(site))
        assert outcome(device.call("POST", "/auth/email/confirm", {"token": token})) == expected
    assert site.signed_in(CAPITALS).user["email"] == PLAIN


def test_commands_and_search_follow(site, settings):
    authapp = Terminal(settings)
    stored_as(site, DOTTED)
    site.registered("ali@example.com")
    with pytest.raises(Refusal, match="already exists"):
        administer.create_user(site.services, OPERATOR, PLAIN, PASSWORD)
    for options in (["--dry-run"], []):
        assert "left alone: 2" in authapp.imports(f"email\n{PLAIN}\nalı@example.com\n", *options).stdout
    assert "also on line 2" in authapp.imports("email\nbig@example.com\nbıg@example.com\n", exits=1).output
    assert authapp.emails() == ["ali@example.com", DOTTED]

    for text, email in {"ALİ": "ali@example.com", "ａｌｉ＠": "ali@example.com", PLAIN: DOTTED}.items():
        assert [user["email"] for user in authapp.json("users", "list", text)] == [email]
        for start_only in (True, False):
            wanted = lookup.UserFilter(text, start_only=start_only)
            assert [user.email for user in lookup.find_users(site.services, wanted, limit=9)] == [email]


@sqlite_only
def test_code_in_any_scripts_digits(site, clock):
    secret, _ = enrol(site.registered())
    for zero in "٠۰०০๐０":
        code = "".join(chr(ord(zero) + int(digit)) for digit in code_for(secret))
        assert outcome(login_with_code(site.device(), f"\u200f{code[:3]}\u00a0{code[3:]}")) == 200
        clock.advance(30)


@sqlite_only
def test_recovery_code_with_any_dash_and_any_i(site):
    _, codes = enrol(site.registered())
    for code, dash in zip(codes, "\u2010\u2011\u2013\u2014\u2212\uff0d\u30fc\u00ad_ ", strict=True):
        typed = code.replace("-", dash).replace("i", "İ").upper()
        assert outcome(login_with_code(site.device(), typed)) == 200, typed


def test_an_apostrophe_that_a_phone_curled(site):
    owner = site.registered("o'brien@example.com")
    assert site.signed_in("O\u2019Brien@example.com").user == owner.user
    assert site.device().register("o\u2019brien@example.com").json["error"] == "email_taken"
