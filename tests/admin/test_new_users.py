"""Creating and inviting users."""

import pyotp
import pytest

import authapp
from authapp.domain import users
from authapp.flows.jobs.clean_up import clean_up
from authapp.flows.jobs.deliver_mail import deliver_due_mail
from authapp.flows.operator import administer
from tests.admin.scene import ADMIN, new_admin, page_of, words
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.site import DAY, OPERATOR, at_once, link_in, token_in
from tests.support.steps import tally
from tests.support.terminal import Terminal

INVALID = (400, "link_invalid")


def invite(site, email=EMAIL, **fields):
    with site.app.app_context():
        authapp.invite_user(email, **fields)
    return site.take_mail()[-1]


def accept(site, message, **fields):
    body = {"token": token_in(message), "password": PASSWORD, **fields}
    return site.device().call("POST", "/auth/invitations/accept", body)


def test_an_invitation_gets_past_closed_registration_and_verification(make_site):
    site = make_site(ALLOW_REGISTRATION=False, REQUIRE_EMAIL_VERIFICATION=True)
    message = invite(site, name="Ada", roles=["editor"], claims={"tenant": 1}, next="/account/activity")
    ada, link = site.device(), link_in(message)

    assert message["To"] == EMAIL and 'value="Ada"' in ada.page(link).text
    assert site.sql("SELECT id FROM users") == []
    assert ada.submit(link, password="short").status_code == 400
    landed = ada.submit(link, name="Countess", password=PASSWORD)

    assert landed.request.path == "/account/activity"
    assert "You accepted an invitation" in words(landed) and "You were invited" in words(landed)
    expected = {"name": "Countess", "roles": ["editor"], "claims": {"tenant": 1}, "email_verified": True}
    assert site.signed_in().user.items() >= expected.items()
    assert outcome(accept(site, message)) == INVALID


def test_a_link_works_once_when_used_in_parallel(site):
    message = invite(site)

    assert tally(at_once([lambda: accept(site, message)] * 4)) == {201: 1, INVALID: 3}


def test_a_link_that_is_overtaken_while_it_is_read_counts_as_used(site, monkeypatch):
    message, by_email = invite(site), users.by_email

    def be_overtaken(*arguments, **options):
        monkeypatch.setattr(users, "by_email", by_email)
        assert outcome(accept(site, message)) == 201
        return by_email(*arguments, **options)

    monkeypatch.setattr(users, "by_email", be_overtaken)
    assert outcome(accept(site, message)) == INVALID


@sqlite_only
def test_a_link_expires_and_is_replaced_by_the_next(site, clock):
    expired = invite(site)
    clock.advance(7 * DAY)
    assert outcome(accept(site, expired)) == INVALID

    replaced, latest = invite(site, roles=["admin"]), invite(site, EMAIL.upper(), roles=["editor"])
    clock.advance(7 * DAY - 1)

    assert outcome(accept(site, replaced)) == INVALID
    assert accept(site, latest).json["user"]["roles"] == ["editor"]


@sqlite_only
def test_an_existing_account_gains_nothing(site):
    message, ada = invite(site, roles=["admin"]), site.registered()

    assert outcome(accept(site, message)) == (409, "email_taken")
    with pytest.raises(authapp.Refusal, match="already exists"):
        invite(site)
    assert ada.refresh().json["user"]["roles"] == []
    ada.call("DELETE", "/auth/profile")
    assert outcome(accept(site, message)) == INVALID


@sqlite_only
def test_a_required_second_factor_is_set_up_first(make_site, clock):
    site = make_site(REQUIRE_MFA=True)
    asked = accept(site, invite(site)).json
    step = {
        "mfa_token": asked["mfa_token"],
        "code": pyotp.TOTP(asked["enrollment"]["secret"]).at(int(clock.now)),
    }
    page = site.device().submit(link_in(invite(site, "bo@example.com")), password=PASSWORD)

    assert 'action="/account/login/code' in page.text and site.sql("SELECT id FROM sessions") == []
    assert outcome(site.device().call("POST", "/auth/login/totp", step)) == 200


@sqlite_only
def test_the_message_on_disk_outlasts_a_cleanup(site):
    with site.app.app_context():
        authapp.invite_user(EMAIL)
    deliver_due_mail(site.services)

    list(clean_up(site.services, 30 * DAY))

    assert outcome(accept(site, site.take_mail()[0])) == 201


@sqlite_only
def test_an_administrator_invites_and_withdraws(site, admin):
    listed = admin.submit(f"{ADMIN}/invitations/new", email=EMAIL, roles="editor, billing")
    message = site.take_mail()[-1]
    assert f"{EMAIL} Roles: billing, editor" in words(listed)

    assert "No invitation is waiting" in words(admin.submit(f"{ADMIN}/invitations/withdraw", email=EMAIL))
    assert outcome(accept(site, message)) == INVALID
    assert f"Invitation withdrawn {EMAIL} By root@example.com" in words(admin.page(f"{ADMIN}/events"))


def test_a_demoted_administrators_invitations_stop_working(site, admin):
    admin.submit(f"{ADMIN}/invitations/new", email=EMAIL, roles="admin")
    message = site.take_mail()[-1]
    assert site.device().page(link_in(message)).status_code == 200
    new_admin(site, "bo@example.com")

    administer.set_roles(site.services, OPERATOR, admin.user["id"], [])

    assert outcome(accept(site, message)) == INVALID


@sqlite_only
def test_the_command_invites_and_withdraws(site, settings):
    command = Terminal(settings)
    for email in (EMAIL, "bo@example.com"):
        command("users", "invite", email, "--role", "editor")
    command("users", "uninvite", "bo@example.com")
    kept, withdrawn = site.take_mail()

    assert accept(site, kept).json["user"]["roles"] == ["editor"]
    assert outcome(accept(site, withdrawn)) == INVALID


@sqlite_only
def test_an_administrator_creates_a_user_and_sees_what_the_app_keeps(site, admin):
    created = admin.submit(f"{ADMIN}/users/new", email=EMAIL, roles="editor", password=PASSWORD)
    assert "The account is created." in words(created) and site.signed_in().user["roles"] == ["editor"]
    assert "already exists" in words(admin.submit(f"{ADMIN}/users/new", email=EMAIL))
    with site.app.app_context():
        authapp.update_user(EMAIL, claims={"tenant": "<b>"}, external_id="crm|7")

    page = admin.page(created.request.path)

    assert 'External id crm|7 Claim: tenant "<b>"' in words(page)
    assert EMAIL in words(admin.page(f"{ADMIN}/users?q=crm|7"))


@sqlite_only
def test_the_roles_form_keeps_what_someone_else_changed_meanwhile(site, admin, ada):
    administer.set_roles(site.services, OPERATOR, ada.user["id"], ["admin", "editor"])
    assert 'name="shown" value="admin,editor"' in admin.page(f"{page_of(ada)}/roles").text
    administer.set_roles(site.services, OPERATOR, ada.user["id"], ["editor", "support"])

    admin.submit(f"{page_of(ada)}/roles", shown="admin,editor", roles="admin, editor, billing")

    assert ada.refresh().json["user"]["roles"] == ["billing", "editor", "support"]
