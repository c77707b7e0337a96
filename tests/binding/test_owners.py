"""Nothing that happens to an honest browser signs it out."""

import itertools

import pytest
import sqlalchemy as sa

import authapp
from authapp.domain import sessions
from tests.binding.steps import (
    DELAYED,
    MISSING,
    end_reasons,
    incidents,
    is_shown_as_bound,
    is_signed_in,
    opens,
)
from tests.sessions.test_round_trips import statements_of
from tests.support.backends import both_backends, postgres_only
from tests.support.binding import PROOF, PROVE, REGISTER, Browser, Chrome, DeviceKey, offer_in
from tests.support.devices import EMAIL, PASSWORD, Device, outcome
from tests.support.site import DAY

MODES = ("off", "observe", "enforce")


@both_backends
@pytest.mark.parametrize("algorithm", ["ES256", "RS256"])
def test_a_bound_session_lasts_through_sleep(site, clock, algorithm):
    owner = Chrome(site.app, key=DeviceKey(algorithm))
    owner.register()
    for seconds in (0, 9, 11, 3600, 20 * DAY):
        clock.advance(seconds)
        assert is_signed_in(owner)
    assert is_shown_as_bound(owner)
    assert "Tied to its device" in owner.page("/account/sessions").text


@pytest.mark.parametrize("mishap", ["losing", "unreachable", "cut_short"])
def test_a_registration_that_fails_leaves_an_unbound_session(site, clock, mishap):
    owner = Chrome(site.app)
    getattr(owner, mishap).add(REGISTER)
    owner.register()
    for seconds in (0, 200, 20 * DAY, 20 * DAY):
        clock.advance(seconds)
        assert is_signed_in(owner)
        assert not is_shown_as_bound(owner)
    assert incidents(site) == []

    thief = owner.copied()
    thief.refresh()
    clock.advance(60)
    assert outcome(owner.refresh()) == ((401, "refresh_token_reused") if mishap == "unreachable" else MISSING)
    assert thief.refresh().status_code == 401, "rotation still guards it"
    assert not opens(thief, "/notes")


@pytest.mark.parametrize("mishap", ["losing", "unreachable"])
def test_while_proving_fails_requests_wait_and_nothing_is_spent(site, owner, clock, mishap):
    getattr(owner, mishap).add(PROVE)
    clock.advance(60)
    assert outcome(owner.refresh()) == outcome(owner.send("DELETE", "/auth/refresh")) == DELAYED
    page = owner.visit("/notes", headers={"Accept": "text/html"})
    assert (page.status_code, page.headers["Refresh"]) == (503, "5")
    assert site.sql("SELECT generation FROM sessions") == [(0,)]
    getattr(owner, mishap).clear()
    assert is_signed_in(owner)
    assert incidents(site) == []


def test_an_access_token_signs_out_even_while_proving_fails(site, owner, clock):
    owner.unreachable.add(PROVE)
    clock.advance(60)
    assert owner.call("DELETE", "/auth/refresh").status_code == 204
    assert end_reasons(site) == ["signed_out"]


@pytest.mark.parametrize(("method", "path"), [("POST", "/auth/logout"), ("DELETE", "/auth/refresh")])
def test_an_expired_access_token_signs_out_from_the_device(site, owner, clock, method, path):
    clock.advance(DAY)
    assert [owner.call(method, path).status_code for _ in range(2)] == [204, 204]
    assert end_reasons(site) == ["signed_out"]


def test_an_outage_of_the_database_costs_no_key(make_site, owner, clock, monkeypatch):
    def fail(*_arguments, **_options):
        raise sa.exc.TimeoutError

    clock.advance(60)
    with monkeypatch.context() as patch:
        patch.setattr(sessions, "by_id", fail)
        assert owner.refresh().status_code == 503
    assert is_signed_in(owner)


@pytest.mark.parametrize(("mode", "status"), [("observe", 200), ("enforce", 503)])
def test_a_page_whose_binding_cannot_be_read_waits_only_if_it_is_enforced(
    make_site, monkeypatch, mode, status
):
    def fail(*_arguments):
        raise sa.exc.TimeoutError

    firefox = Browser(make_site(DEVICE_BINDING=mode).app)
    firefox.register()
    monkeypatch.setattr(sessions, "by_id", fail)
    assert firefox.visit("/notes").status_code == status


def test_a_lost_refresh_with_no_idempotency_key_is_recovered_however_late(site, owner, clock):
    owner.copied().refresh()
    clock.advance(DAY)
    assert is_signed_in(owner)


@pytest.mark.parametrize("apart", [5, 25])
def test_two_nodes_with_clocks_apart_stay_well_within_the_signing_quota(make_site, owner, clock, apart):
    nodes, began = [(make_site().app, 0), (make_site().app, apart)], clock.now
    for step, (app, ahead) in zip(range(0, 660, 4), itertools.cycle(nodes), strict=False):
        clock.now = began + step + ahead
        owner.use_node(app)
        owner.drop_cookie(PROOF)
        assert outcome(owner.refresh()) == 200
    assert len(owner.signing_times) <= 4


def test_a_proof_that_the_browser_still_holds_but_we_do_not_take_is_replaced(site, owner, clock):
    for path in ("/auth/refresh", "/upload"):
        clock.advance(60)
        owner.proof_expires_at = clock.now + 10
        owner.statuses.clear()
        assert owner.visit(path, "POST").status_code == 200
        assert 307 in owner.statuses
    assert (len(site.app.uploads), incidents(site)) == (1, [])


@pytest.mark.parametrize("began_under", MODES)
def test_changing_the_setting_signs_nobody_out(make_site, clock, began_under):
    nodes = {mode: make_site(DEVICE_BINDING=mode) for mode in MODES}
    browsers = [Chrome(nodes[began_under].app), Browser(nodes[began_under].app)]
    browsers[0].register()
    browsers[1].login()
    for mode in ("off", "observe", "enforce", "off", "enforce", "observe", "off", "enforce"):
        clock.advance(400)
        for browser in browsers:
            browser.use_node(nodes[mode].app)
            assert is_signed_in(browser)
        assert is_shown_as_bound(browsers[0]) == ("off" not in (mode, began_under))
    assert incidents(nodes["off"]) == []


def test_changing_the_secret_signs_nobody_out(make_site, settings, owner, clock):
    new = "n" * 40
    for secrets in (f"{new},{settings['JWT_REFRESH_SECRET']}", new):
        owner.use_node(make_site(JWT_REFRESH_SECRET=secrets).app)
        assert is_signed_in(owner)


def test_other_clients_work_as_ever(make_site, site, clock):
    firefox, app = Browser(site.app), Browser(site.app)
    firefox.register()
    assert offer_in(app.login(transport="body")) is None
    for seconds in (0, 300):
        clock.advance(seconds)
        assert is_signed_in(firefox)
        assert outcome(app.refresh()) == 200
    assert [each["bound"] for each in firefox.sessions()] == [False, False]
    assert offer_in(Device(make_site(PUBLIC_URL="http://localhost").app).login()) is None


def test_with_binding_off_no_answer_speaks_of_it(make_site):
    browser = Browser(make_site(DEVICE_BINDING="off").app)
    for response in (browser.register(), browser.refresh(), browser.send("DELETE", "/auth/refresh")):
        assert not any(word in str(response.headers) for word in ("Secure-Session", "device_p"))


def test_signing_out_makes_the_browser_drop_its_key(site, owner, clock):
    clock.advance(60)
    assert owner.send("DELETE", "/auth/refresh").status_code == 204
    assert outcome(owner.refresh()) == (401, "refresh_token_missing")
    assert owner.instructions is None


def test_a_browser_that_has_lost_its_key_can_sign_in_again(site, owner, clock):
    clock.advance(60)
    owner.instructions = None
    assert outcome(owner.refresh()) == MISSING
    assert owner.visit("/notes").request.path == "/account/login"
    owner.submit("/account/login", email=EMAIL, password=PASSWORD)
    assert is_signed_in(owner)
    assert is_shown_as_bound(owner)


def test_a_session_that_the_host_starts_is_bound_and_spares_the_copied_one(make_site, owner, clock):
    site = make_site()
    site.app.get("/vouch")(lambda: authapp.start_session(EMAIL).set_cookies(site.app.make_response("")))
    clock.advance(60)
    other = Chrome(site.app)
    other.http._cookies = owner.copied().http._cookies
    other.visit("/vouch")
    assert is_shown_as_bound(other)
    with site.app.app_context():
        assert [each.bound for each in authapp.list_sessions(EMAIL)] == [True, True]


def test_a_bound_refresh_is_one_statement_and_proving_only_reads(site, owner, clock):
    owner.prove()
    for action, statement in ((owner.refresh, "UPDATE"), (owner.prove, "SELECT")):
        with statements_of(site) as seen:
            action()
        assert [each.split()[0] for each in seen] == [statement]


@postgres_only
def test_with_redis_a_page_needs_no_query_in_any_browser(site, owner, clock, monkeypatch):
    firefox = Browser(site.app)
    firefox.login()
    clock.advance(200)
    site.sync_blacklist()
    assert all(opens(browser, "/notes") for browser in (owner, firefox))
    monkeypatch.setattr(type(site.services.database), "read", None)
    assert all(opens(browser, "/notes") for browser in (owner, firefox))
