"""Renewal by redirects, one step at a time and with no grace period, in the orders that a browser can produce."""

import io
import random

import pytest

from authapp.domain.sessions import find
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, outcome, set_cookies
from tests.support.site import DAY, HOUR

OWN = {"Sec-Fetch-Site": "same-origin", "Sec-Fetch-Mode": "navigate"}
KEY = "the-browser-clients-key"


def copy_of(host, browser):
    copy = host.device()
    copy.http._cookies.update(browser.http._cookies)
    return copy


def last_step(browser):
    """The URL that rotates."""
    return browser.send("GET", browser.send("GET", "/notes").location).location


def sessions(host):
    with host.services.database.read() as connection:
        return [(each.generation, each.end_reason) for each in find(connection)]


def keys_of(browser):
    return [name for _, _, name in browser.http._cookies if name.startswith("renewal_")]


def tab(host, browser, path):
    """Yields between sending a request, its being served, and its answer's arrival."""
    while path:
        sender = copy_of(host, browser)
        yield
        answer = sender.send("GET", path, headers=OWN)
        yield
        browser.http._update_cookies_from_response("localhost", "/", answer.headers.getlist("Set-Cookie"))
        path = answer.location
        yield
    assert EMAIL in answer.text


@sqlite_only
@pytest.mark.parametrize("settings_", [{}, {"PAGE_COOKIE_PATH": "/account"}])
def test_tabs_in_any_order_rotate_once(make_host, clock, settings_):
    host = make_host(ACCESS_LOG="off", **settings_)
    browser, path = host.registered(), "/account/activity" if settings_ else "/notes"
    for seed in range(1, 21):
        clock.advance(HOUR)
        order, tabs = random.Random(seed), [tab(host, browser, path) for _ in range(2 + seed % 9)]
        while tabs:
            # Skewed, so that some tabs finish before others have begun.
            chosen = tabs[int(order.random() ** (1 + seed % 3) * len(tabs))]
            if next(chosen, "done") == "done":
                tabs.remove(chosen)
        assert (sessions(host), keys_of(browser)) == ([(seed, None)], [])


@pytest.mark.parametrize("then", ["a page", "a form", "the client"])
def test_lost_reply_is_recovered_however_late(host, clock, then):
    browser = host.registered()
    clock.advance(HOUR)
    url = last_step(browser)
    assert "refresh_token" in set_cookies(copy_of(host, browser).send("GET", url))
    clock.advance(20 * DAY)

    recover = {
        "a page": lambda: browser.page("/notes"),
        "a form": lambda: browser.submit("/upload"),
        "the client": lambda: browser.refresh(KEY),
    }
    assert EMAIL in recover[then]().text
    assert (keys_of(browser), outcome(browser.refresh()), sessions(host)) == ([], 200, [(2, None)])


@sqlite_only
def test_clients_lost_reply_is_left_for_the_client_to_recover(host, clock):
    browser = host.registered()
    copy_of(host, browser).refresh(KEY)
    clock.advance(HOUR)
    for page in (browser.page("/notes"), browser.submit("/upload")):
        assert "authapp-resume.js" in page.text and "data-onward" not in page.text
    assert outcome(browser.refresh(KEY)) == 200 and EMAIL in browser.page("/notes").text


@sqlite_only
def test_clients_key_in_a_cookie_saves_a_form_too(host, clock):
    browser = host.registered()
    browser.http.set_cookie("renewal_00000000", KEY, path="/auth/refresh")
    copy_of(host, browser).refresh(KEY)
    clock.advance(HOUR)
    assert EMAIL in browser.submit("/upload").text


@sqlite_only
@pytest.mark.parametrize("first", ["owner", "thief"])
def test_copy_of_every_cookie_ends_the_session(host, clock, first):
    owner = host.registered()
    clock.advance(HOUR)
    owner.page("/notes")
    thief = copy_of(host, owner)
    clock.advance(HOUR)
    ahead, behind = (owner, thief) if first == "owner" else (thief, owner)

    assert EMAIL in ahead.page("/notes").text
    assert behind.page("/notes").request.path == "/account/login"
    assert sessions(host) == [(2, "token_reused")]
    assert ahead.page("/notes").request.path == "/account/login"


@sqlite_only
def test_thiefs_key_in_a_header_only_delays_the_end_by_one_page(host, clock):
    owner = host.registered()
    copy_of(host, owner).refresh(KEY)
    clock.advance(HOUR)
    waiting = owner.page("/notes")
    assert owner.page(f"{waiting.request.full_path}&asked=1").request.path == "/account/login"
    assert sessions(host) == [(1, "token_reused")]


@sqlite_only
@pytest.mark.parametrize(
    ("method", "headers"), [("GET", {"Sec-Purpose": "prefetch;prerender"}), ("HEAD", {})]
)
def test_prefetch_changes_nothing(host, clock, method, headers):
    browser = host.registered()
    clock.advance(HOUR)
    answer = browser.send(method, last_step(browser), headers=headers)
    assert (set_cookies(answer), sessions(host)) == ({}, [(0, None)])


@sqlite_only
@pytest.mark.parametrize("prefix", ["", "/sso"])
def test_public_page_that_cannot_renew_tries_once_and_shows_a_visitor(make_host, clock, prefix):
    browser = make_host(PUBLIC_URL=f"http://localhost{prefix}").device()
    browser.submit(f"{prefix}/account/register", email=EMAIL, password="correct horse battery")
    browser.http.delete_cookie("refresh_token", path=f"{prefix}/auth/refresh")
    clock.advance(HOUR)
    pages = [browser.send("GET", "/?a=1", headers=OWN, follow_redirects=True) for _ in range(2)]
    assert [(len(page.history), "for a visitor" in page.text) for page in pages] == [(2, True), (0, True)]


@sqlite_only
def test_public_page_keeps_a_flashed_message_through_a_renewal(host, clock):
    browser = host.registered()
    clock.advance(HOUR)
    page = browser.page("/flash")
    assert EMAIL in page.text and page.text.count("Saved for later") == 1


@sqlite_only
@pytest.mark.parametrize(("path", "status"), [("/", 200), ("/notes", 400)])
def test_browser_that_refuses_the_page_cookie_is_not_sent_round_for_ever(host, path, status):
    browser = host.registered()
    for _ in range(20):
        browser.http.delete_cookie("access_token")
        answer = browser.send("GET", path, headers=OWN)
        if not (path := answer.location):
            break
    assert answer.status_code == status


@sqlite_only
def test_each_step_reads_a_large_body_to_its_end(host, clock):
    """Or gunicorn would reset the connection under a browser that is still sending."""
    browser, path, size = host.registered(), "/upload", 5_000_000
    clock.advance(HOUR)
    for status in (307, 307, 307, 200):
        body = io.BytesIO(bytes(size))
        answer = browser.send("POST", path, input_stream=body, content_length=size, headers=OWN)
        assert (answer.status_code, body.tell()) == (status, size)
        path = answer.location


@sqlite_only
def test_many_renewals_that_work_are_no_loop(host):
    browser = host.registered()
    for _ in range(12):
        browser.http.delete_cookie("access_token")
        assert EMAIL in browser.page("/notes").text


@sqlite_only
def test_outage_is_503_on_a_guarded_page_and_a_visitor_on_a_public_one(host):
    browser = host.registered()
    host.sql("ALTER TABLE sessions RENAME TO out_of_reach")
    guarded, public = browser.page("/notes"), browser.page("/")
    assert (guarded.status_code, guarded.headers["Retry-After"], set_cookies(guarded)) == (503, "2", {})
    assert (public.status_code, "for a visitor" in public.text) == (200, True)


@sqlite_only
@pytest.mark.parametrize("target", ["https://app.example/x", "//evil.example", "/a/..//evil.example"])
def test_body_is_never_sent_on_to_another_origin(make_host, target):
    browser = make_host(ALLOWED_ORIGINS="https://app.example").registered()
    answer = browser.send("POST", "/auth/refresh/resend", query_string={"next": target, "resend": 1})
    assert answer.status_code == 303
