"""The client's `fetch`: where the token goes, and when it is renewed."""

import pytest

from tests.browser.stage import CREDENTIALS, REFRESH, call_api, serving
from tests.support.devices import EMAIL
from tests.support.servers import free_port
from tests.support.site import DAY, MINUTE

EVERYTHING_STORED = """async () => {
  const result = (request) => new Promise((resolve) => (request.onsuccess = () => resolve(request.result)));
  const database = await result(indexedDB.open("authapp"));
  const notes = await result(database.transaction("notes").objectStore("notes").getAll());
  return [document.cookie, localStorage.length, sessionStorage.length, notes];
}"""


def test_token_is_kept_in_memory_alone_and_a_reload_resumes(stage):
    tab = stage.signed_in_tab()
    tab.reload()
    stage.start_client(tab)
    assert tab.evaluate("auth.user === undefined")

    assert (
        tab.evaluate("Promise.all([1, 2, 3].map(async () => (await auth.fetch('/api')).status))") == [200] * 3
    )
    assert stage.network.statuses(REFRESH) == [200]
    assert tab.evaluate("changes") == [EMAIL]
    assert tab.evaluate(EVERYTHING_STORED) == ["", 0, 0, [{}]]


def test_token_goes_only_to_authapp_and_to_listed_origins(stage, browsers):
    browsers.expect(401)
    tab = stage.signed_in_tab(apiOrigins=[])
    status = "(url) => auth.fetch(url).then((response) => response.status)"

    assert tab.evaluate(status, f"{stage.auth_url}/auth/profile") == 200
    for unlisted in ("/api", f"{stage.foreign_url}/api", f"//{stage.foreign_url[7:]}/api"):
        assert tab.evaluate(status, unlisted) == 401
    assert stage.network.to(REFRESH) == []

    listing = stage.tab(tab.context)
    assert (
        listing.evaluate("auth.fetch('/api', { headers: { Authorization: 'Mine' } }).then((r) => r.status)")
        == 401
    )
    assert [authorization for authorization, *_ in stage.api_requests] == ["", "", "", "Mine"]
    assert call_api(listing) == 200


def test_an_origin_that_is_not_one_is_refused(stage):
    tab = stage.tab(stage.browser())
    for text in ("*", "api.example.com", "https://*.example.com", "https://example.com/api"):
        with pytest.raises(Exception, match="apiOrigins takes origins"):
            stage.start_client(tab, apiOrigins=[text])


def test_after_a_401_the_request_is_repeated_with_its_body(stage, browsers, clock):
    browsers.expect(401)
    tab = stage.signed_in_tab()
    for arguments, expected in [
        ("'/api', { method: 'POST', body: 'naïve' }", "naïve"),
        ("'/api', { method: 'PUT', body: new Blob(['bytes']) }", "bytes"),
        ("new Request('/api', { method: 'POST', body: 'in a Request' })", "in a Request"),
        (
            "'/api', { method: 'POST', body: ((form) => (form.set('a', 'field'), form))(new FormData()) }",
            "field",
        ),
    ]:
        clock.advance(20 * MINUTE)
        assert expected in tab.evaluate(f"auth.fetch({arguments}).then((response) => response.text())")
        (_, first_body, first_status), (_, second_body, second_status) = stage.api_requests[-2:]
        assert (first_status, second_status, first_body) == (401, 200, second_body)


def test_many_401s_cause_one_refresh(stage, browsers, clock):
    browsers.expect(401)
    tab = stage.signed_in_tab()
    clock.advance(20 * MINUTE)
    calls = "Promise.all(Array.from({ length: 10 }, async () => (await auth.fetch('/api')).status))"
    assert tab.evaluate(calls) == [200] * 10
    assert stage.network.statuses(REFRESH) == [200]


def test_a_second_401_is_handed_to_the_caller(stage, browsers):
    browsers.expect(401)
    tab = stage.signed_in_tab(origin=stage.auth_url)
    stage.network.intercepted["POST /stubborn"] = ("", 401, {})
    assert tab.evaluate("auth.fetch('/stubborn', { method: 'POST' }).then((r) => r.status)") == 401
    assert len(stage.network.to("POST /stubborn")) == 2
    assert tab.evaluate("changes") == [EMAIL]


@pytest.mark.parametrize("error", [-400 * DAY, 400 * DAY])
def test_refreshes_ahead_of_expiry_whatever_the_device_thinks_the_time_is(stage, clock, error):
    browser = stage.browser()
    browser.clock.install(time=clock.now + error)
    tab = stage.signed_in_tab(browser)
    for minutes, refreshes in [(10, 0), (4.5, 1), (10, 1)]:
        clock.advance(minutes * MINUTE)
        browser.clock.fast_forward(int(minutes * MINUTE * 1000))
        assert call_api(tab) == 200
        assert len(stage.network.to(REFRESH)) == refreshes
    assert [status for *_, status in stage.api_requests] == [200] * 3


@pytest.mark.parametrize(
    "mishap",
    [
        pytest.param("wall += 20 * 60_000", id="asleep"),
        pytest.param("wall -= 3_600_000, steady += 20 * 60_000", id="clock set back"),
    ],
)
def test_expiry_is_noticed_when_one_of_the_two_clocks_misleads(stage, clock, mishap):
    clocks = "window.wall = 2e12; window.steady = 0; Date.now = () => wall; performance.now = () => steady;"
    tab = stage.signed_in_tab(stage.browser(clocks))
    clock.advance(20 * MINUTE)
    tab.evaluate(mishap)
    assert call_api(tab) == 200
    assert len(stage.api_requests) == 1


def test_a_caller_can_abort_while_waiting_for_a_refresh(stage):
    tab = stage.tab(stage.signed_in_tab().context)
    held = stage.network.hold_reply(REFRESH)
    tab.evaluate("""() => {
      window.stopper = new AbortController();
      window.call = auth.fetch('/api', { signal: stopper.signal }).catch((error) => error.name);
    }""")
    held.wait()
    assert tab.evaluate("stopper.abort(), call") == "AbortError"
    held.release()
    assert call_api(tab) == 200
    assert len(stage.api_requests) == 1


def test_a_request_made_for_one_user_is_not_repeated_for_another(stage, browsers):
    browsers.expect(401)
    tab = stage.signed_in_tab()
    # A tab on another origin shares the cookie, but has no way to tell this one.
    other = stage.tab(tab.context, origin=stage.auth_url)
    other.evaluate("(fields) => auth.register(fields)", {**CREDENTIALS, "email": "bob@example.com"})

    assert tab.evaluate("failure(auth.fetch('/api', { method: 'POST' }))")["code"] == "user_changed"
    assert [status for *_, status in stage.api_requests] == [401]
    assert tab.evaluate("changes") == [EMAIL, "bob@example.com"]


def test_signed_out_requests_go_without_a_token_and_without_more_refreshes(stage, browsers):
    browsers.expect(401)
    tab = stage.tab(stage.browser())
    assert [call_api(tab), call_api(tab)] == [401, 401]
    assert tab.evaluate("auth.getAccessToken()") is None
    assert stage.network.statuses(REFRESH) == [401]
    assert tab.evaluate("changes") == ["refresh_token_missing"]


def test_an_unlisted_origin_is_told_what_to_check(stage, browsers):
    tab = stage.tab(stage.browser(), origin=stage.foreign_url)
    message = tab.evaluate("(fields) => auth.register(fields).catch((error) => error.message)", CREDENTIALS)
    assert f"does not list {stage.foreign_url} in ALLOWED_ORIGINS" in message
    assert stage.sessions() == []
    assert "CORS" in "".join(browsers.complaints)
    tab.close()
    browsers.complaints.clear()


def test_another_site_cannot_stay_signed_in_even_if_it_is_listed(make_stage, browsers):
    browsers.expect(401)
    port = free_port()
    stage = make_stage(ALLOWED_ORIGINS=f"http://127.0.0.1:{port}")
    with serving(stage.network, port):
        tab = stage.signed_in_tab(origin=f"http://127.0.0.1:{port}")
    assert tab.evaluate("auth.restore()") is None
    assert tab.evaluate("changes") == [EMAIL, "refresh_token_missing"]
