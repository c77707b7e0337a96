"""Callbacks that are forged or replayed, and providers that answer wrongly or not at all."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest
from werkzeug import Response

from authapp.domain.limits import BAD_CALLBACKS_PER_IP
from authapp.flows.jobs.clean_up import clean_up
from authapp.methods.providers import oauth
from authapp.settings.providers import MAX_WAITING
from tests.providers.steps import LINK, count, entered, is_untouched
from tests.support.backends import both_backends
from tests.support.provider import CLIENT_ID, CLIENT_SECRET, key_named, set_out, visit
from tests.support.servers import wait_until
from tests.support.site import HOUR, at_once

APP = "http://localhost:5173"


def is_explained(page, words="We could not accept the answer from Acme", status=400):
    return page.status_code == status and words in page.text


def copy_of(site, device):
    twin = site.device()
    twin.http._cookies.update(device.http._cookies)
    return twin


def test_a_wrong_claim_is_refused(site, provider):
    wrong = {
        "iss": ["https://other.example", None, 7, [provider.url]],
        "aud": ["another-client", None, [], ["another-client", CLIENT_ID], [CLIENT_ID, 7], {"a": 1}],
        "azp": ["another-client"],
        "nonce": ["another", None, ""],
        "exp": [1, None, "tomorrow", [], float("nan"), float("inf"), str(2**40)],
        "iat": [None, 2**40, True, "1"],
        "nbf": [2**40, True, "1"],
        "sub": [None, "", True, 7.5, ["ada-1"], "x" * 256, "a\x00b", "\ud800"],
    }
    for name, values in wrong.items():
        for value in values:
            provider.claims = {name: value}
            assert is_explained(visit(site.device(), provider)), provider.claims
    assert is_untouched(site)


def test_a_token_that_is_not_signed_by_the_providers_key_is_refused(site, provider):
    forgeries = [
        lambda claims: jwt.encode(claims, None, "none"),
        lambda claims: jwt.encode(claims, CLIENT_SECRET * 2, "HS256", {"kid": "first"}),
        lambda claims: jwt.encode(claims, key_named("a stranger's"), "RS256", {"kid": "first"}),
        lambda claims: jwt.encode(claims, key_named("a stranger's"), "RS256"),
        lambda claims: jwt.encode(
            claims, key_named("first"), "RS256", {"crit": ["extension"], "extension": 1}
        ),
        *(
            lambda _, junk=junk: junk
            for junk in (None, 7, "a.b.c", "é", "\ud800", "W10.W10.", "eyJhbGciOltdfQ..")
        ),
    ]
    for provider.sign in forgeries:
        assert is_explained(visit(site.device(), provider))
    assert is_untouched(site)


@pytest.mark.parametrize(
    ("part", "words"),
    [("token", "could not accept"), ("keys", "could not accept"), ("userinfo", "gave us no email address")],
)
def test_a_malformed_answer_is_explained(site, provider, part, words):
    provider.claims = {"email": None}
    bodies = ["", "<html>", "[]", "null", "{}", "[" * 100_000, " " * 600_000 + "{}", b"\xff", '{"error": 1}']
    for answer in (
        *map(Response, bodies),
        Response("{}", 401),
        Response(b"\xff", mimetype="application/jwt"),
    ):
        provider.spoiled = {part: answer}
        assert is_explained(visit(site.device(), provider), words), answer.data[:20]
    assert is_untouched(site)


@pytest.mark.parametrize("part", ["token", "userinfo"])
def test_a_request_with_a_secret_follows_no_redirect(site, provider, part):
    provider.claims = {"email": None}
    provider.spoiled = {part: Response(status=307, headers={"Location": f"{provider.url}/elsewhere"})}
    assert visit(site.device(), provider).status_code == 400
    assert provider.requests[-1] == part


def test_a_wrong_discovery_document_is_refused(site, provider):
    for provider.document in (
        {"issuer": "https://accounts.example"},
        {"issuer": None},
        {"authorization_endpoint": "javascript:alert(1)"},
        {"token_endpoint": "http://plain.example/token"},
        {"jwks_uri": "file:///keys"},
        {"jwks_uri": 7},
    ):
        assert is_explained(site.device().submit("/account/providers/acme")), provider.document


def test_a_rotated_key_is_fetched_and_otherwise_nothing_is_fetched_twice(site, provider):
    entered(site, provider)
    entered(site, provider)
    provider.key_name = "second"
    entered(site, provider)
    assert provider.requests == ["openid-configuration", "token", "keys", "token", "token", "keys"]


@pytest.mark.parametrize(
    "email", [None, "", 7, "not an email address", "a\x00@example.com", "\ud800@example.com"]
)
def test_no_usable_email_address_is_explained(site, provider, email):
    provider.claims = {"email": email}
    assert is_explained(visit(site.device(), provider), "Acme gave us no email address")
    assert is_untouched(site)
    assert visit(site.registered(), provider, LINK).status_code == 303


def test_userinfo_counts_only_for_the_same_person_and_its_own_email_address(site, provider):
    provider.claims, provider.userinfo = {"email": None}, {"sub": "other", "email": "grace@example.com"}
    assert is_explained(visit(site.device(), provider), "gave us no email address")
    provider.userinfo["sub"] = "ada-1"
    user = entered(site, provider).user
    assert (user["email"], user["email_verified"]) == ("grace@example.com", False)


def test_a_refusal_is_explained_in_our_own_words(site, provider, caplog):
    for error, words, status in [("access_denied", "cancelled", 403), ("Call 555", "could not accept", 400)]:
        device = site.device()
        page = device.http.get(
            provider.approve(set_out(device), code=None, error=error, error_description="Call 555")
        )
        assert is_explained(page, words, status)
        assert "555" not in page.text + " ".join(caplog.messages)


def test_a_wrong_client_secret_is_named_in_the_log_but_not_quoted(make_site, provider, caplog):
    site = make_site(**provider.settings() | {"PROVIDER_ACME_CLIENT_SECRET": "mistyped"})
    assert is_explained(visit(site.device(), provider))
    assert "invalid_client" in caplog.text
    assert "mistyped" not in caplog.text


@both_backends
def test_a_callback_works_once_on_any_node(make_site, site, provider, clock):
    device, other_node = site.device(), make_site(**provider.settings())
    callback = provider.approve(set_out(device))
    twins = [copy_of(node, device) for node in (site, other_node, other_node)]

    statuses = at_once([lambda twin=twin: twin.http.get(callback).status_code for twin in twins])

    assert sorted(statuses) == [303, 400, 400]
    assert is_explained(device.http.get(callback), "already finished")
    assert count(site, "sessions") == 1
    clock.advance(HOUR)
    list(clean_up(site.services, HOUR * 24))
    assert count(site, "spent_states") == 0


def test_a_callback_needs_its_own_browser_code_and_time(site, provider, clock):
    mine, theirs = site.device(), site.device()
    callback, their_callback = provider.approve(set_out(mine)), provider.approve(set_out(theirs))
    assert is_explained(theirs.http.get(callback), "another browser")
    stolen_code = callback.partition("&")[0] + "&" + their_callback.partition("&")[2]
    assert is_explained(theirs.http.get(stolen_code))
    for query in ("", "?state=%00&code=1", "?state=" + "é" * 43, "?state=" + "a" * 43):
        assert is_explained(mine.http.get(f"/account/providers/acme/callback{query}"), "another browser")
    assert mine.http.get("/account/providers/nobody/callback").status_code == 404
    clock.advance(HOUR)
    assert is_explained(mine.http.get(callback), "took too long")
    assert is_untouched(site)


def test_a_callback_from_another_provider_is_refused(make_site, provider, listen):
    other = type(provider)(listen)
    provider.document = {"authorization_response_iss_parameter_supported": True}
    site = make_site(**provider.settings() | other.settings("other") | {"PROVIDERS": "acme,other"})
    device = site.device()

    assert device.http.get(provider.approve(set_out(device)).replace("/acme/", "/other/")).status_code == 400
    for issuer in (other.url, None):
        assert is_explained(device.http.get(provider.approve(set_out(device), iss=issuer)))

    assert "token" not in provider.requests + other.requests
    assert device.http.get(provider.approve(set_out(device), iss=provider.url)).status_code == 303


def test_another_site_can_start_neither_a_sign_in_nor_a_link(make_site, provider):
    site = make_site(**provider.settings(), ALLOWED_ORIGINS=APP)
    http, start = site.registered().http, "/account/providers/acme"
    foreign = {"Sec-Fetch-Site": "cross-site", "Referer": "https://evil.example/"}

    for headers in (foreign, {}, {"Sec-Fetch-Site": "same-site"}, {"Referer": "http://["}):
        page = http.get(start, headers=headers)
        assert is_explained(page, "Go on only if you meant to", 200)
        assert "Set-Cookie" not in page.headers
    assert [http.post(path, headers=foreign).status_code for path in (start, LINK)] == [403, 403]
    assert provider.url not in http.get(LINK, headers={"Sec-Fetch-Site": "same-origin"}).text
    assert http.get(start, headers={"Referer": f"{APP}/"}).location.startswith(provider.url)


def test_next_is_checked_and_a_long_one_still_leads_to_the_app(make_site, provider):
    site = make_site(**provider.settings(), ALLOWED_ORIGINS=APP)
    for given, reached in [
        (f"{APP}/a?b=1", f"{APP}/a?b=1"),
        (f"{APP}/a?b={'1' * 5000}", f"{APP}/a"),
        ("https://evil.example/", "/account/sessions"),
    ]:
        assert visit(site.device(), provider, f"/account/providers/acme?next={given}").location == reached


def test_starting_fills_neither_the_database_nor_the_browser(site, provider):
    device = site.device()
    urls = [set_out(device) for _ in range(40)]

    assert (count(site, "spent_states"), count(site, "attempts")) == (0, 0)
    assert sum(len(cookie.value) for cookie in device.http._cookies.values()) < 5000
    assert device.http.get(provider.approve(urls[-5])).status_code == 303


def test_made_up_codes_stop_reaching_the_provider(site, provider):
    device = site.device()
    callback = provider.approve(set_out(device), code="made-up")
    answers = [copy_of(site, device).http.get(callback) for _ in range(BAD_CALLBACKS_PER_IP.count + 1)]
    assert (answers[-1].status_code, provider.requests.count("token")) == (429, BAD_CALLBACKS_PER_IP.count)


def test_a_provider_that_is_down_affects_only_its_button(site, provider):
    provider.spoiled = {"openid-configuration": Response(status=502)}
    device = site.registered()
    assert "Continue with Acme" in site.device().page("/account/login").text
    assert provider.requests == []

    assert is_explained(device.submit(LINK), "Acme is not answering", 503)

    provider.spoiled = {"token": Response(status=503)}
    callback = provider.approve(set_out(device, LINK))
    assert is_explained(device.http.get(callback), "Try again", 503)
    provider.spoiled = {}
    assert device.http.get(callback).status_code == 303


def test_an_answer_that_trickles_is_given_up(site, provider, monkeypatch):
    def trickle():
        while not provider.released.wait(0.02):
            yield " "

    monkeypatch.setattr(oauth, "TIMEOUT_SECONDS", 0.3)
    provider.spoiled = {"openid-configuration": lambda: Response(trickle())}

    assert is_explained(site.device().submit("/account/providers/acme"), "not answering", 503)
    wait_until(lambda: "authapp-http" not in [thread.name for thread in threading.enumerate()])


def test_a_provider_that_hangs_holds_only_so_many_threads(make_site, provider, listen, monkeypatch):
    monkeypatch.setattr(oauth, "TIMEOUT_SECONDS", 60)
    other = type(provider)(listen)
    site = make_site(**provider.settings() | other.settings("other") | {"PROVIDERS": "acme,other"})
    provider.spoiled = {"token": provider.hang}

    with ThreadPoolExecutor(MAX_WAITING) as pool:
        for _ in range(MAX_WAITING):
            device = site.device()
            pool.submit(device.http.get, provider.approve(set_out(device)))
        wait_until(lambda: provider.requests.count("token") == MAX_WAITING)

        assert is_explained(visit(site.device(), provider), "not answering", 503)
        assert provider.requests.count("token") == MAX_WAITING
        site.registered("grace@example.com")
        entered(site, other, "/account/providers/other")
        provider.released.set()
