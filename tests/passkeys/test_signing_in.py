"""A passkey as the first step, the second, and a confirmation; and every way in which its answer can be wrong."""

import logging

import pytest

from authapp.errors import SettingsError
from authapp.flows.operator import administer
from tests.support.authenticator import CAN_SYNC, PRESENT, SYNCED, USUAL, VERIFIED, Key, with_passkey
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.site import HOUR, MINUTE, OPERATOR, at_once
from tests.support.steps import dump, first_step, second_step, tally
from tests.support.terminal import Terminal

LOGIN, OPTIONS = "/auth/login/passkey", "/auth/login/passkey/options"
INVALID, STALE = (401, "passkey_invalid"), (400, "challenge_invalid")


@pytest.mark.parametrize("algorithm", ["ES256", "EdDSA", "RS256"])
def test_passkey_starts_an_ordinary_session_and_satisfies_require_mfa(site, make_site, algorithm):
    key = with_passkey(site.registered(), algorithm=algorithm, id_bytes=1023)
    phone = make_site(REQUIRE_MFA=True).device()

    assert [outcome(key.sign_in(phone)), outcome(phone.refresh())] == [200, 200]

    assert phone.verify().json["amr"] == ["passkey"]
    assert sorted(session["amr"] for session in phone.sessions()) == [["passkey"], ["pwd"]]
    for page in ("sessions", "activity"):
        shown = phone.page(f"/account/{page}").text
        assert "with a passkey" in shown and "with a password" in shown


def test_challenge_works_once_on_any_node(site, make_site):
    key, other = with_passkey(site.registered()), make_site()
    answer = key.answer(site.device())
    devices = [node.device() for node in (site, other) * 3]
    sent = at_once([lambda device=device: device.call("POST", LOGIN, answer) for device in devices])
    assert tally(sent) == {200: 1, STALE: 5}


@sqlite_only
def test_challenge_expires_and_is_then_cleaned_up(site, clock, settings):
    key, device = with_passkey(site.registered()), site.device()
    early, late = key.answer(device), key.answer(device)
    clock.advance(10 * MINUTE - 1)
    assert outcome(device.call("POST", LOGIN, early)) == 200
    assert Terminal(settings).json("cleanup")["spent_challenges"] == 0
    clock.advance(1)
    assert outcome(device.call("POST", LOGIN, late)) == STALE
    clock.advance(HOUR)
    assert Terminal(settings).json("cleanup")["spent_challenges"] == 2
    assert outcome(device.call("POST", LOGIN, early)) == STALE


@sqlite_only
def test_challenge_serves_only_its_own_purpose_and_session(site):
    owner = site.registered()
    other = site.signed_in()
    key = with_passkey(owner)
    for_sign_in = owner.call("POST", OPTIONS).json
    for_other = other.call("POST", "/auth/reauthenticate/passkey/options").json
    for options in (for_sign_in, for_other, {**for_other, "challenge": "bm90IG91cnM"}):
        answer = {"credential": key.get(options)}
        assert outcome(owner.call("POST", "/auth/reauthenticate/passkey", answer)) == STALE
    assert outcome(owner.call("POST", LOGIN, {"credential": key.get(for_other)})) == STALE


@sqlite_only
def test_asking_for_a_challenge_runs_no_statement_and_a_sign_in_few(site):
    key, device, statements = with_passkey(site.registered()), site.device(), []
    key.sign_in(device)
    with site.services.database.read() as connection:
        connection.connection.set_trace_callback(statements.append)

    assert device.call("POST", OPTIONS, {"email": "ada@example.com"}).json["allowCredentials"] == []
    answer = key.answer(device)
    assert statements == []
    assert outcome(device.call("POST", LOGIN, answer)) == 200
    # The rest lock the user and start the session, as for any method.
    assert len([each for each in statements if "passkeys" in each or "spent_challenges" in each]) == 3


@sqlite_only
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"origin": "http://localhost:9999"}, "ALLOWED_ORIGINS"),
        ({"origin": "http://["}, "not valid"),
        ({"crossOrigin": True, "topOrigin": "https://example.net"}, "frame"),
        ({"crossOrigin": True}, "frame"),
        ({"topOrigin": "https://example.net"}, "frame"),
        ({"rp_id": "example.net"}, "another domain"),
        ({"flags": PRESENT}, "fingerprint"),
        ({"flags": VERIFIED}, "fingerprint"),
        ({"type": "payment.get"}, "not valid"),
    ],
)
def test_wrong_answer_is_refused_with_its_cause(site, fault, cause):
    owner = site.registered()
    key = with_passkey(owner)
    for refused, status in (
        (key.sign_in(site.device(), **fault), 401),
        (key.confirm(owner, **fault), 403),
        (Key().add_to(owner, **fault), 403),
    ):
        assert outcome(refused) == (status, "passkey_invalid") and cause in refused.json["message"]
    assert site.sql("SELECT last_used_at FROM passkeys") == [(None,)]
    assert "A passkey was refused" in owner.page("/account/activity").text


@sqlite_only
def test_wrong_signatures_neither_lock_the_owner_out_nor_fill_the_history(site):
    key, other = with_passkey(site.registered()), Key()
    other.raw_id, other.handle = key.raw_id, key.handle
    assert tally(other.sign_in(site.device()) for _ in range(15)) == {INVALID: 15}
    assert site.events().count(("sign_in_failed", "passkey")) == 10
    assert outcome(key.sign_in(site.device())) == 200


@sqlite_only
def test_user_handle_is_stable_and_has_to_be_the_owners(site):
    owner = site.registered()
    key, second, bobs = (
        with_passkey(owner),
        with_passkey(owner),
        with_passkey(site.registered("bob@example.com")),
    )
    assert key.handle == second.handle != bobs.handle
    for key.handle, cause in (
        (bobs.handle, "another account"),
        ("", "no user handle"),
        (None, "no user handle"),
    ):
        answer = key.sign_in(site.device())
        assert (outcome(answer), cause in answer.text) == (INVALID, True)
    assert outcome(key.confirm(owner)) == 200


def test_counter_has_to_rise_unless_it_is_always_0_or_the_passkey_can_sync(site):
    owner = site.registered()
    bound, synced = with_passkey(owner), with_passkey(owner, flags=USUAL | CAN_SYNC)

    def outcomes(key, *counts):
        return [outcome(key.sign_in(site.device(), count=count)) for count in counts]

    assert outcomes(bound, 0, 0, 5, 5, 4, 0, 2**32 - 1) == [200, 200, 200, INVALID, INVALID, INVALID, 200]
    assert outcomes(synced, 2**32 - 1, 3, 0) == [200, 200, 200]


@sqlite_only
def test_backup_flags_may_change(site):
    owner = site.registered()
    key = with_passkey(owner)
    for flags, is_synced in ((USUAL | CAN_SYNC | SYNCED, True), (USUAL, False)):
        assert outcome(key.sign_in(site.device(), flags=flags)) == 200
        assert owner.call("GET", "/auth/passkeys").json["passkeys"][0]["synced"] is is_synced


def test_it_is_the_second_step_and_confirms_for_its_owner_alone(site, clock):
    owner, phone = site.registered(), site.device()
    key, bobs = with_passkey(owner), with_passkey(site.registered("bob@example.com"))
    assert phone.login().json["second_steps"] == ["passkeys", "recovery_codes"]
    waiting = first_step(phone)

    assert outcome(bobs.sign_in(phone, waiting)) == INVALID
    assert outcome(key.sign_in(phone, waiting)) == 200
    assert phone.verify().json["amr"] == ["pwd", "passkey"]
    assert outcome(phone.call("POST", OPTIONS, {"mfa_token": waiting})) == (401, "mfa_token_invalid")
    assert outcome(second_step(phone, first_step(phone), key.recovery_codes[0])) == 200

    clock.advance(11 * MINUTE)
    assert outcome(owner.call("POST", "/auth/reauthenticate", {"password": PASSWORD})) == (
        403,
        "mfa_required",
    )
    assert outcome(bobs.confirm(owner)) == (403, "passkey_invalid")
    assert outcome(owner.call("POST", "/auth/totp")) == (403, "reauthentication_required")
    assert [outcome(key.confirm(owner)), outcome(owner.call("POST", "/auth/totp"))] == [200, 200]


@sqlite_only
def test_disabled_user_is_refused_and_deletion_takes_the_passkeys(site):
    owner = site.registered()
    key = with_passkey(owner)
    administer.disable_user(site.services, OPERATOR, owner.user["id"])
    assert outcome(key.sign_in(site.device())) == (403, "forbidden")
    administer.delete_user(site.services, OPERATOR, owner.user["id"])
    assert site.sql("SELECT * FROM passkeys") == []


@sqlite_only
def test_only_a_passkey_that_was_removed_here_is_called_unknown(site):
    owner, another_apps = site.registered(), Key()
    key, another_apps.handle = with_passkey(owner), "A" * 22
    owner.call("DELETE", f"/auth/passkeys/{key.id}")
    before = dump(site)
    assert outcome(key.sign_in(site.device())) == (401, "passkey_unknown")
    assert outcome(another_apps.sign_in(site.device())) == INVALID
    assert dump(site) == before


@sqlite_only
def test_rp_id_is_a_setting_that_covers_allowed_origins_and_is_stored(make_site):
    urls = {"PUBLIC_URL": "https://auth.example.com", "ALLOWED_ORIGINS": "https://app.example.com"}
    site, narrower = make_site(**urls, PASSKEY_RP_ID="example.com"), make_site(**urls)
    owner = site.registered()
    key = with_passkey(owner, origin="https://auth.example.com")

    assert site.device().call("POST", OPTIONS, headers={"Host": "example.net"}).json["rpId"] == "example.com"
    assert outcome(key.sign_in(site.device(), origin="https://app.example.com")) == 200
    assert outcome(key.sign_in(site.device(), origin="https://blog.example.com")) == INVALID

    # On another domain it is no way in, and still a second factor.
    moved = narrower.device()
    assert outcome(key.sign_in(moved)) == INVALID
    asked = moved.submit("/account/login", email=EMAIL, password=PASSWORD)
    assert outcome(second_step(moved, first_step(moved), key.recovery_codes[0])) == 200
    for page in (asked, moved.page("/account/confirm")):
        assert "made for another domain" in page.text and "Use a passkey" not in page.text
    assert outcome(moved.call("DELETE", "/auth/password")) == (409, "last_way_in")
    assert moved.call("GET", "/auth/passkeys").json["passkeys"][0]["rp_id"] == "example.com"


@sqlite_only
@pytest.mark.parametrize("rp_id", ["example.net", "com", "ample.com", "https://example.com", "127.0.0.1"])
def test_rp_id_that_cannot_work_is_refused(make_site, rp_id):
    with pytest.raises(SettingsError, match="PASSKEY_RP_ID must be"):
        make_site(PUBLIC_URL="https://auth.example.com", PASSKEY_RP_ID=rp_id)


@sqlite_only
@pytest.mark.parametrize("url", ["http://127.0.0.1:8000", "https://[::1]", "http://example.com"])
def test_none_is_offered_on_an_ip_address_or_plain_http(make_site, url):
    device = make_site(PUBLIC_URL=url).device()
    assert "passkey" not in device.page("/account/login").text
    assert outcome(device.call("POST", OPTIONS)) == (403, "forbidden")


@sqlite_only
def test_no_credential_id_is_logged(site, caplog):
    caplog.set_level("INFO")
    key = with_passkey(site.registered())
    assert outcome(key.sign_in(site.device())) == 200
    assert key.raw_id.hex() not in caplog.text
    assert logging.getLogger("fido2.server").level == logging.NOTSET
