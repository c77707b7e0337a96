"""A new method is a folder, a migration, its templates and one line to register it. Nothing else knows of it."""

import re
from pathlib import Path

import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations

import authapp.app
from authapp.flows.operator import administer
from tests.admin.scene import new_admin, words
from tests.new_method.door_key import DoorKey, migration
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD
from tests.support.site import HOUR, OPERATOR

DEVICES, LOGIN, SECOND_STEP = "/account/sessions", "/account/login", "/account/login/code"

pytestmark = sqlite_only


@pytest.fixture
def with_door_keys(make_site, monkeypatch):
    def install(is_two_factors=True, **settings):
        monkeypatch.setattr(authapp.app, "METHODS", [*authapp.app.METHODS, DoorKey(is_two_factors)])
        site = make_site(THEME_DIR=Path(migration.__file__).parent, **settings)
        with (
            site.services.database.migration() as connection,
            Operations.context(MigrationContext.configure(connection)),
        ):
            migration.upgrade()
        return site

    return install


def owner_and_key(site, email=EMAIL):
    owner = site.registered(email)
    return owner, owner.submit("/account/door-key").text


def mfa_token(page):
    return re.search(r'name="mfa_token" value="(.*?)"', page.text)[1]


def test_it_has_its_place_on_the_pages_and_signs_in(with_door_keys):
    site = with_door_keys()
    assert "Cut a door key" in site.registered("bob@example.com").page("/account/security").text
    (owner, key), visitor = owner_and_key(site), site.device()
    assert "You have a door key" in owner.page("/account/security").text
    assert "Sign in with a door key" in visitor.page(LOGIN).text

    assert "That key fits no door." in visitor.submit(LOGIN, door_key="wrong").text
    assert visitor.submit(LOGIN, door_key=key).request.path == DEVICES

    assert "with a door key." in visitor.page("/account/activity").text
    visitor.refresh()
    assert visitor.verify().json["amr"] == ["key"]


def test_it_is_a_second_step_with_recovery_codes_and_an_operator_can_reset_it(with_door_keys):
    site = with_door_keys()
    (owner, key), visitor = owner_and_key(site), site.device()
    (recovery_code, *_) = owner.call("POST", "/auth/totp/recovery-codes").json["recovery_codes"]

    for second in ({"door_key": key}, {"code": recovery_code}):
        asked = visitor.submit(LOGIN, email=EMAIL, password=PASSWORD)
        assert "Use your door key" in asked.text
        assert visitor.submit(SECOND_STEP, mfa_token=mfa_token(asked), door_key="wrong").status_code == 401
        assert visitor.submit(SECOND_STEP, mfa_token=mfa_token(asked), **second).request.path == DEVICES

    assert [detail for kind, detail in site.events() if kind == "signed_in"][1:] == [
        "pwd,key",
        "pwd,recovery",
    ]
    assert administer.reset_second_factor(site.services, OPERATOR, owner.user["id"])
    assert site.sql("SELECT * FROM door_keys") == site.sql("SELECT * FROM recovery_codes") == []


def test_one_factor_does_not_count_twice(with_door_keys):
    site = with_door_keys(is_two_factors=False)
    (_, key), visitor = owner_and_key(site), site.device()
    asked = visitor.submit(LOGIN, door_key=key)
    assert visitor.submit(SECOND_STEP, mfa_token=mfa_token(asked), door_key=key).status_code == 401


def test_it_re_authenticates_its_owner_alone(with_door_keys, clock):
    site = with_door_keys()
    (owner, key), (_, anothers) = owner_and_key(site), owner_and_key(site, "bob@example.com")
    clock.advance(HOUR)
    owner.refresh()
    assert "Confirm with your door key" in owner.page("/account/security/delete").text

    assert owner.submit("/account/confirm", door_key=anothers).status_code == 403
    owner.submit("/account/confirm", door_key=key)

    assert owner.page("/account/security/delete").request.path == "/account/security/delete"


def test_the_history_names_it_and_no_other_method(with_door_keys):
    site = with_door_keys()
    owner, _ = owner_and_key(site)
    owner.submit("/account/confirm", door_key="wrong")

    history, log = (
        words(owner.page("/account/activity")),
        words(new_admin(site).page("/account/admin/events")),
    )

    assert "Two-step sign-in was set up with a door key." in history and "With a door key" in log
    assert "A door key was refused" in history and "Door key refused" in log


def test_the_pipelines_rules_hold_for_it(with_door_keys, make_site):
    site = with_door_keys()
    owner, key = owner_and_key(site)
    theme = site.settings["THEME_DIR"]

    def signing_in(**settings):
        return make_site(THEME_DIR=theme, **settings).device().submit(LOGIN, door_key=key)

    assert signing_in(REQUIRE_MFA=True).request.path == DEVICES
    assert "Confirm your email address first" in signing_in(REQUIRE_EMAIL_VERIFICATION=True).text
    administer.disable_user(site.services, OPERATOR, owner.user["id"])
    assert "This account is disabled" in signing_in().text
