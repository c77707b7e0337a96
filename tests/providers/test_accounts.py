"""Which account a provider's word opens or makes."""

import pytest

from authapp import signals
from authapp.errors import Refusal
from authapp.flows.operator import lookup
from authapp.web.account.common import Viewer
from tests.providers.steps import (
    CONFIRM,
    LINK,
    count,
    entered,
    hidden,
    is_untouched,
    links_of,
    with_authenticator,
)
from tests.support.authenticator import with_passkey
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, PASSWORD, RemoteDevice, outcome
from tests.support.host_app import create_host
from tests.support.provider import ACCESS_TOKEN, set_out, visit
from tests.support.site import HOUR, MINUTE, at_once, link_in, token_in

SERVICE_TOKEN = "s" * 32


def reset_password(site, device):
    site.take_mail()
    device.submit("/account/forgot-password", email=EMAIL)
    page = device.submit(link_in(site.take_mail()[-1]), new_password="the real owner's own words")
    assert "Your password is changed" in page.text


@both_backends
def test_a_first_visit_makes_an_account_and_later_ones_open_it(site, provider):
    heard = []
    with signals.user_registered.connected_to(lambda _app, user: heard.append(user), site.app):
        first = entered(site, provider)
    provider.claims = {"email": "renamed@example.com"}
    second = entered(site, provider)

    assert first.user == second.user
    assert (first.user["email"], first.user["name"], first.user["email_verified"]) == (EMAIL, "Ada", True)
    assert [(user.email, user.email_verified) for user in heard] == [(EMAIL, True)]
    assert site.events()[:2] == [("registered", None), ("signed_in", "provider:acme")]
    assert [(link["subject"], link["email"]) for link in links_of(second)] == [
        ("ada-1", "renamed@example.com")
    ]
    for path in ("/account/sessions", "/account/activity"):
        assert " with Acme" in second.page(path).text


def test_the_providers_tokens_are_kept_nowhere(site, provider, caplog):
    answer = visit(site.device(), provider)

    stored = b"".join(path.read_bytes() for path in site.services.settings.data_dir.glob("authapp.db*"))
    assert b"ada-1" in stored
    assert ACCESS_TOKEN not in f"{stored} {answer.headers} {caplog.text}"


@pytest.mark.parametrize("is_verified", [True, False])
def test_an_email_address_alone_never_opens_an_account(site, provider, is_verified):
    site.registered()
    provider.claims, device = {"email_verified": is_verified}, site.device()

    page = visit(device, provider)

    assert page.status_code == 409
    assert "Sign in the way you usually do, then link Acme" in page.text
    assert (device.refresh_token, count(site, "provider_links")) == (None, 0)


def test_the_same_subject_at_another_issuer_is_someone_else(make_site, provider, listen):
    other = type(provider)(listen)
    site = make_site(**provider.settings() | other.settings("other") | {"PROVIDERS": "acme,other"})
    other.claims = {"email": "grace@example.com"}

    assert entered(site, provider).user["id"] != entered(site, other, "/account/providers/other").user["id"]


def test_an_unverified_email_address_is_verified_as_at_any_registration(make_site, provider):
    site = make_site(**provider.settings(), REQUIRE_EMAIL_VERIFICATION="true")
    provider.claims, device = {"email_verified": False}, site.device()

    assert "notice=check_mail" in visit(device, provider).location
    assert "notice=check_mail" in visit(device, provider).location
    assert device.refresh_token is None
    device.submit(link_in(site.take_mail()[0]))
    assert entered(site, provider).user["email_verified"]


def test_with_verification_required_only_a_verified_visitor_learns_of_an_account(make_site, provider):
    site = make_site(**provider.settings(), REQUIRE_EMAIL_VERIFICATION="true")
    site.device().register()

    assert visit(site.device(), provider).status_code == 409
    provider.claims = {"email_verified": False}
    assert "notice=check_mail" in visit(site.device(), provider).location
    provider.claims = {"email": "grace@example.com"}
    assert entered(site, provider).user["email_verified"]


@pytest.mark.parametrize("opens_the_squatters_mail", [False, True])
@pytest.mark.parametrize("required", ["true", "false"])
def test_a_squatter_keeps_no_way_in(make_site, provider, required, opens_the_squatters_mail):
    site = make_site(**provider.settings(), REQUIRE_EMAIL_VERIFICATION=required)
    provider.claims, squatter, owner = {"email_verified": False}, site.device(), site.device()
    visit(squatter, provider)
    if opens_the_squatters_mail:
        assert "is confirmed" in owner.submit(link_in(site.take_mail()[0])).text

    reset_password(site, owner)

    visit(squatter, provider)
    assert count(site, "provider_links") == 0
    assert squatter.refresh().status_code == 401


def test_a_reset_keeps_the_link_of_a_verified_owner(site, provider):
    user = entered(site, provider).user
    reset_password(site, site.device())
    assert entered(site, provider).user == user


def test_closed_registration_admits_the_linked_and_the_invited_alone(make_site, provider):
    site = make_site(**provider.settings(), ALLOW_REGISTRATION="false", SERVICE_TOKEN=SERVICE_TOKEN)
    assert "New accounts cannot be created here" in visit(site.device(), provider).text
    assert is_untouched(site)
    invitation, bearer = {"email": "work@example.com", "roles": ["staff"]}, f"Bearer {SERVICE_TOKEN}"
    site.device().call("POST", "/auth/admin/invitations", invitation, {"Authorization": bearer})
    mail = site.take_mail()[0]
    assert hidden(site.device().page(link_in(mail)), "invitation") == token_in(mail)

    user = entered(site, provider, invitation=token_in(mail)).user

    assert (user["email"], user["roles"], user["name"]) == ("work@example.com", ["staff"], "Ada")
    assert entered(site, provider).user == user
    assert site.device().submit("/account/providers/acme", invitation=token_in(mail)).status_code == 400


def test_the_apps_check_on_registration_applies(site, provider):
    def refuse(email, name):
        raise Refusal(f"Not {name} at {email}.")

    site.services.host_app.registration_checks.append(refuse)

    assert f"Not Ada at {EMAIL}." in visit(site.device(), provider).text
    assert is_untouched(site)


def test_a_disabled_user_stays_out(site, provider):
    entered(site, provider)
    site.sql("UPDATE users SET is_active = false")
    assert "This account is disabled" in visit(site.device(), provider).text
    assert count(site, "sessions") == 1


def test_a_provider_never_skips_the_second_factor(site, provider, clock):
    totp, device = with_authenticator(entered(site, provider), clock), site.device()
    provider.claims = {"amr": ["mfa", "otp"]}

    page = visit(device, provider)

    assert device.refresh_token is None
    for code in ("wrong", totp.at(clock.now)):
        device.submit("/account/login/code", mfa_token=hidden(page, "mfa_token"), code=code)
    assert "passed the first step" in device.page("/account/activity").text
    assert " with Acme and a code" in device.page("/account/sessions").text


def test_require_mfa_makes_a_newcomer_set_one_up(make_site, provider):
    site = make_site(**provider.settings(), REQUIRE_MFA="true")
    assert "Set up two-step sign-in" in visit(site.device(), provider).text
    assert count(site, "sessions") == 0


def test_stay_signed_in_is_honoured(site, provider):
    entered(site, provider, password="")
    entered(site, provider, password="", remember="on")
    entered(site, provider)
    assert sorted(row[0] for row in site.sql("SELECT remember FROM sessions")) == [False, True, True]


@both_backends
def test_an_owner_links_and_unlinks(site, provider, clock):
    device = site.registered()
    site.take_mail()
    provider.claims = {"email": "elsewhere@example.com"}

    assert "provider_linked" in visit(device, provider, LINK).location
    assert "provider_linked" in visit(device, provider, LINK).location
    [link] = links_of(device)
    assert "elsewhere@example.com" in device.page("/account/security").text
    assert [mail["Subject"] for mail in site.take_mail()] == ["A way to sign in was added: Acme"]
    assert entered(site, provider).user["email"] == EMAIL

    path = f"/auth/providers/links/{link['id']}"
    assert outcome(site.registered("grace@example.com").call("DELETE", path)) == (404, "not_found")
    clock.advance(HOUR)
    device.refresh()
    assert outcome(device.call("DELETE", path)) == (403, "reauthentication_required")
    assert "Confirm it is you" in device.submit(LINK).text
    device.call("POST", "/auth/reauthenticate", {"password": PASSWORD})
    assert outcome(device.call("DELETE", path)) == 204
    assert links_of(device) == []


def test_linking_needs_a_sign_in_that_was_recent_on_leaving(site, provider, clock, monkeypatch):
    device = site.registered()
    clock.advance(9 * MINUTE)
    callback = provider.approve(set_out(device, LINK))
    clock.advance(2 * MINUTE)
    assert "provider_linked" in device.http.get(callback).location

    # The page turns such a request back first. The flow must not count on that.
    monkeypatch.setattr(Viewer, "require_recent_sign_in", lambda _viewer: None)
    provider.claims = {"sub": "another"}
    refused = visit(device, provider, LINK)
    assert (refused.status_code, "Nothing was linked" in refused.text) == (403, True)
    assert count(site, "provider_links") == 1


def test_a_link_cannot_be_taken_from_another_account(site, provider):
    owner = entered(site, provider)
    page = visit(site.registered("grace@example.com"), provider, LINK)
    assert (page.status_code, len(links_of(owner))) == (409, 1)


def test_a_link_is_not_finished_after_its_session_has_ended(site, provider):
    device = site.registered()
    callback = provider.approve(set_out(device, LINK))
    device.register("grace@example.com")

    assert device.http.get(callback).status_code == 401
    assert count(site, "provider_links") == 0


def test_the_last_way_in_stays_and_a_withdrawn_provider_is_none(make_site, site, provider):
    device = entered(site, provider)
    path = f"/account/security/providers/{links_of(device)[0]['id']}/unlink"
    assert "only way to sign in" in device.submit(path).text
    assert outcome(device.call("POST", "/auth/password/add", {"new_password": PASSWORD})) == 204

    elsewhere = make_site().signed_in()

    assert [link["is_usable"] for link in links_of(elsewhere)] == [False]
    assert outcome(elsewhere.call("DELETE", "/auth/password")) == (409, "last_way_in")
    assert "is removed" in elsewhere.submit(path).text


@both_backends
def test_two_first_visits_at_once_make_one_account(site, provider):
    devices = [site.device(), site.device()]
    trips = [(device, provider.approve(set_out(device))) for device in devices]

    answers = at_once([lambda trip=trip: trip[0].http.get(trip[1]).status_code for trip in trips])

    assert sorted(answers) in ([303, 303], [303, 409])
    assert (count(site, "users"), count(site, "provider_links")) == (1, 1)


def test_a_fresh_visit_confirms_and_deleting_the_account_frees_the_link(site, provider, clock):
    device = entered(site, provider)
    clock.advance(HOUR)
    assert "Continue with Acme" in device.page("/account/security/delete").text

    assert visit(device, provider, f"{CONFIRM}?next=/account/security/delete").location.endswith("/delete")

    assert (provider.asked["prompt"], provider.asked["max_age"]) == ("login", "60")
    assert "are deleted" in device.submit("/account/security/delete").text
    assert is_untouched(site)


@pytest.mark.parametrize(
    "claims", [{"auth_time": 1}, {"auth_time": None}, {"sub": "someone-else"}], ids=["old", "silent", "other"]
)
def test_a_visit_that_proves_nothing_new_does_not_confirm(site, provider, clock, claims):
    device = entered(site, provider)
    clock.advance(HOUR)
    provider.claims = claims

    assert visit(device, provider, CONFIRM).status_code == 403
    assert "Confirm it is you" in device.page("/account/security/delete").text


def test_a_provider_that_cannot_tell_when_someone_signed_in_still_confirms(site, provider):
    provider.document, provider.claims = {"claims_supported": ["sub", "email"]}, {"auth_time": None}
    assert visit(entered(site, provider), provider, CONFIRM).status_code == 303


def test_someone_with_a_password_confirms_with_it(site, provider):
    device = site.registered()
    visit(device, provider, LINK)
    assert "Continue with" not in device.page("/account/confirm").text
    assert device.submit(CONFIRM).status_code == 403


def test_confirming_takes_the_second_factor_and_works_once(site, provider, clock):
    device, other = entered(site, provider), entered(site, provider)
    totp = with_authenticator(device, clock)
    clock.advance(HOUR)
    ticket, path = hidden(visit(device, provider, CONFIRM), "ticket"), f"{CONFIRM}/code"

    assert "Confirm it is you" in device.page("/account/security/delete").text
    assert other.submit(path, ticket=ticket, code=totp.at(clock.now)).status_code == 400
    assert device.submit(path, ticket="é", code=totp.at(clock.now)).status_code == 400
    assert "That code is not right" in device.submit(path, ticket=ticket, code="000000").text
    assert device.submit(path, ticket=ticket, code=totp.at(clock.now)).status_code == 200
    assert "Confirm it is you" not in device.page("/account/security/delete").text
    clock.advance(60)
    assert device.submit(path, ticket=ticket, code=totp.at(clock.now)).status_code == 400


def test_confirming_offers_the_second_factor_that_the_account_has(site, provider, clock):
    device = entered(site, provider)
    key = with_passkey(device)
    clock.advance(HOUR)

    asked = visit(device, provider, CONFIRM)
    ticket, path = hidden(asked, "ticket"), f"{CONFIRM}/code"

    for page in (asked, device.submit(path, ticket=ticket, code="000000")):
        assert "Use a passkey" in page.text and "authenticator app" not in page.text
    device.submit(path, ticket=ticket, code=key.recovery_codes[0])
    assert "Confirm it is you" not in device.page("/account/security/delete").text


def test_a_providers_words_stay_text(site, provider):
    provider.claims = {"name": "<b>Ada</b>\r\n\x00\u202e\ud800" + "x" * 500, "sub": "<i>1</i>"}
    device = entered(site, provider)
    site.sql("UPDATE users SET roles = 'admin'")

    for path in ("/account/security", f"/account/admin/users/{device.user['id']}"):
        page = device.page(path).text
        assert "&lt;b&gt;Ada&lt;/b&gt; x" in page
        assert "Acme" in page
        assert "<b>" not in page


@both_backends
def test_the_export_counts_those_whom_it_leaves_no_way_in(site, provider):
    entered(site, provider)
    provider.claims = {"sub": "grace-1"}
    visit(site.registered("grace@example.com"), provider, LINK)
    assert lookup.count_with_other_ways_in_alone(site.services) == 1


def test_a_passkey_is_the_second_step_after_a_provider(site, provider):
    key, device = with_passkey(entered(site, provider)), site.device()

    page = visit(device, provider)

    assert device.refresh_token is None
    assert "Use a passkey" in page.text
    assert outcome(key.sign_in(device, hidden(page, "mfa_token"))) == 200
    assert device.sessions()[0]["amr"] == ["provider:acme", "passkey"]


def test_a_host_apps_page_is_reached_through_a_provider(settings, provider, listen):
    host = create_host({**settings, **provider.settings(), "BACKGROUND_JOBS": "off"})
    browser = RemoteDevice(f"http://localhost:{listen(host).server_port}")

    page = browser.send(
        "GET", "/account/providers/acme?next=/notes", headers={"Sec-Fetch-Site": "same-origin"}
    )

    host.extensions["authapp"].services.database.engine.dispose()
    assert provider.asked["redirect_uri"] == f"{browser.url}/account/providers/acme/callback"
    assert "Notes for Ada" in page.text


def test_someone_without_a_password_is_not_told_to_change_it(site, provider):
    page = entered(site, provider).page("/account/sessions").text

    assert "check your ways to sign in" in page and "change your password" not in page
    assert "change your password" in site.registered("bob@example.com").page("/account/sessions").text
