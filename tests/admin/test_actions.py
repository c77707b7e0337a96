import re

from authapp.flows.operator import administer
from tests.admin.scene import ADMIN, ADMIN_EMAIL, page_of, turn_on_second_factor, words
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, SAFARI_ON_IPHONE, outcome
from tests.support.site import OPERATOR

REVOKED = (401, "session_revoked")


def done_by(site, admin):
    rows = site.sql("SELECT kind FROM events WHERE actor = :id ORDER BY number", id=admin.user["id"])
    return [kind for (kind,) in rows]


def test_see_a_users_sessions_and_sign_one_out(site, admin, ada):
    phone = site.device(user_agent=SAFARI_ON_IPHONE, ip="203.0.113.9")
    phone.login(device_name="<b>mine</b>")
    assert "<b>mine</b> Safari on iOS 203.0.113.9" in words(admin.page(page_of(ada)))
    path = f"{page_of(ada)}/sessions/{phone.session_id}/sign-out"
    assert f"{EMAIL} will be signed out on <b>mine</b>" in words(admin.page(path))
    assert outcome(phone.verify()) == 200

    page = admin.submit(path)

    assert re.findall(r'data-session-id="(\w+)"', page.text) == [ada.session_id]
    assert f"Session ended Forced sign-out By {ADMIN_EMAIL}" in words(page)
    assert [outcome(phone.verify()), outcome(phone.refresh()), outcome(ada.verify())] == [
        REVOKED,
        REVOKED,
        200,
    ]
    assert "already ended" in words(admin.submit(path))


def test_sign_a_user_out_everywhere(site, admin, ada):
    phone = site.signed_in(transport="body")
    assert "Not signed in on any device." in words(admin.submit(f"{page_of(ada)}/sign-out"))
    assert [outcome(each.verify()) for each in (ada, phone, admin)] == [REVOKED, REVOKED, 200]
    assert done_by(site, admin) == ["user_signed_out", "session_ended", "session_ended"]


def test_disable_then_enable_revives_no_session(site, admin, ada):
    for _ in range(2):
        assert "This account is disabled" in words(admin.submit(f"{page_of(ada)}/disable"))
    assert outcome(ada.verify()) == REVOKED
    assert outcome(site.device().login()) == (401, "invalid_credentials")

    assert "This account is enabled" in words(admin.submit(f"{page_of(ada)}/enable"))

    assert [outcome(ada.verify()), outcome(ada.login())] == [REVOKED, 200]
    assert done_by(site, admin) == ["user_disabled", "session_ended", "user_enabled"]


@sqlite_only
def test_roles_reach_the_next_token(site, admin, ada):
    page = admin.submit(f"{page_of(ada)}/roles", roles=" editor,billing , editor, ")
    assert f"Roles changed Roles: billing, editor By {ADMIN_EMAIL}" in words(page)
    assert 'value="billing, editor"' in admin.page(f"{page_of(ada)}/roles").text
    assert ada.refresh().json["user"]["roles"] == ["billing", "editor"]


@sqlite_only
def test_a_role_that_is_not_allowed_stays_in_its_field(site, admin, ada):
    assert admin.submit(f"{page_of(ada)}/roles", roles="billing admin").status_code == 400
    page = admin.submit(f"{page_of(ada)}/roles", roles="editor, <b>")
    assert (page.status_code, "A role is up to 40" in page.text) == (400, True)
    assert 'value="editor, &lt;b&gt;"' in page.text
    assert done_by(site, admin) == []


def test_reset_the_second_factor_and_tell_the_owner(site, admin, ada):
    turn_on_second_factor(ada)
    site.take_mail()
    assert "On, recovery codes left: 10" in words(admin.page(page_of(ada)))
    assert outcome(site.device().login()) == (403, "mfa_required")

    assert "Two-step sign-in Off" in words(admin.submit(f"{page_of(ada)}/reset-second-factor"))

    assert [message["To"] for message in site.take_mail()] == [EMAIL]
    assert outcome(site.device().login()) == 200
    assert done_by(site, admin) == ["mfa_disabled"]


@sqlite_only
def test_the_owner_learns_that_an_administrator_acted_but_not_which(site, admin, ada):
    admin.submit(f"{page_of(ada)}/sign-out")
    activity = words(site.signed_in().page("/account/activity"))
    assert "An administrator signed you out" in activity
    assert ADMIN_EMAIL not in activity


def test_what_does_not_exist_is_not_found(site, admin, ada):
    gone = site.registered("gone@example.com")
    administer.delete_user(site.services, OPERATOR, gone.user["id"])
    for user_page in (page_of(gone), f"{ADMIN}/users/%00", f"{ADMIN}/users/1'--"):
        assert admin.page(user_page).status_code == 404
        assert admin.submit(f"{user_page}/disable").status_code == 404
    for session_id in (admin.session_id, "%00"):
        assert admin.submit(f"{page_of(ada)}/sessions/{session_id}/sign-out").status_code == 404


@sqlite_only
def test_links_keep_the_sub_path(make_site, admin, ada):
    site = make_site(PUBLIC_URL="http://localhost/sso")
    device = site.device()
    device.submit("/sso/account/login", email=ADMIN_EMAIL, password="correct horse battery")
    for path in (ADMIN, f"{ADMIN}/users", page_of(ada), f"{ADMIN}/events", f"{page_of(ada)}/sign-out"):
        page = device.page(f"/sso{path}")
        assert page.request.path.endswith(path)
        assert set(re.findall(r'(?:href|action)="/(\w*)', page.text)) == {"sso"}
