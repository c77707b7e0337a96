"""A cookie or token that is damaged, or that another release wrote, counts as none and signs nobody out."""

import copy
import json
import re
from urllib.parse import urlsplit

import jwt
import pyotp
import pytest

from authapp.binding import tickets
from authapp.domain.tokens import refresh
from authapp.methods.providers.visits import client_of
from authapp.web.cookies import Cookie
from tests.providers.steps import CONFIRM, hidden
from tests.support.authenticator import text, with_passkey
from tests.support.backends import sqlite_only
from tests.support.binding import ORIGIN, PROVE, REGISTER, Browser, Chrome, DeviceKey, challenge_in, offer_in
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.provider import StandIn, set_out, visit
from tests.support.servers import ROOT
from tests.support.site import HOUR

pytestmark = sqlite_only

# As WSGI hands over the bytes of a header.
NOT_ASCII = "é李".encode().decode("latin-1")


def damaged(value):
    # Without its padding, a sealed value is still whole.
    cut = [value[:length] for length in range(len(value.rstrip("=")))]
    return [*cut, NOT_ASCII, value[:9] + NOT_ASCII + value[9:], value[:-1] + "\xff", "\x00", '"', "²"]


def other_words(words, separator):
    """One more, each one missing, and each number as something else."""
    parts = words.split(separator)
    changed = [[*parts, "1"], ["1", *parts], []]
    for at, part in enumerate(parts):
        others = [[], *([["soon"], ["1.5"], [""]] if part.isdigit() else [])]
        changed += [[*parts[:at], *other, *parts[at + 1 :]] for other in others]
    return [separator.join(each) for each in changed]


def retyped(fields, names):
    """Each of those members as values of other types."""
    for name in names:
        others = [{"a": 1}, [[]], "soon" if isinstance(fields[name], int | float | list | dict) else 1.5]
        for other in others:
            changed = copy.copy(fields)
            changed[name] = other
            yield changed


def without_each(fields, names):
    return [{key: value for key, value in fields.items() if key != name} for name in names]


def other_json(written):
    fields = json.loads(written)
    if isinstance(fields, list):
        changed = [[*fields, 1], fields[1:], fields[:-1], *retyped(fields, range(len(fields)))]
    else:
        changed = [{**fields, "new": 1}, *without_each(fields, fields), *retyped(fields, fields)]
    return [*map(json.dumps, [*changed, None, 7, [], {}]), "", "not JSON"]


def resealed(site, purpose, sealed):
    vault = site.services.vault(purpose)
    written = vault.unseal(sealed)
    return list(map(vault.seal, other_json(written) if written[0] in "[{" else other_words(written, " ")))


def other_tickets(site, kind, ticket):
    key, body = site.services.binding.tickets._keys[0], ticket.rpartition(".")[0]
    assert ticket == f"{body}.{tickets._tag(key, kind, body)}"
    return [f"{each}.{tickets._tag(key, kind, each)}" for each in other_words(body, ".")]


def other_refresh_tokens(site, token):
    key, body = site.services.refresh_tokens._keys[0], token.rpartition(".")[0]
    assert token == f"{body}.{refresh._mac(key, body)}"
    return [f"{each}.{refresh._mac(key, each)}" for each in other_words(body, ".")]


def other_jwts(token, key, unread=()):
    """With no more claims, since a JWT may have any."""
    claims, header = (
        jwt.decode(token, options={"verify_signature": False}),
        jwt.get_unverified_header(token),
    )
    names = claims.keys() - unread
    changed = [*without_each(claims, names), *retyped(claims, names), None, 7, []]
    return [jwt.PyJWS().encode(json.dumps(each).encode(), key, "HS256", header) for each in changed]


def other_page_cookies(site, token):
    return other_jwts(token, site.services.page_tokens._keys[0].private)


def other_access_tokens(site, token):
    return other_jwts(token, site.services.access_tokens._signing_key.private, unread={"jti", "client_id"})


@pytest.fixture
def provider(listen):
    yield StandIn(listen)
    client_of.cache_clear()


@pytest.fixture
def site(make_host, provider):
    return make_host(**provider.settings(), RATE_LIMITS="off")


# For each cookie: what another release might put in it, and the requests that read it.
PAGES = ["GET /", "GET /notes", "GET /id/account/sessions", "GET /id/auth/gate"]
RENEWALS = ["GET /id/auth/refresh?next=/notes&seen=0&keyed=1", "POST /id/auth/refresh"]
COOKIES = {
    "refresh_token": (other_refresh_tokens, [*RENEWALS, "DELETE /id/auth/refresh"]),
    "access_token": (other_page_cookies, PAGES),
    "device_id": (None, [*PAGES, *RENEWALS, "GET /id/account/login"]),
    "reauthenticated": (
        lambda site, value: resealed(site, "receipts", value),
        ["GET /billing", "GET /id/account/security/delete", *RENEWALS],
    ),
    "page_renewed": (lambda site, value: other_words(value, "."), [*PAGES, *RENEWALS]),
    "page_not_renewed": (None, ["GET /"]),
    "page_session": (None, ["GET /", "GET /notes"]),
    "renewal_": (None, RENEWALS),
    "device_proof": (lambda site, value: other_tickets(site, "proof", value), [*PAGES, *RENEWALS]),
    "device_permit": (None, [*PAGES, *RENEWALS]),
    "provider_": (
        lambda site, value: resealed(site, "authorization requests", value),
        ["GET {callback}", "POST /id/account/providers/acme"],
    ),
}


@pytest.fixture
def made(monkeypatch):
    """The name of each cookie that the code makes, without its random part."""
    names, make = set(), Cookie.__init__

    def note(self, name, *rest):
        names.add(re.sub("(?<=_)[0-9a-f]{8,}$", "", name))
        make(self, name, *rest)

    monkeypatch.setattr(Cookie, "__init__", note)
    return names


class Scene:
    """A browser that has every cookie. Its requests bring exactly the cookies that they are given."""

    def __init__(self, make_host, provider, clock):
        usual = {"PUBLIC_URL": f"{ORIGIN}/id", "DEVICE_BINDING": "enforce", "RATE_LIMITS": "off"}
        self.site = make_host(**provider.settings(), **usual)
        self.browser = browser = Chrome(self.site.app, "/id")
        # Until its first proof a session takes the permit too, so both cookies are read.
        browser.browses_on = False
        assert outcome(browser.register()) == 201
        clock.advance(HOUR)
        browser.unreachable = {PROVE}
        assert browser.visit("/notes").status_code == 200
        assert outcome(browser.refresh()) == 200
        assert outcome(browser.call("POST", "/auth/reauthenticate", {"password": PASSWORD})) == 200
        self.callback = provider.approve(set_out(browser))
        self.cookies = {name: each.value for (_, _, name), each in browser.http._cookies.items()}
        cookies, proof = self.site.app.extensions["authapp"].cookies, self.site.services.binding.tickets.proof
        later = [cookies.new_key(), cookies.giving_up(browser.session_id)]
        for _, header in [*later, cookies.proof.set(proof(browser.session_id, 0, clock.now), None)]:
            self.cookies.update([header.partition(";")[0].split("=", 1)])

    def full_name(self, name):
        (found,) = (each for each in self.cookies if each.partition("-")[2].startswith(name))
        return found

    def answer(self, request, cookies):
        """The status, and where it leads. A refresh cookie that is set or cleared stays so, except by a sign-out."""
        method, url = request.format(callback=self.callback).split()
        name = self.full_name("refresh_token")
        sent = {**self.cookies, **cookies}
        header = "; ".join(f"{key}={value}" for key, value in sent.items() if value is not None)
        response = self.site.app.test_client(use_cookies=False).open(
            url, method=method, base_url=ORIGIN, headers={"Cookie": header, "Origin": ORIGIN}
        )
        for each in response.headers.getlist("Set-Cookie") if method != "DELETE" else ():
            if found := re.match(f"{name}=([^;]*)", each):
                self.cookies[name] = found[1]
        return response.status_code, urlsplit(response.location or "").path


def test_every_cookie_is_listed_here(made, make_host, provider, clock):
    provider.claims = {"email": "grace@example.com"}
    assert Scene(make_host, provider, clock).answer("GET {callback}", {})[0] == 303
    assert made == {*COOKIES, "finished_visit"}
    sources = {path.relative_to(ROOT).as_posix(): path.read_text() for path in ROOT.glob("authapp/**/*.py")}
    makes_or_reads = re.compile(r"\bCookie\(|request\.cookies").search
    assert {path for path, source in sources.items() if makes_or_reads(source)} == {
        "authapp/web/cookies.py",
        "authapp/methods/providers/visits.py",
    }


@pytest.mark.parametrize("name", COOKIES)
def test_a_bad_cookie_is_answered_like_none(make_host, provider, clock, name):
    scene, (others, requests) = Scene(make_host, provider, clock), COOKIES[name]
    cookie = scene.full_name(name)
    value = scene.cookies[cookie]
    cut, foreign = damaged(value), others(scene.site, value) if others else []
    # Some are read only once the page cookie has gone, or where the device's cookie does not reach.
    lacking = {
        "device_id": ["access_token"],
        "page_not_renewed": ["access_token", "device_id"],
        "page_session": ["access_token", "device_id"],
        "device_proof": ["device_permit"],
        "device_permit": ["device_proof"],
    }
    rest = dict.fromkeys(map(scene.full_name, lacking.get(name, [])))
    for number, request in enumerate(requests):
        # A refresh token that is there but is no good has an answer of its own.
        expected = scene.answer(request, {**rest, cookie: "nonsense" if name == "refresh_token" else None})
        assert expected[0] < 500
        assert scene.answer(request, {**rest, cookie: ""}) == scene.answer(request, {**rest, cookie: None})
        # The requests share the lengths between them.
        for bad in [*cut[1 + number :: len(requests)], *cut[-6:], *foreign]:
            assert scene.answer(request, {**rest, cookie: bad}) == expected, (request, bad)

    assert scene.site.sql("SELECT end_reason FROM sessions") == [(None,)]
    assert [scene.answer(each, {})[0] for each in ("GET /billing", "POST /id/auth/refresh")] == [200, 200]


def test_a_bad_cookie_of_a_finished_visit_is_answered_like_none(site, provider):
    device = site.device()
    callback = provider.approve(set_out(device))
    onward = device.http.get(callback).location
    good = device.http.get_cookie("finished_visit", path="/account/providers").value
    vault = site.services.vault("finished provider visits")
    state, url = vault.unseal(good).split(" ")

    def answer(value):
        device.http.set_cookie("finished_visit", value, path="/account/providers")
        response = device.http.get(callback)
        return response.status_code, response.location

    expected = answer("")
    assert expected[0] < 500 and expected[1] is None
    for bad in [
        *damaged(good),
        *map(vault.seal, ["", state, url, f"1 {state} {url}", json.dumps([state, url])]),
    ]:
        assert answer(bad) == expected, bad
    assert answer(good) == (303, onward)


def test_a_page_token_with_one_more_claim_opens_pages(site):
    """Or a browser would go round between the pages of an old node and the renewals of a new one."""
    device, key = site.registered(), site.services.page_tokens._keys[0].private
    claims = jwt.decode(device.http.get_cookie("access_token").value, key, ["HS256"])
    device.http.set_cookie("access_token", jwt.encode({**claims, "new": 1}, key, headers={"typ": "page+jwt"}))
    assert device.http.get("/notes").status_code == 200


def test_a_bad_access_token_is_invalid_as_a_bearer_and_none_as_a_page_cookie(site):
    device = site.registered()
    good = device.access_token
    for bad in [*damaged(good)[1:], *other_access_tokens(site, good)]:
        device.access_token = bad
        assert outcome(device.verify()) == (401, "access_token_invalid"), bad
        page = site.app.test_client(use_cookies=False).get(
            "/account/sessions", headers={"Cookie": f"access_token={bad}"}
        )
        assert page.status_code == 302, bad
    device.access_token = good
    assert outcome(device.verify()) == 200


def test_a_bad_provider_ticket_is_refused(site, provider, clock):
    device = site.device()
    visit(device, provider)
    device.refresh()
    totp = pyotp.TOTP(device.call("POST", "/auth/totp").json["secret"])
    device.call("POST", "/auth/totp/confirm", {"code": totp.at(clock.now)})
    clock.advance(HOUR)
    ticket = hidden(visit(device, provider, CONFIRM), "ticket")

    def answer(sent):
        return device.submit(f"{CONFIRM}/code", ticket=sent, code=totp.at(clock.now))

    for bad in [*damaged(ticket), *resealed(site, "provider tickets", ticket)]:
        page = answer(bad)
        assert page.status_code == 400 and "Start again" in page.text, bad
    assert answer(ticket).status_code == 200


def test_a_bad_passkey_challenge_is_refused(site):
    key, device = with_passkey(site.registered()), site.device()
    options = device.call("POST", "/auth/login/passkey/options", {}).json
    sealed = jwt.utils.base64url_decode(options["challenge"]).decode()

    def answer(challenge):
        credential = key.get({**options, "challenge": text(challenge.encode("latin-1"))})
        return outcome(device.call("POST", "/auth/login/passkey", {"credential": credential}))

    for bad in [*damaged(sealed), *resealed(site, "passkey challenges", sealed)]:
        assert answer(bad) == (400, "challenge_invalid"), bad
    assert answer(sealed) == 200


def test_a_bad_offer_or_challenge_leaves_the_browser_its_key(make_host):
    site = make_host(PUBLIC_URL=ORIGIN, DEVICE_BINDING="enforce")
    browser, key = Browser(site.app), DeviceKey()
    offer = offer_in(browser.register())
    for bad in [*damaged(offer), *other_tickets(site, "offer", offer)]:
        refused = browser.request("POST", REGISTER, headers=key.registration(bad))
        assert outcome(refused) == (400, "invalid_request"), bad
    assert outcome(browser.request("POST", REGISTER, headers=key.registration(offer))) == 200

    def prove(challenge):
        headers = {
            "Sec-Secure-Session-Id": browser.session_id,
            "Secure-Session-Response": key.sign(challenge),
        }
        return browser.request("POST", PROVE, headers=headers)

    challenge = challenge_in(prove(""))
    for bad in [*damaged(challenge), *other_tickets(site, "challenge", challenge)]:
        asked_again = prove(bad)
        assert (asked_again.status_code, challenge_in(asked_again)) == (403, challenge), bad
    assert outcome(prove(challenge)) == 200


def test_a_letter_with_other_fields_waits_and_holds_up_no_other(site):
    site.registered()
    ((sealed,),) = site.sql("SELECT sealed_letter FROM outbox")
    for number, bad in enumerate([sealed[:-9], NOT_ASCII, *resealed(site, "mail", sealed)]):
        site.sql("UPDATE outbox SET sealed_letter = :bad, send_after = queued_at", bad=bad)
        site.registered(f"user{number}@example.com")
        assert [each["To"] for each in site.take_mail()] == [f"user{number}@example.com"], bad
    site.sql("UPDATE outbox SET sealed_letter = :sealed, send_after = queued_at", sealed=sealed)
    assert [each["To"] for each in site.take_mail()] == [EMAIL]
