"""Adding and removing passkeys and the password, losing a passkey, and what a mailed reset does."""

from functools import partial

import pytest

from authapp.flows.operator import administer
from authapp.infra.clock import rfc3339
from authapp.methods.passkeys import flows
from tests.support.authenticator import Key, text, with_passkey
from tests.support.backends import sqlite_only
from tests.support.devices import PASSWORD, outcome
from tests.support.site import MINUTE, OPERATOR, at_once, text_of, token_in
from tests.support.steps import (
    NEW_PASSWORD,
    WRONG,
    confirm_address,
    enrol,
    first_step,
    reset,
    reset_token,
    second_step,
    subjects,
    tally,
)

LAST, NOT_RECENT = (409, "last_way_in"), (403, "reauthentication_required")


def remove(device, key):
    return device.call("DELETE", f"/auth/passkeys/{key.id}")


def test_add_name_list_and_remove(site, clock):
    owner, key, name = site.registered(), Key(), "<b>Work</b> key"
    site.take_mail()
    assert outcome(key.add_to(owner, name)) == 201
    (mail,) = site.take_mail()
    assert mail["Subject"] == "A way to sign in was added: a passkey" and "Work" not in text_of(mail)
    clock.advance(MINUTE)
    second = with_passkey(owner)
    key.sign_in(site.device())

    listed = owner.call("GET", "/auth/passkeys").json["passkeys"]
    assert [(each["name"], each["last_used_at"]) for each in listed] == [
        (name, rfc3339(clock.now)),
        ("Firefox on macOS", None),
    ]
    assert (len(key.recovery_codes), second.recovery_codes) == (10, None)
    for page in ("security", "activity", f"security/passkeys/{key.id}/remove"):
        assert "&lt;b&gt;Work&lt;/b&gt; key" in owner.page(f"/account/{page}").text
    assert owner.call("PATCH", f"/auth/passkeys/{key.id}", {"name": " Home "}).json["name"] == "Home"
    assert owner.call("GET", "/auth/totp").json == {"enabled": False, "recovery_codes_left": 10}

    site.take_mail()
    assert [outcome(remove(owner, each)) for each in (key, second)] == [204, 204]
    assert subjects(site) == ["A way to sign in was removed: a passkey"] * 2
    assert ("way_in_removed", "a passkey (Home)") in site.events()
    assert site.sql("SELECT * FROM recovery_codes") == [] and outcome(site.device().login()) == 200


@sqlite_only
def test_changes_need_the_owner_and_a_recent_sign_in(site, clock):
    owner, bob = site.registered(), site.registered("bob@example.com")
    key, options = with_passkey(owner), owner.call("POST", "/auth/passkey-options").json
    renamed = bob.call("PATCH", f"/auth/passkeys/{key.id}", {"name": "Mine"})
    assert tally([remove(bob, key), renamed]) == {(404, "not_found"): 2}
    clock.advance(11 * MINUTE)
    attempts = [
        owner.call("POST", "/auth/passkey-options"),
        owner.call("POST", "/auth/passkeys", {"credential": Key().create(options)}),
        remove(owner, key),
        owner.call("DELETE", "/auth/password"),
        owner.call("POST", "/auth/password/add", {"new_password": NEW_PASSWORD}),
    ]
    assert tally(attempts) == {NOT_RECENT: 5}


def test_no_passkey_overwrites_another(site, monkeypatch):
    owner = site.registered()
    key, copy = with_passkey(owner), Key()
    options = owner.call("POST", "/auth/passkey-options").json
    assert options["excludeCredentials"] == [
        {"type": "public-key", "id": text(key.raw_id), "transports": ["internal"]}
    ]
    assert {-7, -257} <= {each["alg"] for each in options["pubKeyCredParams"]}

    copy.raw_id = key.raw_id
    assert outcome(copy.add_to(site.registered("bob@example.com"))) == (409, "passkey_exists")
    assert outcome(key.sign_in(site.device())) == 200
    monkeypatch.setattr(flows, "MAX_PER_USER", 1)
    one_more = owner.call("POST", "/auth/passkeys", {"credential": Key().create(options)})
    assert tally([one_more, owner.call("POST", "/auth/passkey-options")]) == {(409, "too_many_passkeys"): 2}


@sqlite_only
def test_password_can_go_and_come_back_but_the_last_way_in_stays(site):
    owner = site.registered()
    assert outcome(owner.call("DELETE", "/auth/password")) == LAST
    key = with_passkey(owner)
    enrol(owner)
    waiting = first_step(site.device())

    assert "That way to sign in is removed" in owner.submit("/account/security/password/remove").text

    assert owner.call("GET", "/auth/password").json == {"is_set": False}
    assert [outcome(site.device().login()), outcome(remove(owner, key))] == [WRONG, LAST]
    assert outcome(second_step(site.device(), waiting, "123456")) == (401, "mfa_token_invalid")
    for page in ("security", "confirm"):
        shown = owner.page(f"/account/{page}").text
        assert "Your account has no password" in shown and 'type="password"' not in shown

    add = partial(owner.call, "POST", "/auth/password/add")
    assert outcome(add({"new_password": "password1"})) == (400, "weak_password")
    assert (
        "Your password is set"
        in owner.submit("/account/security/password/add", new_password=NEW_PASSWORD).text
    )
    assert outcome(add({"new_password": PASSWORD})) == (409, "password_already_set")
    assert outcome(remove(owner, key)) == 204
    assert site.device().login(password=NEW_PASSWORD).json["second_steps"] == ["totp", "recovery_codes"]


def test_removals_at_once_leave_one_way_in(site):
    owner = site.registered()
    paths = ["/auth/password", *(f"/auth/passkeys/{with_passkey(owner).id}" for _ in range(3))]
    devices = [site.device() for _ in paths]
    for device in devices:
        device.access_token = owner.access_token
    sent = at_once(
        [partial(device.call, "DELETE", path) for device, path in zip(devices, paths, strict=True)]
    )
    assert tally(sent) == {204: 3, LAST: 1}


@sqlite_only
def test_require_mfa_keeps_the_last_second_factor_whichever_it_is(site, make_site):
    owner, strict = site.registered(), make_site(REQUIRE_MFA=True).device()
    key = with_passkey(owner)
    enrol(owner)
    key.sign_in(strict)
    assert [outcome(strict.call("DELETE", "/auth/totp")), outcome(remove(strict, key))] == [
        204,
        (403, "forbidden"),
    ]
    assert "Two-step sign-in is still on" in strict.page("/account/activity").text
    assert strict.call("GET", "/auth/totp").json["recovery_codes_left"] == 10


@pytest.mark.parametrize("is_verified", [True, False])
def test_mailed_reset_is_no_way_round_a_passkey_but_a_recovery_code_is(site, is_verified):
    owner, reader = site.registered(), site.device()
    if is_verified:
        confirm_address(site)
    key = with_passkey(owner)
    owner.call("DELETE", "/auth/password")

    assert outcome(reset(reader, reset_token(site))) == 204

    waiting = first_step(reader, password=NEW_PASSWORD)
    assert outcome(second_step(reader, waiting, key.recovery_codes[0])) == 200
    assert outcome(remove(reader, key)) == 204


@sqlite_only
def test_reset_removes_a_squatters_passkey(site, make_site):
    key, strict = with_passkey(site.registered()), make_site(REQUIRE_EMAIL_VERIFICATION=True)
    owner = strict.device()
    reset(owner, reset_token(strict))
    assert outcome(key.sign_in(strict.device())) == (401, "passkey_unknown")
    assert outcome(owner.login(password=NEW_PASSWORD)) == 200


def test_passkey_that_may_be_a_squatters_lets_nobody_in_without_the_new_password(site):
    key, device = with_passkey(site.registered()), site.device()
    reset(device, reset_token(site))
    refused = key.sign_in(site.device())
    assert outcome(refused) == (401, "passkey_invalid") and "password was reset" in refused.json["message"]

    assert outcome(key.sign_in(device, first_step(device, password=NEW_PASSWORD))) == 200
    assert outcome(key.sign_in(site.device())) == 200


@sqlite_only
@pytest.mark.parametrize("why", ["verified", "known browser"])
def test_reset_leaves_an_established_owners_passkey_alone(site, why):
    owner = site.registered()
    if why == "verified":
        owner.call("POST", "/auth/email/verify", {"token": token_in(site.take_mail()[-1])})
    key = with_passkey(owner)
    reset(site.device() if why == "verified" else owner, reset_token(site))
    assert outcome(key.sign_in(site.device())) == 200


@sqlite_only
def test_administrator_sees_and_removes_even_the_last_one(site, clock):
    owner = site.registered()
    key = with_passkey(owner)
    owner.call("DELETE", "/auth/password")
    administer.create_user(site.services, OPERATOR, "root@example.com", PASSWORD, roles=["admin"])
    admin, user_page = site.signed_in("root@example.com"), f"/account/admin/users/{owner.user['id']}"
    removal = f"{user_page}/passkeys/{key.id}/remove"
    assert removal in admin.page(user_page).text and "only way to sign in" in admin.page(removal).text
    assert owner.submit(removal).status_code == 403
    clock.advance(11 * MINUTE)
    assert admin.submit(removal).request.path == "/account/confirm"
    admin.submit("/account/confirm", password=PASSWORD)
    site.take_mail()

    assert "That passkey is removed" in admin.submit(removal).text

    assert "removed by an administrator" in " ".join(text_of(site.take_mail()[0]).split())
    reset(owner, reset_token(site))
    assert outcome(owner.login(password=NEW_PASSWORD)) == 200
