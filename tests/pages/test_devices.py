import re

from tests.support.devices import EMAIL, PASSWORD, SAFARI_ON_IPHONE, outcome


def rows(response):
    return re.findall(r'data-session-id="(\w+)"', response.text)


def test_register_sign_in_elsewhere_and_sign_that_device_out(site):
    laptop, phone = site.device(), site.device(user_agent=SAFARI_ON_IPHONE, ip="203.0.113.9")
    assert laptop.page("/").request.path == "/account/login"
    laptop.submit("/account/register", email=EMAIL, password=PASSWORD)
    phone.login()

    page = laptop.page("/")
    assert rows(page)[1:] == [phone.session_id]
    assert re.search("Firefox on macOS.*This device.*Safari on iOS.*203.0.113.9", page.text, re.DOTALL)

    page = laptop.submit(f"/account/sessions/{phone.session_id}/sign-out")
    assert "That device is signed out." in page.text
    assert len(rows(page)) == 1
    assert outcome(phone.verify()) == (401, "session_revoked")
    assert "you signed it out from another device" in phone.page("/account/sessions").text


def test_this_device_comes_first_then_by_last_use(site, clock):
    this, older, newer = site.registered(), site.signed_in(), site.signed_in()
    for device in (newer, older):
        clock.advance(120)
        device.refresh()

    page = this.page("/account/sessions")

    assert rows(page) == [this.session_id, older.session_id, newer.session_id]
    assert ">2 minutes ago<" in page.text


def test_sign_out_all_other_devices(site):
    this, *others = site.registered(), site.signed_in(), site.signed_in(transport="body")
    assert rows(this.submit("/account/sessions/sign-out-others")) == [this.session_id]
    assert [outcome(other.refresh()) for other in others] == [(401, "session_revoked")] * 2


def test_rename_keeps_markup_as_text_and_blank_restores_the_name(site):
    device = site.registered()
    path = f"/account/sessions/{device.session_id}/rename"

    page = device.submit(path, device_name='<img src=x> "work"')
    assert "&lt;img src=x&gt; &#34;work&#34;" in page.text
    assert "<img" not in page.text

    device.submit(path, device_name=" ")
    assert device.sessions()[0]["device_name"] == "Firefox on macOS"


def test_name_that_is_too_long_stays_in_its_field(site):
    device = site.registered()
    page = device.submit(f"/account/sessions/{device.session_id}/rename", device_name="n" * 101)
    assert page.status_code == 400
    assert "at most 100 characters" in page.text
    assert f'value="{"n" * 101}"' in page.text


def test_another_users_device_is_out_of_reach(site):
    mine, theirs = site.registered(), site.registered("bo@example.com")
    for action in ("sign-out", "rename"):
        assert (
            mine.submit(f"/account/sessions/{theirs.session_id}/{action}", device_name="x").status_code == 404
        )
    assert theirs.sessions()[0]["device_name"] == "Firefox on macOS"


def test_signing_out_ends_the_session_and_clears_the_cookies(site):
    device = site.registered()
    page = device.submit("/account/logout")
    assert "You are signed out." in page.text
    assert device.refresh_token is None
    assert outcome(device.verify()) == (401, "session_revoked")


def test_change_password(site):
    this, other = site.registered(), site.signed_in()
    wrong = this.submit(
        "/account/security", current_password="not the password", new_password="a new long phrase"
    )
    assert (wrong.status_code, "not your current password" in wrong.text) == (403, True)
    assert "a new long phrase" not in wrong.text

    page = this.submit("/account/security", current_password=PASSWORD, new_password="a new long phrase")

    assert "Your password is changed" in page.text
    assert outcome(other.verify()) == (401, "session_revoked")
    assert outcome(other.login(password="a new long phrase")) == 200


def test_failed_sign_in_keeps_the_email_address_but_not_the_password(site):
    site.registered()
    page = site.device().submit("/account/login", email=EMAIL, password="a wrong guess")
    assert page.status_code == 401
    assert f'value="{EMAIL}"' in page.text
    assert "a wrong guess" not in page.text
