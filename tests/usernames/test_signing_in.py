"""Signing in by username: one budget of guesses, one answer for strangers, and no sight of the email address."""

from urllib.parse import unquote

import pytest
import sqlalchemy as sa

from tests.support.authenticator import Key
from tests.support.devices import EMAIL, PASSWORD, body_of, outcome
from tests.support.site import MINUTE, token_in
from tests.support.steps import (
    LIMITED,
    NEW_PASSWORD,
    WRONG,
    code_for,
    enrol,
    field_of,
    first_step,
    forgot,
    last_mail,
    reset,
    second_step,
    tally,
)

NAME = "Countess"


def assert_hides_the_email_address(*responses):
    for response in responses:
        assert "example.com" not in unquote(f"{response.headers}{response.text}")


def test_the_email_field_takes_either_name(site):
    user = site.registered(username="José").user
    assert user["username"] == "José"
    for typed in (EMAIL, "josé", " JOSE\u0301 ", "ｊｏｓé\u200b"):
        assert site.signed_in(typed).user == user
    page = site.device().submit("/account/login", email="josé", password=PASSWORD)
    assert page.request.path == "/account/sessions"
    assert body_of(site.signed_in("josé").refresh())["user"] == user


def test_a_look_alike_signs_nobody_in(site):
    site.registered(username="user1")
    assert outcome(site.device().login("userl")) == WRONG


@pytest.mark.parametrize("typed", ["", " ", "x" * 255])
def test_text_that_names_nobody_is_refused_by_its_field(site, typed):
    for response in (site.device().login(typed), forgot(site.device(), typed)):
        assert (response.status_code, list(body_of(response)["fields"])) == (400, ["email"])


def test_an_unknown_username_costs_the_same_work_and_gets_the_same_answer(site, monkeypatch):
    site.registered(username=NAME)
    work, hasher = [], type(site.services.passwords)
    verify = hasher.verify
    monkeypatch.setattr(hasher, "verify", lambda *args, **more: work.append("hash") or verify(*args, **more))
    sa.event.listen(
        site.services.database.engine, "before_cursor_execute", lambda *args: work.append(args[2])
    )

    def attempts(typed, ip):
        work.clear()
        answers = [site.device(ip=ip).login(typed, "wrong") for _ in range(11)]
        return [(each.status_code, each.text) for each in answers], list(work)

    known = attempts(NAME, "203.0.113.1")
    assert known == attempts("nobody", "203.0.113.2") == attempts("a\0<b>", "203.0.113.3")
    assert (known[0][-1][0], known[1].count("hash")) == (429, 10)


def test_both_names_share_one_budget_of_guesses_which_spares_a_known_browser(site):
    owner, stranger = site.registered(username=NAME), site.device()
    guesses = [stranger.login(typed, "wrong") for typed in (EMAIL, NAME, NAME.upper()) * 4]
    assert tally(guesses) == {WRONG: 10, LIMITED: 2}
    assert tally([stranger.login(EMAIL), stranger.login(NAME)]) == {LIMITED: 2}
    assert outcome(owner.login(NAME)) == 200
    assert outcome(owner.call("PATCH", "/auth/profile", {"username": "another"})) == 200
    assert outcome(stranger.login("another")) == LIMITED
    assert tally(owner.login(typed, "wrong") for typed in (EMAIL, "another") * 6) == {WRONG: 10, LIMITED: 2}


def test_a_reset_by_username_goes_to_the_mailbox_and_lifts_the_lock(site):
    site.registered(username=NAME)
    device = site.device()
    assert tally(device.login(NAME, "wrong") for _ in range(11)) == {WRONG: 10, LIMITED: 1}
    site.take_mail()
    answers = [forgot(device, "nobody"), forgot(device, NAME)]
    assert [(each.status_code, each.text) for each in answers] == [(202, answers[0].text)] * 2
    assert_hides_the_email_address(*answers)
    (message,) = site.take_mail()
    assert message["To"] == EMAIL
    assert outcome(reset(device, token_in(message), "Countess1815")) == (400, "weak_password")
    assert outcome(reset(device, token_in(message))) == 204
    assert outcome(device.login(NAME, NEW_PASSWORD)) == 200


def test_asking_for_resets_neither_doubles_the_mail_nor_pairs_the_names(site, clock):
    site.registered(username=NAME)
    site.take_mail()
    for typed in (NAME, EMAIL, "nobody"):
        assert tally(forgot(site.device(), typed) for _ in range(6)) == {202: 5, LIMITED: 1}
    assert len(site.take_mail()) == 5
    clock.advance(16 * MINUTE)
    page = site.device().submit("/account/forgot-password", email=NAME)
    assert "If there is such an account" in page.text and last_mail(site)["To"] == EMAIL
    assert_hides_the_email_address(page)


def test_the_second_step_does_not_show_the_email_address(site):
    secret, _ = enrol(site.registered(username=NAME))
    device = site.device()
    page = device.submit("/account/login", email=NAME, password=PASSWORD)
    token = first_step(device, email=NAME)
    assert_hides_the_email_address(
        page,
        device.submit("/account/login/code", mfa_token=field_of(page, "mfa_token"), code="000000"),
        device.login(NAME),
        second_step(device, token, "000000"),
    )
    assert body_of(second_step(device, token, code_for(secret)))["user"]["email"] == EMAIL


def test_nor_does_a_passkey_as_the_second_step(site):
    assert Key().add_to(site.registered(username=NAME)).status_code == 201
    device = site.device()
    options = device.call(
        "POST", "/auth/login/passkey/options", {"mfa_token": first_step(device, email=NAME)}
    )
    page = device.submit("/account/login", email=NAME, password=PASSWORD)
    assert body_of(options)["allowCredentials"] and "passkey" in page.text
    assert_hides_the_email_address(options, page)


def test_a_required_set_up_names_the_account_by_its_username(site, make_site):
    site.registered(username=NAME)
    device = make_site(USERNAMES="true", REQUIRE_MFA="true").device()
    answer, page = device.login(NAME), device.submit("/account/login", email=NAME, password=PASSWORD)
    assert f":{NAME}?" in body_of(answer)["enrollment"]["otpauth_url"] and f":{NAME}?" in page.text
    again = device.submit("/account/login/code", mfa_token=field_of(page, "mfa_token"), code="000000")
    assert_hides_the_email_address(answer, page, again)


def test_an_unverified_account_gets_its_link_and_shows_nothing(site, make_site):
    site.registered(username=NAME)
    site.take_mail()
    device = make_site(USERNAMES="true", REQUIRE_EMAIL_VERIFICATION="true").device()
    answer = device.login(NAME)
    assert (outcome(answer), last_mail(site)["To"]) == ((403, "email_not_verified"), EMAIL)
    assert_hides_the_email_address(answer, device.submit("/account/login", email=NAME, password=PASSWORD))


def test_without_the_setting_a_username_means_nothing(site, make_site):
    site.registered(username=NAME)
    off = make_site()
    assert (
        outcome(off.device().login(NAME)) == outcome(forgot(off.device(), NAME)) == (400, "invalid_request")
    )
    assert (
        body_of(off.device().login(EMAIL, "wrong"))["message"]
        == "The email address or password is not right."
    )
    assert off.registered("grace@example.com", username=["any", "thing"]).user["username"] is None
    owner = off.signed_in()
    assert body_of(owner.call("PATCH", "/auth/profile", {"username": None}))["username"] == NAME
    assert owner.page("/account/security/username").status_code == 404
    pages = (off.device().page("/account/login"), off.device().page("/account/register"))
    assert not any("Username" in page.text for page in (*pages, owner.page("/account/security")))
