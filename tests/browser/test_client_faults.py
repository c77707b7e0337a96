"""Lost replies, outages and going offline sign nobody out, and undo no sign-out."""

import json

import pytest

from tests.browser.stage import (
    CREDENTIALS,
    LOGIN,
    NO_STORAGE,
    NO_WEB_LOCKS,
    REFRESH,
    SIGN_OUT,
    call_api,
    sign_in_on_page,
    wait_for_changes,
)
from tests.support.devices import EMAIL
from tests.support.servers import wait_until
from tests.support.site import DAY, MINUTE

OFFLINE = "ERR_INTERNET_DISCONNECTED"
CUT_OFF = ("ERR_EMPTY_RESPONSE", "ERR_CONNECTION_RESET", "ERR_CONNECTION_CLOSED", "ERR_SOCKET_NOT_CONNECTED")

RECORD_REQUESTS = """() => {
  const send = fetch;
  window.requests = [];
  window.fetch = (request, init) => {
    requests.push(`${request.method} sent`);
    return send(request, init).finally(() => requests.push(`${request.method} answered`));
  };
}"""
NOTED_SIGN_OUT = """(root) => new Promise((resolve) => {
  indexedDB.open("authapp").onsuccess = ({ target }) => {
    const reading = target.result.transaction("notes").objectStore("notes").get(`authapp ${root}`);
    reading.onsuccess = () => resolve(reading.result.signOut);
  };
})"""


def refusal(code):
    return json.dumps({"error": code, "message": "Later."})


def browser_with_still_clock(stage, clock):
    browser = stage.browser()
    browser.clock.install(time=clock.now - DAY)
    browser.clock.pause_at(clock.now)
    return browser


def test_a_reply_lost_to_a_closed_tab_is_recovered_a_day_later_with_no_grace(make_stage, browsers, clock):
    browsers.expect(*CUT_OFF)
    stage = make_stage(REFRESH_GRACE=0)
    tab = stage.signed_in_tab()
    browser, [(first_generation, _)] = tab.context, stage.sessions()
    stage.network.losing.add(REFRESH)
    held = stage.network.hold_reply(REFRESH)
    tab.evaluate("void auth.restore()")
    held.wait()
    tab.close()
    stage.network.losing.clear()
    clock.advance(DAY)

    later = stage.restored_tab(browser)
    assert stage.sessions() == [(first_generation + 1, None)]
    assert later.evaluate("auth.restore()")["email"] == EMAIL
    lost, recovered, next_one = (each.key for each in stage.network.to(REFRESH))
    assert lost == recovered != next_one


def test_a_lost_reply_is_recovered_without_storage_while_the_tab_lives(make_stage, browsers, clock):
    browsers.expect(*CUT_OFF)
    stage = make_stage(REFRESH_GRACE=0)
    tab = stage.signed_in_tab(stage.browser(NO_STORAGE))
    stage.network.losing.add(REFRESH)
    assert tab.evaluate("failure(auth.restore())")["code"] == "network_error"
    stage.network.losing.clear()
    clock.advance(DAY)

    wait_until(lambda: tab.evaluate("failure(auth.restore())") == "no failure")
    assert call_api(tab) == 200


def test_reauthentication_keeps_the_key_of_a_lost_reply(make_stage, browsers, clock):
    browsers.expect(*CUT_OFF)
    stage = make_stage(REFRESH_GRACE=0)
    tab = stage.signed_in_tab(browser_with_still_clock(stage, clock))
    stage.network.losing.add(REFRESH)
    assert tab.evaluate("failure(auth.restore())")["code"] == "network_error"
    stage.network.losing.clear()

    tab.evaluate("(fields) => auth.reauthenticate(fields)", CREDENTIALS)
    assert tab.evaluate("auth.restore()")["email"] == EMAIL


def test_storage_that_never_answers_is_not_waited_for(stage, clock):
    browser = browser_with_still_clock(stage, clock)
    tab = stage.tab(stage.signed_in_tab(browser).context)
    tab.evaluate("indexedDB.open = () => ({}), void auth.restore()")
    wait_until(lambda: browser.clock.run_for(1000) or tab.evaluate("changes"))
    assert call_api(tab) == 200


def test_an_answer_that_is_not_authapps_401_is_no_sign_out(stage, browsers, clock):
    browsers.expect(401, 429, 500, 502, 503)
    tab = stage.signed_in_tab(browser_with_still_clock(stage, clock))
    clock.advance(20 * MINUTE)
    for answer, code, retry_after in [
        ((refusal("rate_limited"), 429, {"Retry-After": "7"}), "rate_limited", 7),
        ((refusal("unavailable"), 503, {"Retry-After": "2"}), "unavailable", 2),
        ((refusal("internal_error"), 500, {}), "internal_error", None),
        (("<h1>Bad Gateway</h1>", 502, {}), "unexpected_reply", None),
        (("<h1>Welcome to the hotel</h1>", 200, {}), "unexpected_reply", None),
        (("<h1>This proxy wants a password</h1>", 401, {}), "unexpected_reply", None),
        (('{"error": "Unauthorized"}', 401, {}), "Unauthorized", None),
    ]:
        stage.network.intercepted[REFRESH] = answer
        error = tab.evaluate("failure(auth.fetch('/api'))")
        assert (error["code"], error["status"], error["retryAfter"]) == (code, answer[1], retry_after)
        assert error["isTemporary"] == (code != "Unauthorized")

    stage.network.intercepted.clear()
    assert call_api(tab) == 200
    assert tab.evaluate("changes") == [EMAIL]
    assert len({each.key for each in stage.network.to(REFRESH)}) == 1


def test_during_an_outage_the_old_token_is_used_and_retry_after_is_kept(stage, browsers, clock):
    browsers.expect(429)
    browser = browser_with_still_clock(stage, clock)
    tab = stage.signed_in_tab(browser)
    stage.network.intercepted[REFRESH] = (refusal("rate_limited"), 429, {"Retry-After": "30"})
    browser.clock.fast_forward("14:10")
    assert call_api(tab) == 200
    browser.clock.run_for(29_000)
    assert call_api(tab) == 200
    assert stage.network.statuses(REFRESH) == [429]

    stage.network.intercepted.clear()
    browser.clock.run_for(9_000)
    wait_until(lambda: stage.network.statuses(REFRESH) == [429, 200])


def test_offline_and_back(stage, browsers, clock):
    browsers.expect(OFFLINE)
    browser = browser_with_still_clock(stage, clock)
    tab = stage.signed_in_tab(browser)
    starting = stage.tab(browser)
    browser.set_offline(True)
    clock.advance(DAY)
    browser.clock.fast_forward(DAY * 1000)

    assert tab.evaluate("failure(auth.fetch('/api'))")["code"] == "network_error"
    assert starting.evaluate("failure(auth.restore())")["isTemporary"]
    assert starting.evaluate("auth.user === undefined")

    browser.set_offline(False)
    wait_for_changes(starting, EMAIL)
    assert call_api(tab) == 200
    assert tab.evaluate("changes") == [EMAIL]


@pytest.mark.parametrize("lacks", [None, NO_WEB_LOCKS + NO_STORAGE], ids=["nothing", "locks and storage"])
@pytest.mark.parametrize("signing_out", ["same tab", "other tab"])
def test_a_refresh_in_flight_cannot_undo_a_sign_out(stage, browsers, lacks, signing_out):
    browsers.expect(401)
    tab = stage.signed_in_tab(stage.browser(lacks))
    acting = tab if signing_out == "same tab" else stage.restored_tab(tab.context)
    held = stage.network.hold_reply(REFRESH)
    tab.evaluate("void (window.restored = auth.restore())")
    held.wait()

    assert acting.evaluate("auth.logout()") is True
    wait_for_changes(tab, EMAIL, "signed_out")
    held.release()

    assert tab.evaluate("restored") is None
    assert tab.evaluate("auth.restore()") is None
    assert tab.evaluate("changes") == [EMAIL, "signed_out"]
    assert stage.end_reasons() == ["signed_out"]


def test_a_sign_in_in_flight_cannot_undo_a_sign_out(stage):
    stage.site.registered(transport="body")
    tab = stage.tab(stage.browser())
    held = stage.network.hold_reply(LOGIN)
    tab.evaluate("(fields) => void (window.outcome = failure(auth.login(fields)))", CREDENTIALS)
    held.wait()
    tab.evaluate("auth.logout()")
    held.release()

    assert tab.evaluate("outcome")["code"] == "signed_out"
    assert tab.evaluate("changes") == ["signed_out"]
    assert stage.end_reasons() == ["live", "signed_out"]


def test_a_slow_sign_out_cannot_undo_the_next_sign_in(stage):
    tab = stage.signed_in_tab()
    tab.evaluate(RECORD_REQUESTS)
    held = stage.network.hold_reply(SIGN_OUT)
    tab.evaluate("(fields) => void (auth.logout(), window.done = auth.login(fields))", CREDENTIALS)
    held.wait()
    assert tab.evaluate("auth.user") is None
    held.release()
    tab.evaluate("done")
    assert tab.evaluate("requests") == ["DELETE sent", "DELETE answered", "POST sent", "POST answered"]
    assert tab.evaluate("auth.restore()")["email"] == EMAIL


@pytest.mark.parametrize("lacks", [None, NO_STORAGE], ids=["nothing", "storage"])
def test_a_sign_out_while_offline_is_delivered_when_the_network_is_back(stage, browsers, lacks):
    browsers.expect(OFFLINE, 401)
    tab = stage.signed_in_tab(stage.browser(lacks))
    other = stage.restored_tab(tab.context)
    tab.context.set_offline(True)
    assert tab.evaluate("auth.logout()") is False
    wait_for_changes(other, EMAIL, "signed_out")
    assert tab.evaluate("auth.restore()") is None

    tab.context.set_offline(False)
    wait_until(lambda: stage.end_reasons() == ["signed_out"])
    assert tab.evaluate("changes") == other.evaluate("changes") == [EMAIL, "signed_out"]


def sign_out_offline_and_close(stage, browser):
    tab = stage.signed_in_tab(browser)
    browser.set_offline(True)
    assert tab.evaluate("auth.logout()") is False
    tab.close()
    browser.set_offline(False)
    assert stage.end_reasons() == ["live"]


def test_a_sign_out_while_offline_outlives_its_tab(stage, browsers):
    browsers.expect(OFFLINE)
    browser = stage.browser()
    sign_out_offline_and_close(stage, browser)

    later = stage.tab(browser)
    assert later.evaluate("auth.restore()") is None
    assert later.evaluate("changes") == ["signed_out"]
    assert stage.end_reasons() == ["signed_out"]


def test_a_sign_out_that_is_owed_spares_a_later_sign_in_on_the_hosted_page(stage, browsers, clock):
    browsers.expect(OFFLINE)
    browser = browser_with_still_clock(stage, clock)
    sign_out_offline_and_close(stage, browser)
    clock.advance(DAY)
    browser.clock.fast_forward(DAY * 1000)
    page = browser.new_page()
    page.goto(f"{stage.auth_url}/account/login")
    sign_in_on_page(page)
    page.wait_for_url("**/account/sessions")

    assert stage.restored_tab(browser).evaluate("changes") == [EMAIL]
    assert stage.end_reasons() == ["live", "replaced"]


def test_a_sign_out_whose_tab_left_before_the_reply_spares_the_next_sign_in(stage, clock):
    tab = stage.signed_in_tab(browser_with_still_clock(stage, clock))
    held = stage.network.hold_reply(SIGN_OUT)
    tab.evaluate("void auth.logout()")
    held.wait()
    wait_until(lambda: tab.evaluate(NOTED_SIGN_OUT, stage.auth_url))
    tab.goto(tab.evaluate("auth.loginUrl()"))
    sign_in_on_page(tab)
    tab.wait_for_url(f"{stage.app_url}/blank")
    stage.start_client(tab)

    assert tab.evaluate("auth.restore()")["email"] == EMAIL
    assert stage.end_reasons() == ["live", "signed_out"]


def test_an_app_that_finds_no_session_is_not_sent_straight_back_by_the_hosted_page(stage, browsers):
    browsers.expect(503)
    stage.network.intercepted[SIGN_OUT] = (refusal("unavailable"), 503, {})
    tab = stage.signed_in_tab()
    assert tab.evaluate("auth.logout()") is False
    tab.goto(tab.evaluate("auth.loginUrl()"))
    assert tab.get_by_role("heading").inner_text() == "Sign in"


def test_a_sign_out_that_is_owed_ends_a_session_that_the_tab_had_not_heard_of(stage, browsers, clock):
    browsers.expect(OFFLINE)
    browser = browser_with_still_clock(stage, clock)
    tab = stage.signed_in_tab(browser)
    stage.tab(browser, origin=stage.auth_url).evaluate("(fields) => auth.login(fields)", CREDENTIALS)
    browser.set_offline(True)
    assert tab.evaluate("auth.logout()") is False
    tab.close()
    browser.set_offline(False)
    clock.advance(DAY)
    browser.clock.fast_forward(DAY * 1000)

    assert stage.tab(browser).evaluate("auth.restore()") is None
    assert stage.end_reasons() == ["replaced", "signed_out"]


def test_another_tabs_retry_does_not_undo_a_sign_out_that_could_not_be_stored(stage, browsers, clock):
    browsers.expect(OFFLINE)
    browser = browser_with_still_clock(stage, clock)
    browser.add_init_script(NO_STORAGE)
    tab = stage.signed_in_tab(browser)
    retrying = stage.restored_tab(browser)
    browser.set_offline(True)
    assert retrying.evaluate("failure(auth.restore())")["isTemporary"]
    tab.evaluate("auth.logout()")
    tab.close()
    wait_for_changes(retrying, EMAIL, "signed_out")

    retrying.evaluate("window.sent = 0, window.fetch = () => new Promise(() => sent++), 0")
    browser.set_offline(False)
    browser.clock.run_for("02:00")
    assert retrying.evaluate("navigator.locks.query().then(({ held }) => [held, sent])") == [[], 0]
