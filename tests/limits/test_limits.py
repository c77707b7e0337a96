"""The table of limits in docs/security.md, row by row."""

import re

import pytest

from authapp.domain import limits
from authapp.domain.sessions.rotation import BUDGET_SECONDS
from authapp.methods.password import flows
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, RemoteDevice, outcome, set_cookies
from tests.support.servers import ROOT, Redis
from tests.support.site import DAY, HOUR, MINUTE, at_once
from tests.support.steps import (
    LIMITED,
    NEW_PASSWORD,
    WRONG,
    WRONG_CODE,
    code_for,
    enrol,
    field_of,
    first_step,
    forgot,
    login_with_code,
    reset,
    reset_token,
    second_step,
    subjects,
    tally,
)

GUESS = "a wrong guess"


@pytest.fixture(autouse=True)
def forgot_password_answers_at_once(monkeypatch):
    monkeypatch.setattr(flows, "LEAST_SECONDS", 0)


def guess(device, times=1, email=EMAIL):
    return tally(device.login(email, GUESS) for _ in range(times))


def guess_code(device, times):
    mfa_token = first_step(device)
    return tally(second_step(device, mfa_token, "wrong") for _ in range(times))


def retry_after(response):
    assert response.status_code == 429 and not set_cookies(response)
    return int(response.headers["Retry-After"])


def test_docs_state_every_limit_as_it_is():
    windows = {15 * MINUTE: "15 minutes", HOUR: "1 hour", DAY: "24 hours"}
    page = (ROOT / "docs/security.md").read_text()
    stated = re.findall(
        r"^\| ([^|]+) \| (\d+) \| ([^|]+) \|", page.partition("\n## Limits\n")[2], re.MULTILINE
    )
    defined = [each for each in vars(limits).values() if isinstance(each, limits.Limit)]
    assert stated == [
        *((each.name[0].upper() + each.name[1:], str(each.count), windows[each.seconds]) for each in defined),
        ("Refreshes per session", str(BUDGET_SECONDS), "a burst, then 1 a second"),
    ]


def test_ten_guesses_in_any_fifteen_minutes(site, clock):
    site.registered()
    stranger = site.device()
    assert guess(stranger, 4) == {WRONG: 4}
    clock.advance(5 * MINUTE)
    assert guess(stranger, 8, " ADA@example.com") == {WRONG: 6, LIMITED: 2}

    right, wrong = stranger.login(), stranger.login(password=GUESS)
    assert (retry_after(right), right.data) == (10 * MINUTE, wrong.data)
    page = stranger.submit("/account/login", email=EMAIL, password=PASSWORD)
    assert retry_after(page) == 10 * MINUTE and "Try again in 10 minutes" in page.text

    clock.advance(10 * MINUTE)
    assert guess(stranger, 5) == {WRONG: 4, LIMITED: 1}


@sqlite_only
def test_neither_new_cookies_forged_ip_addresses_nor_the_owners_sign_in_buy_more_guesses(site):
    owner, stranger = site.registered(), site.registered("stranger@example.com")
    assert guess(stranger, 10) == {WRONG: 10}
    assert tally([owner.login(), stranger.login("stranger@example.com")]) == {200: 2}
    stranger.http.environ_base["HTTP_X_FORWARDED_FOR"] = "198.51.100.1"
    stranger.http.set_cookie("device_id", "x" * 43)
    assert guess(stranger) == {LIMITED: 1}


@sqlite_only
def test_clients_behind_one_proxy_have_their_own_limits(make_site):
    site = make_site(TRUSTED_PROXIES=1)
    first, second = site.device(), site.device()
    first.http.environ_base["HTTP_X_FORWARDED_FOR"] = "198.51.100.2, 198.51.100.1"
    second.http.environ_base["HTTP_X_FORWARDED_FOR"] = "198.51.100.2"
    assert (guess(first, 11), guess(second)) == ({WRONG: 10, LIMITED: 1}, {WRONG: 1})


@sqlite_only
def test_ipv6_is_counted_by_its_64(site):
    site.registered()
    one_network = (site.device(ip=f"2001:db8:0:1:{number:x}::1") for number in range(11))
    assert tally(device.login(password=GUESS) for device in one_network) == {WRONG: 10, LIMITED: 1}
    assert guess(site.device(ip="2001:db8:0:2::1")) == {WRONG: 1}


@sqlite_only
def test_flood_from_many_ip_addresses_is_bounded_and_spares_the_known_browser(site):
    owner = site.registered()
    for email in (EMAIL, "nobody@example.com"):
        flood = (site.device(ip=f"198.51.100.{number}").login(email, GUESS) for number in range(55))
        assert tally(flood) == {WRONG: 50, LIMITED: 5}

    owner.call("POST", "/auth/logout")
    assert outcome(owner.login()) == 200
    new_phone = site.device()
    assert retry_after(new_phone.login()) == HOUR
    reset(new_phone, reset_token(site))
    assert outcome(new_phone.login(password=NEW_PASSWORD)) == 200


@sqlite_only
def test_known_browser_has_a_limit_too(site):
    assert guess(site.registered(), 11) == {WRONG: 10, LIMITED: 1}
    assert outcome(site.device().login()) == 200


@pytest.mark.long
@sqlite_only
def test_one_address_cannot_try_every_account(site):
    owner, stranger = site.registered(), site.device()
    assert tally(stranger.login(f"user{number}@example.com") for number in range(301)) == {
        WRONG: 300,
        LIMITED: 1,
    }
    assert outcome(owner.login()) == 200


@pytest.mark.long
def test_parallel_guesses_at_two_nodes_with_redis_down(serve, backend, tmp_path):
    with Redis(tmp_path) as redis:
        more = {"REDIS_URL": redis.url} if backend == "postgres" else {}
        nodes = [serve(**more), serve(**more)]
        owner = RemoteDevice(nodes[0].url)
        owner.register()
        honest = at_once([RemoteDevice(node.url).login for node in nodes * 10])
        assert tally(honest) == {200: 20}

    responses = at_once(
        [lambda node=node: RemoteDevice(node.url).login(password=GUESS) for node in nodes * 20]
    )

    assert tally(responses) == {WRONG: 10, LIMITED: 30}
    assert outcome(owner.login()) == 200


@sqlite_only
def test_right_guess_that_was_hashing_while_the_bucket_filled_is_refused(site, monkeypatch):
    site.registered()
    verify = site.services.passwords.verify

    def overtaken(password, stored, owner):
        if password == PASSWORD:
            guess(site.device(), 10)
        return verify(password, stored, owner=owner)

    monkeypatch.setattr(site.services.passwords, "verify", overtaken)
    assert outcome(site.device().login()) == LIMITED


@pytest.mark.long
@sqlite_only
def test_office_of_a_hundred_meets_no_limit(site):
    responses = []
    for number in range(100):
        email, laptop, phone = f"user{number}@example.com", site.device(), site.device()
        responses += [laptop.register(email), phone.login(email, GUESS), phone.login(email, GUESS)]
        responses += [phone.login(email), laptop.refresh(), phone.refresh(), forgot(laptop, email)]
    assert tally(responses) == {201: 100, WRONG: 200, 200: 300, 202: 100}


def test_parallel_codes_from_many_ip_addresses(site, make_site):
    owner = site.registered()
    secret, _ = enrol(owner)
    nodes = [site, make_site()] * 8
    thieves = [node.device(ip=f"198.51.100.{number}") for number, node in enumerate(nodes)]
    waiting = [(thief, first_step(thief)) for thief in thieves]

    assert tally(at_once([lambda each=each: second_step(*each, "wrong") for each in waiting])) == {
        WRONG_CODE: 10,
        LIMITED: 6,
    }
    assert retry_after(second_step(*waiting[0], code_for(secret))) == 15 * MINUTE
    assert outcome(login_with_code(owner, code_for(secret))) == 200


@sqlite_only
@pytest.mark.parametrize("known", [False, True])
def test_thirty_codes_a_day_however_many_browsers_and_resets(site, clock, known):
    site.registered()
    browsers = [site.signed_in() for _ in range(4)]
    enrol(browsers[0])
    thieves = browsers if known else [site.device() for _ in range(4)]
    for thief in thieves[:3]:
        assert guess_code(thief, 11) == {WRONG_CODE: 10, LIMITED: 1}
        clock.advance(15 * MINUTE)
    last = thieves[3]
    reset(last, reset_token(site), PASSWORD)

    page = last.submit("/account/login", email=EMAIL, password=PASSWORD)
    page = last.submit("/account/login/code", mfa_token=field_of(page, "mfa_token"), code="wrong")
    assert retry_after(page) == DAY - 45 * MINUTE and "Try again in 24 hours" in page.text


def test_stolen_session_gets_ten_password_checks_and_costs_the_owner_none(site):
    owner, thief = site.registered(), site.signed_in()
    checks = [
        ("/auth/reauthenticate", {"password": GUESS}),
        ("/auth/password", {"current_password": GUESS, "new_password": NEW_PASSWORD}),
    ]
    responses = at_once([lambda check=check: thief.call("POST", *check) for check in checks * 7])
    assert tally(responses) == {(403, "invalid_credentials"): 10, LIMITED: 4}
    assert retry_after(thief.submit("/account/confirm", password=PASSWORD)) == 15 * MINUTE
    assert outcome(owner.call("POST", "/auth/reauthenticate", {"password": PASSWORD})) == 200


@sqlite_only
@pytest.mark.parametrize("path", ["/auth/reauthenticate", "/auth/totp/confirm"])
def test_codes_from_a_signed_in_session_are_limited(site, path):
    device = site.registered()
    enrol(device)
    device.call("POST", "/auth/totp")
    responses = (device.call("POST", path, {"password": PASSWORD, "code": "wrong"}) for _ in range(11))
    assert tally(responses) == {(403, "invalid_code"): 10, LIMITED: 1}


@sqlite_only
def test_registrations_count_whether_or_not_the_email_address_is_taken(site):
    device = site.device()
    assert tally(device.register() for _ in range(200)) == {201: 1, (409, "email_taken"): 199}
    assert retry_after(device.register("new@example.com")) == HOUR
    assert (
        retry_after(site.device().submit("/account/register", email="new@example.com", password=PASSWORD))
        == HOUR
    )
    assert outcome(site.device(ip="198.51.100.1").register("new@example.com")) == 201


@pytest.mark.parametrize(
    ("path", "email"),
    [("/auth/password/forgot", EMAIL), ("/auth/email/resend", EMAIL), ("/auth/email", "victim@example.com")],
)
def test_five_links_to_one_mailbox_even_in_parallel(site, path, email):
    device = site.registered()
    site.take_mail()
    assert tally(at_once([lambda: device.call("POST", path, {"email": email})] * 8)) == {202: 5, LIMITED: 3}
    assert [message["To"] for message in site.take_mail()] == [email] * 5


@sqlite_only
def test_stranger_cannot_use_up_the_owners_reset_links_with_other_mail(site):
    site.registered()
    stranger = site.registered("stranger@example.com")
    assert tally(stranger.call("POST", "/auth/email", {"email": EMAIL}) for _ in range(6)) == {
        202: 5,
        LIMITED: 1,
    }
    assert outcome(forgot(site.device())) == 202
    assert subjects(site)[-1] == "Reset your password"


@sqlite_only
def test_one_account_or_ip_address_cannot_mail_everyone(site):
    device, emails = site.registered(), [f"user{number}@example.com" for number in range(191)]
    assert tally(device.call("POST", "/auth/email", {"email": each}) for each in emails[:11]) == {
        202: 10,
        LIMITED: 1,
    }
    assert tally(forgot(device, each) for each in emails) == {202: 190, LIMITED: 1}


def test_runaway_refreshing_waits_and_keeps_its_session(site, clock):
    device = site.registered()
    other = site.signed_in()
    assert tally(device.refresh() for _ in range(BUDGET_SECONDS + 1)) == {200: BUDGET_SECONDS + 1}
    wait = retry_after(device.refresh())
    assert tally([device.verify(), other.refresh()]) == {200: 2}
    clock.advance(wait)
    assert outcome(device.refresh()) == 200


@sqlite_only
def test_fifty_tabs_reloading_again_and_again_meet_no_limit(site, clock):
    device = site.registered()
    for _ in range(8):
        assert tally(device.refresh() for _ in range(50)) == {200: 50}
        clock.advance(30)


@sqlite_only
def test_limits_can_be_turned_off(make_site):
    site = make_site(RATE_LIMITS="off")
    device = site.registered()
    assert guess(device, 12) == {WRONG: 12}
    assert tally(device.refresh() for _ in range(BUDGET_SECONDS + 2)) == {200: BUDGET_SECONDS + 2}
    assert site.sql("SELECT * FROM attempts") == []
