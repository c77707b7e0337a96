"""A copy of a bound browser's cookies opens nothing and ends nothing."""

import pytest

from tests.binding.steps import (
    DELAYED,
    MISSING,
    end_reasons,
    incidents,
    is_shown_as_bound,
    is_signed_in,
    opens,
)
from tests.support.backends import both_backends
from tests.support.binding import PERMIT, PROOF, REGISTER, Browser, Chrome, DeviceKey, offer_in
from tests.support.devices import PASSWORD, outcome
from tests.support.site import DAY, text_of

BAD_ACCESS, BAD_REFRESH = (401, "access_token_invalid"), (401, "refresh_token_invalid")
SKIPPED = {"Secure-Session-Skipped": 'quota_exceeded;session_identifier="any"'}


@both_backends
@pytest.mark.parametrize("prefix", ["", "/sso"])
def test_every_cookie_is_useless_a_minute_later(make_site, clock, prefix):
    site = make_site(PUBLIC_URL=f"https://localhost{prefix}")
    owner = Chrome(site.app, prefix)
    owner.register()
    site.sql("UPDATE users SET roles = 'admin'")
    owner.call("POST", "/auth/reauthenticate", {"password": PASSWORD})
    pages = [
        "/notes",
        "/billing",
        *(prefix + path for path in ("/account/security", "/account/admin", "/auth/gate")),
    ]
    assert [path for path in pages if not opens(owner, path)] == []
    jar = owner.copied()

    clock.advance(55)
    assert [path for path in pages if opens(jar.copied(), path)] == []
    assert "Home for a visitor" in jar.copied().visit("/").text
    assert jar.copied().visit("/upload", "POST", data="x").request.path == f"{prefix}/account/login"
    assert outcome(jar.copied().refresh()) == outcome(jar.copied().send("DELETE", "/auth/refresh")) == MISSING
    jar.copied().submit("/account/logout")
    for name, value in jar.cookies().items():
        bearer, body = {"Authorization": f"Bearer {value}"}, {"refresh_token": value}
        is_refresh_token = name == "refresh_token"
        for method, path, due in (
            ("GET", "/auth/verify", BAD_ACCESS),
            ("POST", "/auth/logout", BAD_REFRESH if is_refresh_token else BAD_ACCESS),
            # A value that names no session leaves nothing to sign out.
            ("DELETE", "/auth/refresh", BAD_REFRESH if is_refresh_token else 204),
            ("POST", "/auth/refresh", BAD_REFRESH),
        ):
            answer = Browser(site.app, prefix).send(
                method, path, None if method == "GET" else body, headers=bearer
            )
            assert outcome(answer) == due, (name, method, path)

    assert end_reasons(site) == [None]
    assert is_signed_in(owner)
    assert incidents(site) == ["refused"]


def test_the_owner_is_shown_the_try_and_mailed_once_a_day(site, owner, clock):
    thief = owner.copied()
    site.take_mail()
    for seconds in (60, 60, DAY):
        clock.advance(seconds)
        assert outcome(thief.refresh()) == MISSING
    assert incidents(site) == ["refused", "refused"]
    assert ["203.0.113.66" in text_of(message) for message in site.take_mail()] == [True, True]
    assert "We refused what may be a copy" in owner.page("/account/sessions").text
    assert "203.0.113.66" in owner.page("/account/activity").text

    owner.refresh()
    owner.call("POST", "/auth/reauthenticate", {"password": PASSWORD})
    changed = owner.call(
        "POST", "/auth/password", {"current_password": PASSWORD, "new_password": PASSWORD * 2}
    )
    assert outcome(changed) == 204
    assert "We refused what may be a copy" not in owner.page("/account/sessions").text


@both_backends
def test_a_spent_token_in_a_copy_is_not_taken_for_reuse(site, owner, clock):
    thief = owner.copied()
    owner.refresh()
    clock.advance(40)
    assert outcome(thief.copied().refresh()) == MISSING, "its proof is as old as its token"
    clock.advance(20)
    assert outcome(thief.refresh()) == MISSING
    assert is_signed_in(owner)


@both_backends
@pytest.mark.parametrize("rotations", [1, 3])
@pytest.mark.parametrize("owner_is_away", [31, DAY])
def test_the_owner_takes_the_session_back_from_a_quick_thief(site, owner, clock, rotations, owner_is_away):
    thief = owner.copied()
    assert [outcome(thief.refresh()) for _ in range(rotations)] == [200] * rotations
    clock.advance(owner_is_away)
    assert outcome(owner.refresh()) == 200
    assert incidents(site) == ["taken_back"]
    assert outcome(thief.refresh()) == MISSING
    clock.advance(60)
    assert not opens(thief, "/notes")
    assert is_signed_in(owner)


def test_a_forged_excuse_or_count_admits_nobody(site, owner, clock):
    thief = owner.copied()
    clock.advance(60)
    for method in ("POST", "DELETE"):
        answer = thief.send(method, "/auth/refresh", headers=SKIPPED)
        assert (outcome(answer), answer.headers["Retry-After"]) == (DELAYED, "5")
        assert outcome(thief.send(method, "/auth/refresh?proof_asked=9")) == MISSING
    assert thief.visit("/notes", headers=SKIPPED).status_code == 503
    assert thief.visit("/auth/gate", headers=SKIPPED).status_code == 401
    assert is_signed_in(owner)


def test_another_sessions_proof_and_permit_count_for_nothing(site, owner, clock):
    thief = owner.copied()
    clock.advance(60)
    bound, unbound = Chrome(site.app), Browser(site.app)
    bound.register("eve@example.com")
    unbound.register("mal@example.com")
    thief.http.set_cookie(f"__Host-{PERMIT}", unbound.cookies()[PERMIT])
    theirs = bound.cookies()[PROOF]
    for proof in (theirs, theirs.replace(bound.session_id, owner.session_id), "é", "." * 300):
        thief.http.set_cookie(f"__Host-{PROOF}", proof)
        assert thief.visit("/auth/gate").status_code == 401
        assert outcome(thief.refresh()) == MISSING


def test_a_copy_gets_no_offer_and_cannot_change_the_key(site, owner):
    thief = owner.copied()
    assert offer_in(thief.refresh()) is None
    assert offer_in(thief.call("POST", "/auth/reauthenticate", {"password": PASSWORD})) is None
    before = site.sql("SELECT binding_key FROM sessions")
    for text in (owner.offer, *thief.cookies().values()):
        assert thief.send("POST", REGISTER, headers=DeviceKey().registration(text)).status_code == 400
    assert site.sql("SELECT binding_key FROM sessions") == before


def test_a_permit_copied_before_the_binding_ends_with_the_first_proof(site, clock):
    owner = Chrome(site.app)
    owner.unreachable.add(REGISTER)
    owner.register()
    thief = owner.copied()
    owner.unreachable.clear()
    owner.take_offer()
    clock.advance(11)
    assert is_signed_in(owner)
    assert outcome(thief.refresh()) == MISSING


def test_a_permit_with_a_spent_token_ends_nothing_and_the_key_takes_the_session_back(site, clock):
    owner = Chrome(site.app)
    owner.browses_on = False
    owner.register()
    thief, second_copy = owner.copied(), owner.copied()
    clock.advance(DAY)
    assert outcome(thief.refresh()) == 200, "nothing shows yet that the browser kept its key"
    clock.advance(40)
    assert outcome(second_copy.refresh()) == outcome(thief.refresh()) == MISSING
    assert end_reasons(site) == [None]
    assert is_signed_in(owner)
    assert is_shown_as_bound(owner)
    assert incidents(site) == ["refused", "taken_back"]


@pytest.mark.parametrize(("method", "path"), [("POST", "/auth/logout"), ("DELETE", "/auth/refresh")])
def test_an_expired_access_token_signs_nobody_out_from_elsewhere(site, owner, clock, method, path):
    thief = Browser(site.app)
    thief.access_token = owner.access_token
    clock.advance(5 * DAY)
    assert outcome(thief.call(method, path)) == (401, "access_token_expired")
    assert is_signed_in(owner)
    assert incidents(site) == []


@both_backends
def test_a_copied_device_id_replaces_nothing_and_is_no_known_browser(site, owner, clock):
    Browser(site.app).register("eve@example.com")
    jar = owner.copied()
    clock.advance(60)
    site.take_mail()
    for email in ("eve@example.com", "ada@example.com"):
        thief = jar.copied()
        assert outcome(thief.login(email)) == 200
        assert thief.cookies()["device_id"] != owner.cookies()["device_id"]
        assert thief.send("DELETE", "/auth/refresh").status_code == 204
    assert "ada@example.com" in [message["To"] for message in site.take_mail()]
    assert is_signed_in(owner)


def test_a_copy_from_an_earlier_session_cannot_sign_the_browser_out(site, owner, clock):
    thief = owner.copied()
    clock.advance(60)
    owner.login()
    assert end_reasons(site) == ["replaced", None]
    assert thief.send("DELETE", "/auth/refresh").status_code == 204
    assert is_signed_in(owner)


@pytest.mark.parametrize("mode", ["observe", "enforce"])
def test_a_bound_browser_is_never_given_an_access_token_for_a_cookie(make_site, owner, mode):
    owner.use_node(make_site(DEVICE_BINDING=mode).app)
    for _ in range(2):
        owner.drop_cookie("access_token")
        owner.visit("/auth/refresh?next=/account/sessions")
    owner.access_token = owner.cookies()["access_token"]
    assert outcome(owner.verify()) == (401, "access_token_invalid")
