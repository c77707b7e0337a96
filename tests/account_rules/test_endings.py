"""The table of what each event ends: that it is whole, that the docs have it, and stories that once went wrong."""

import re
from functools import partial

import pytest

from authapp.domain.endings import RULES, Cause, Ends
from authapp.domain.tokens.one_time import Purpose
from authapp.errors import Refusal
from authapp.flows.account import invitations
from authapp.flows.operator import administer
from authapp.flows.operator.administer import Operator
from authapp.infra import clock
from authapp.infra.database.connections import metadata
from tests.support.authenticator import with_passkey
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.servers import ROOT
from tests.support.site import OPERATOR, at_once, token_in
from tests.support.steps import (
    NEW_EMAIL,
    NEW_PASSWORD,
    code_for,
    dump,
    enrol,
    first_step,
    last_mail,
    reset,
    reset_token,
    second_step,
)

DEAD_LINK = (400, "link_invalid")
# Whoever adds a table has to say here whether it holds anything pending, and if so give that a column in the table.
PENDING_IN = {
    "one_time_tokens": tuple(Purpose),
    "second_factors": ("set_up",),
    "known_devices": ("known_browsers",),
    "invitations": ("invitations_sent", "invitation_received"),
    "sessions": ("sessions",),
}
NOTHING_PENDING_IN = {
    *("users", "usernames", "unproven_emails", "passkeys", "provider_links", "recovery_codes"),
    *("events", "outbox", "attempts", "revocations", "spent_challenges", "spent_states"),
}


def test_every_event_and_every_kind_of_pending_thing_has_its_place():
    assert list(RULES) == list(Cause)
    about_users = {
        name
        for name, table in metadata.tables.items()
        if {"user_id", "email", "expires_at"} & set(table.c.keys())
    }
    assert about_users - NOTHING_PENDING_IN - {"actors", "leases"} == set(PENDING_IN)
    assert [column for columns in PENDING_IN.values() for column in columns] == list(Ends._fields)


def test_the_docs_have_the_same_table():
    section = (
        (ROOT / "docs/security.md").read_text().partition("## What each event ends")[2].partition("\n## ")[0]
    )
    rows = [
        [cell.strip() for cell in line.split("|")[2:-1]]
        for line in re.findall(r"^\|.*", section, re.MULTILINE)[2:]
    ]
    assert [[bool(cell) for cell in row] for row in rows] == [
        list(map(bool, ends)) for ends in RULES.values()
    ]


def accept(site, token):
    return outcome(
        site.device().call("POST", "/auth/invitations/accept", {"token": token, "password": PASSWORD})
    )


def invited_by_an_administrator(site):
    administer.create_user(site.services, OPERATOR, "root@example.com", None, roles=["admin"])
    admin = administer.create_user(site.services, OPERATOR, "bo@example.com", PASSWORD, roles=["admin"])
    invitations.invite(site.services, Operator(admin.id, auth_time=clock.now()), EMAIL, roles=["admin"])
    return admin, token_in(last_mail(site))


@pytest.mark.parametrize(
    ("lost", "regained"), [({"is_active": False}, {"is_active": True}), ({"roles": []}, {"roles": ["admin"]})]
)
def test_an_invitation_ends_with_its_senders_power(site, lost, regained):
    admin, token = invited_by_an_administrator(site)
    administer.update_user(site.services, OPERATOR, admin.id, lost)
    assert ("invitation_withdrawn", EMAIL) in site.events()
    administer.update_user(site.services, OPERATOR, admin.id, regained)
    assert accept(site, token) == DEAD_LINK and invitations.waiting(site.services, limit=9, offset=0) == []


def test_an_invitation_that_the_last_release_only_hid_stays_dead(site):
    admin, token = invited_by_an_administrator(site)
    site.sql("UPDATE users SET is_active = false WHERE id = :id", id=admin.id)
    administer.enable_user(site.services, OPERATOR, admin.id)
    assert accept(site, token) == DEAD_LINK


def test_a_reset_ends_what_an_intruder_began(site):
    _, invitation = invited_by_an_administrator(site)
    secret = site.signed_in("bo@example.com").call("POST", "/auth/totp").json["secret"]
    assert outcome(reset(site.device(), reset_token(site, "bo@example.com"))) == 204
    owner = site.signed_in("bo@example.com", password=NEW_PASSWORD)
    assert outcome(owner.call("POST", "/auth/totp/confirm", {"code": code_for(secret)})) == (
        409,
        "mfa_not_set_up",
    )
    assert accept(site, invitation) == DEAD_LINK


def test_an_invitation_that_an_account_stood_in_the_way_of_stays_refused(site):
    _, token = invited_by_an_administrator(site)
    user_id = site.registered().user["id"]
    assert accept(site, token) == (409, "email_taken")
    administer.update_user(site.services, OPERATOR, user_id, {"email": NEW_EMAIL})
    assert accept(site, token) == DEAD_LINK
    administer.delete_user(site.services, OPERATOR, user_id)
    assert EMAIL not in dump(site)


def test_deleting_an_account_takes_its_invitation_out_of_the_log_and_the_outbox(site):
    invitations.invite(site.services, OPERATOR, EMAIL)
    invitations.invite(site.services, OPERATOR, NEW_EMAIL)
    assert outcome(site.registered().call("DELETE", "/auth/profile")) == 204
    assert [message["To"] for message in site.take_mail()] == [NEW_EMAIL]
    assert EMAIL not in dump(site) and ("user_invited", NEW_EMAIL) in site.events()


def test_a_look_alike_account_cannot_cancel_an_invitation(site):
    invitations.invite(site.services, OPERATOR, "bo@mail.example")
    token = token_in(last_mail(site))
    assert outcome(site.registered("bo@maıl.example").call("DELETE", "/auth/profile")) == 204
    assert accept(site, token) == 201


SIGN_OUTS = {
    "everywhere": lambda site, owner: owner.call("POST", "/auth/logout-all"),
    "the others": lambda site, owner: owner.call("POST", "/auth/logout-all", {"keep_current": True}),
    "by an operator": lambda site, owner: administer.sign_out_user(site.services, OPERATOR, owner.user["id"]),
    "everyone": lambda site, owner: list(administer.sign_out_everyone(site.services, OPERATOR)),
    "a stolen token": lambda site, owner: replay(owner),
}


def replay(device):
    spent = device.refresh_token
    device.refresh()
    device.refresh_token = spent
    assert outcome(device.refresh()) == (401, "refresh_token_reused")


@pytest.mark.parametrize("how", SIGN_OUTS)
def test_signing_out_ends_a_waiting_sign_in_and_a_set_up_but_no_reset_link(make_site, how):
    site = make_site(REUSE_REVOKES="user", REFRESH_GRACE=0)
    secret, _ = enrol(owner := site.registered())
    owner.call("POST", "/auth/totp")
    waiting, link = first_step(intruder := site.device()), reset_token(site)

    SIGN_OUTS[how](site, owner)

    assert outcome(second_step(intruder, waiting, code_for(secret))) == (401, "mfa_token_invalid")
    assert site.sql("SELECT sealed_secret IS NOT NULL, sealed_pending_secret FROM second_factors") == [
        (True, None)
    ]
    assert outcome(reset(site.device(), link)) == 204


def test_a_new_password_ends_the_verification_link(site):
    owner, token = site.registered(), token_in(last_mail(site))
    owner.call("POST", "/auth/password", {"current_password": PASSWORD, "new_password": NEW_PASSWORD})
    assert outcome(owner.call("POST", "/auth/email/verify", {"token": token})) == DEAD_LINK


def test_a_change_to_a_taken_email_address_stays_refused_once_that_is_free(site):
    other, owner = site.registered(NEW_EMAIL), site.registered()
    owner.call("POST", "/auth/email", {"email": NEW_EMAIL})
    link = {"token": token_in(last_mail(site))}
    assert outcome(owner.call("POST", "/auth/email/confirm", link)) == (409, "email_taken")
    other.call("DELETE", "/auth/profile")
    assert outcome(owner.call("POST", "/auth/email/confirm", link)) == DEAD_LINK


def test_a_squatters_refused_passkey_answer_stays_refused(site):
    key, squatter = with_passkey(site.registered()), site.device()
    reset(site.device(), reset_token(site))
    answer = key.answer(squatter)
    assert outcome(squatter.call("POST", "/auth/login/passkey", answer)) == (401, "passkey_invalid")
    device = site.device()
    assert outcome(key.sign_in(device, first_step(device, password=NEW_PASSWORD))) == 200
    assert outcome(squatter.call("POST", "/auth/login/passkey", answer)) == (400, "challenge_invalid")


def test_an_administrators_own_new_password_ends_their_invitations(site):
    _, token = invited_by_an_administrator(site)
    admin = site.signed_in("bo@example.com")
    admin.call("POST", "/auth/password", {"current_password": PASSWORD, "new_password": NEW_PASSWORD})
    assert accept(site, token) == DEAD_LINK


def test_an_administrators_request_that_is_under_way_does_not_outrun_a_sign_out(site):
    admin, _ = invited_by_an_administrator(site)
    under_way = Operator(admin.id, auth_time=clock.now(), session_id=site.signed_in(admin.email).session_id)
    administer.sign_out_user(site.services, OPERATOR, admin.id)
    with pytest.raises(Refusal) as refused:
        administer.create_user(site.services, under_way, "eve@example.com", PASSWORD, roles=["admin"])
    assert refused.value.code == "session_revoked" and "eve@" not in dump(site)


def test_no_invitation_slips_past_a_reset(site):
    admin, _ = invited_by_an_administrator(site)
    intruders, link = [site.signed_in(admin.email) for _ in range(4)], reset_token(site, admin.email)

    def keep_inviting(number):
        for each in range(5):
            form = {"email": f"eve{number}{each}@example.com", "roles": "admin"}
            intruders[number].http.post("/account/admin/invitations/new", data=form)

    at_once([*(partial(keep_inviting, number) for number in range(4)), lambda: reset(site.device(), link)])
    assert ("password_reset", None) in site.events() and invitations.waiting(
        site.services, limit=9, offset=0
    ) == []


def test_a_set_up_is_only_for_the_session_that_began_it(site):
    owner, intruder = site.registered(), site.signed_in()
    secret = owner.call("POST", "/auth/totp").json["secret"]
    assert secret not in intruder.page("/account/security/totp/confirm").text
    assert outcome(intruder.call("POST", "/auth/totp/confirm", {"code": code_for(secret)})) == (
        409,
        "mfa_not_set_up",
    )
    assert outcome(owner.call("POST", "/auth/totp/confirm", {"code": code_for(secret)})) == 200


@pytest.mark.parametrize("invited", ["ali7@example.com", "ali٧@example.com"])
def test_whoever_registers_an_invited_email_address_cannot_wipe_the_log(site, invited):
    invitations.invite(site.services, OPERATOR, invited)
    site.registered("ali7@example.com").call("DELETE", "/auth/profile")
    left = site.sql("SELECT kind, actor, detail, ip FROM events WHERE kind LIKE '%invit%' ORDER BY number")
    assert left == [("user_invited", "command line", None, None), ("invitation_withdrawn", None, None, None)]
