"""The Back button loads a callback again, after its visit is over."""

from tests.providers.steps import CONFIRM, LINK, count, entered, hidden, with_authenticator
from tests.support.provider import set_out
from tests.support.site import HOUR

APP, START = "http://localhost:5173", "/account/providers/acme"


def test_it_leads_on_to_where_the_sign_in_led_and_redeems_nothing(make_site, provider):
    site = make_site(**provider.settings(), ALLOWED_ORIGINS=APP)
    device = site.device()
    url = set_out(device, f"{START}?next={APP}/a?b=1")
    callback = provider.approve(url)
    assert device.http.get(callback).location == f"{APP}/a?b=1"
    device.lose_access_cookie()

    for again in (callback, provider.approve(url), provider.approve(url, code=None, error="login_required")):
        assert device.http.get(again).location == f"{APP}/a?b=1"

    assert (provider.requests.count("token"), count(site, "sessions")) == (1, 1)
    assert "another browser" in site.device().http.get(callback).text
    device.submit("/account/logout")
    assert "Start again" in device.http.get(callback).text


def test_it_leads_on_only_once_the_second_step_is_passed(site, provider, clock):
    totp, device = with_authenticator(entered(site, provider), clock), site.device()
    callback = provider.approve(set_out(device, f"{START}?next=/account/activity"))
    page = device.http.get(callback)
    assert "Start again" in device.http.get(callback).text

    device.submit("/account/login/code", mfa_token=hidden(page, "mfa_token"), code=totp.at(clock.now))

    assert device.http.get(callback).location == "/account/activity"


def test_it_leads_on_after_linking_and_confirming_and_does_neither_again(site, provider, clock):
    device = entered(site, provider)
    for path, onward in [
        (LINK, "/account/security"),
        (f"{CONFIRM}?next=/account/security/delete", "/account/security/delete"),
    ]:
        callback = provider.approve(set_out(device, path))
        assert device.http.get(callback).status_code == 303
        clock.advance(60)
        events = site.events()

        again = device.http.get(callback)

        assert (again.location, again.headers.get("Set-Cookie"), site.events()) == (onward, None, events)


def test_a_visit_that_failed_or_lapsed_is_not_passed_off_as_finished(site, provider, clock):
    device = entered(site, provider)
    refused = provider.approve(set_out(device, LINK), code=None, error="access_denied")
    assert device.http.get(refused).status_code == 403
    lapsed = provider.approve(set_out(device, LINK))
    clock.advance(HOUR)
    assert "took too long" in device.http.get(lapsed).text

    for callback in (refused, lapsed):
        page = device.http.get(callback)
        assert (page.status_code, "Start again" in page.text) == (400, False)
        assert "You are still signed in" in page.text
        assert 'href="/account/sessions">Continue<' in page.text
