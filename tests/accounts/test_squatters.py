"""Someone registers another person's email address; and accounts that only look as if someone had."""

import pytest

from authapp.flows.operator import administer
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.site import OPERATOR, token_in
from tests.support.steps import (
    NEW_PASSWORD,
    REVOKED,
    WRONG,
    confirm_address,
    enrol,
    first_step,
    last_mail,
    reset,
    reset_token,
    second_step,
)
from tests.support.terminal import Terminal

CODE_NEEDED = (403, "mfa_required")


@pytest.fixture
def strict(make_site):
    return make_site(REQUIRE_EMAIL_VERIFICATION=True)


def verify(site, token):
    return site.device().call("POST", "/auth/email/verify", {"token": token})


def test_reset_removes_every_way_in_that_a_squatter_had(site, strict):
    squatter = site.registered()
    _, codes = enrol(squatter)
    waiting, owner = first_step(site.device()), strict.device()

    assert outcome(reset(owner, reset_token(strict))) == 204

    assert outcome(owner.login(password=NEW_PASSWORD)) == 200
    assert [outcome(squatter.verify()), outcome(squatter.login())] == [REVOKED, WRONG]
    assert outcome(second_step(site.device(), waiting, codes[0])) == (401, "mfa_token_invalid")
    assert site.sql("SELECT * FROM recovery_codes") == []
    assert ("mfa_disabled", None) in site.events()


@sqlite_only
@pytest.mark.parametrize(
    "why", ["optional", "verified", "imported", "created", "has a role", "old", "known browser"]
)
def test_account_that_may_be_established_keeps_its_second_factor(site, strict, settings, clock, why):
    if why == "imported":
        Terminal(settings).imports(f"email,password_hash\n{EMAIL},{site.services.passwords.hash(PASSWORD)}\n")
    elif why == "created":
        administer.create_user(site.services, OPERATOR, EMAIL, PASSWORD, email_verified=False)
    else:
        site.registered()
    if why == "verified":
        confirm_address(site)
    owner = site.signed_in()
    enrol(owner)
    if why == "has a role":
        administer.set_roles(site.services, OPERATOR, owner.user["id"], ["editor"])
    if why == "old":
        clock.advance(site.services.settings.retention + 1)
        Terminal(settings)("cleanup")

    node = site if why == "optional" else strict
    browser = node.device()
    if why == "known browser":
        browser.http.set_cookie("device_id", owner.http.get_cookie("device_id").value)
    assert outcome(reset(browser, reset_token(node))) == 204
    assert outcome(browser.login(password=NEW_PASSWORD)) == CODE_NEEDED


@sqlite_only
def test_verification_link_signs_nobody_out_and_keeps_the_second_factor(site, strict):
    owner = site.registered()
    token = token_in(last_mail(site))
    enrol(owner)
    assert outcome(verify(strict, token)) == 204
    assert [outcome(owner.verify()), outcome(strict.device().login())] == [200, CODE_NEEDED]


def test_owner_who_registers_second_cannot_confirm_the_squatters_password(strict):
    squatter, owner = strict.device(ip="203.0.113.9"), strict.device()
    squatter.register()
    owner.register(password=NEW_PASSWORD)
    squatter.login()
    earlier, way_in, later = map(token_in, strict.take_mail())

    for token in (earlier, later):
        refused = verify(strict, token)
        assert outcome(refused) == (400, "link_invalid") and "more than once" in refused.json["message"]
    assert outcome(squatter.login()) == WRONG

    assert outcome(reset(owner, way_in)) == 204
    assert [outcome(owner.login(password=NEW_PASSWORD)), outcome(squatter.login())] == [200, WRONG]


@sqlite_only
def test_registering_twice_by_accident_spoils_nothing(strict):
    owner = strict.device()
    owner.register()
    token = token_in(last_mail(strict))
    owner.register()
    assert [outcome(verify(strict, token)), outcome(owner.login())] == [204, 200]
