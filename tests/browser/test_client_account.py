"""The second factor, and the rest of the account, through the client."""

from tests.browser.stage import CREDENTIALS, REFRESH, call_api, wait_for_changes
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.site import HOUR, MINUTE, token_in
from tests.support.steps import NEW_EMAIL, NEW_PASSWORD, code_for, last_mail


def call(tab, method, *arguments):
    return tab.evaluate(f"(values) => auth.{method}(...values)", list(arguments))


def failure(tab, method, *arguments):
    return tab.evaluate(f"(values) => failure(auth.{method}(...values))", list(arguments))


def test_refusals_carry_their_code_and_fields(stage, browsers):
    browsers.expect(400, 401, 403)
    tab = stage.tab(stage.browser())
    weak = failure(tab, "register", {"email": EMAIL, "password": "short"})
    assert (weak["name"], weak["code"], weak["status"]) == ("AuthError", "weak_password", 400)
    assert (list(weak["fields"]), weak["isTemporary"]) == (["password"], False)
    assert failure(tab, "login", CREDENTIALS)["code"] == "invalid_credentials"
    assert failure(tab, "profile")["code"] == "access_token_missing"

    call(tab, "register", {**CREDENTIALS, "transport": "body"})
    assert failure(tab, "login", {**CREDENTIALS, "password": "a slip"})["code"] == "invalid_credentials"
    assert failure(tab, "reauthenticate", {"password": "a slip"})["status"] == 403
    assert call(tab, "restore")["email"] == EMAIL


def test_second_factor_from_setting_up_to_removal(stage, browsers, clock):
    browsers.expect(401, 403)
    tab = stage.signed_in_tab()
    secret = call(tab, "totp.begin")["secret"]
    assert call(tab, "totp.confirm", {"code": code_for(secret, -1)})["recovery_codes"]
    codes = call(tab, "totp.replaceRecoveryCodes")["recovery_codes"]
    call(tab, "logout")

    asked = failure(tab, "login", CREDENTIALS)
    assert (asked["code"], tab.evaluate("auth.user")) == ("mfa_required", None)
    assert failure(tab, "loginWithCode", {**asked["details"], "code": "wrong"})["code"] == "invalid_code"
    assert (
        call(tab, "loginWithCode", {**asked["details"], "code": code_for(secret)})["user"]["email"] == EMAIL
    )

    clock.advance(HOUR)
    assert failure(tab, "totp.remove")["code"] == "reauthentication_required"
    call(tab, "reauthenticate", {"password": PASSWORD, "code": codes[0]})
    assert call(tab, "totp.status") == {"enabled": True, "recovery_codes_left": len(codes) - 1}
    call(tab, "totp.remove")
    assert call(tab, "totp.status")["enabled"] is False


def test_a_refresh_under_way_does_not_displace_a_reauthentication(stage, clock):
    tab = stage.signed_in_tab()
    clock.advance(11 * MINUTE)
    held = stage.network.hold_reply("POST /auth/reauthenticate")
    tab.evaluate("(password) => void auth.reauthenticate({ password })", PASSWORD)
    held.wait()
    tab.evaluate("void (window.restored = auth.restore())")
    held.release()

    assert tab.evaluate("restored")["email"] == EMAIL
    assert call(tab, "totp.begin")["secret"]


def test_required_verification_and_enrollment(make_stage, browsers):
    browsers.expect(403)
    stage = make_stage(REQUIRE_EMAIL_VERIFICATION=True, REQUIRE_MFA=True)
    tab = stage.tab(stage.browser())
    assert call(tab, "register", CREDENTIALS) == {"user": None}
    call(tab, "email.verify", {"token": token_in(last_mail(stage.site))})

    details = failure(tab, "login", CREDENTIALS)["details"]
    code = code_for(details["enrollment"]["secret"])
    result = call(tab, "loginWithCode", {"mfa_token": details["mfa_token"], "code": code})
    assert result["user"]["email_verified"]
    assert len(result["recovery_codes"]) == call(tab, "totp.status")["recovery_codes_left"] > 0


def test_email_address_and_password(stage, browsers):
    browsers.expect(401)
    tab = stage.signed_in_tab()
    call(tab, "email.resend")
    call(tab, "email.verify", {"token": token_in(last_mail(stage.site))})
    assert tab.evaluate("auth.user.email_verified")

    call(tab, "email.change", {"email": NEW_EMAIL})
    [link] = [message for message in stage.site.take_mail() if NEW_EMAIL in message["To"]]
    call(tab, "email.confirm", {"token": token_in(link)})
    assert call(tab, "profile")["email"] == NEW_EMAIL

    call(tab, "password.change", {"current_password": PASSWORD, "new_password": NEW_PASSWORD})
    assert outcome(stage.site.device().login(NEW_EMAIL, NEW_PASSWORD)) == 200
    stage.site.take_mail()
    call(tab, "password.forgot", {"email": NEW_EMAIL})
    call(tab, "password.reset", {"token": token_in(last_mail(stage.site)), "new_password": PASSWORD})
    wait_for_changes(tab, EMAIL, EMAIL, NEW_EMAIL, "password_reset")


def test_devices_and_each_way_out(stage):
    tab = stage.signed_in_tab()
    phone, tablet = stage.site.signed_in(), stage.site.signed_in()
    assert call(tab, "sessions.rename", phone.session_id, "Phone")["device_name"] == "Phone"
    call(tab, "sessions.revoke", phone.session_id)
    assert [each["id"] for each in call(tab, "sessions.list")] == [
        tab.evaluate("auth.sessionId"),
        tablet.session_id,
    ]
    call(tab, "logoutAll", {"keep_current": True})
    assert (outcome(tablet.verify()), call_api(tab)) == ((401, "session_revoked"), 200)

    call(tab, "sessions.revoke", tab.evaluate("auth.sessionId"))
    call(tab, "login", CREDENTIALS)
    call(tab, "logoutAll")
    call(tab, "login", CREDENTIALS)
    call(tab, "deleteAccount")
    wait_for_changes(tab, EMAIL, "signed_out", EMAIL, "signed_out_everywhere", EMAIL, "user_deleted")
    assert stage.site.sql("SELECT * FROM users") == []


def test_a_new_name_reaches_every_tab(stage, browsers):
    browsers.expect(400)
    tab = stage.signed_in_tab()
    other_tab = stage.restored_tab(tab.context)
    assert failure(tab, "updateProfile", {"name": "x" * 1000})["fields"].keys() == {"name"}

    user = call(tab, "updateProfile", {"name": "Ada"})
    assert user["name"] == "Ada"
    wait_for_changes(other_tab, EMAIL, EMAIL)
    assert tab.evaluate("auth.user") == other_tab.evaluate("auth.user") == user


def test_a_username_is_chosen_changed_and_signed_in_with(make_stage):
    tab = make_stage(USERNAMES="true").signed_in_tab()
    assert call(tab, "updateProfile", {"username": "Иван"})["username"] == "Иван"
    call(tab, "logout")
    assert call(tab, "login", {**CREDENTIALS, "email": "иван"})["user"]["email"] == EMAIL
    fields = {**CREDENTIALS, "email": "grace@example.com", "username": "grace"}
    assert call(tab, "register", fields)["user"]["username"] == tab.evaluate("auth.user.username") == "grace"


def test_a_late_reply_neither_restores_an_old_name_nor_undoes_a_sign_out(stage):
    tab = stage.signed_in_tab()
    refresh = stage.network.hold_reply(REFRESH)
    tab.evaluate("void (window.restoring = auth.restore())")
    refresh.wait()
    tab.evaluate("void (window.updating = auth.updateProfile({ name: 'Ada' }))")
    call(tab, "profile")
    refresh.release()
    assert tab.evaluate("Promise.all([restoring, updating]).then(() => auth.user.name)") == "Ada"

    update = stage.network.hold_reply("PATCH /auth/profile")
    tab.evaluate("void (window.updating = auth.updateProfile({ name: 'Grace' }))")
    update.wait()
    call(tab, "logout")
    update.release()
    assert tab.evaluate("updating.then(() => auth.user)") is None
