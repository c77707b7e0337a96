"""Whatever has other secrets than the database's is refused, and there is always a way on."""

import shutil

import pyotp
import pytest
from flask import Flask

import authapp as package
from authapp.errors import DatabaseUnusable
from authapp.flows.operator import secret_keys
from authapp.settings.model import SECRET_NAMES
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, Device, outcome
from tests.support.site import at_once
from tests.support.steps import code_for, enrol, login_with_code
from tests.support.terminal import Terminal

NEW, APPS_OWN = "n" * 32, "the-app's-own-" + "k" * 32
GENERATED = dict.fromkeys(SECRET_NAMES, "")
INVITE = ("users", "invite", "bob@example.com")


@pytest.fixture
def authapp(settings, clock):
    return Terminal(settings)


@pytest.fixture
def mounted(settings, clock):
    apps = []

    def mount(testing=False, **more):
        apps.append(app := Flask("host"))
        package.mount(app, {**settings, "BACKGROUND_JOBS": "off", **more})
        app.testing = testing
        return app

    yield mount
    for app in apps:
        app.extensions["authapp"].services.database.engine.dispose()


def as_an_earlier_release_left_it(site):
    site.sql("DELETE FROM known_secrets")


def keys_finding(authapp, **options):
    (finding,) = [each for each in authapp.json("check", **options) if each["part"] == "keys"]
    return finding


def count(site, table):
    return site.sql(f"SELECT count(*) FROM {table}")[0][0]


@sqlite_only
@pytest.mark.parametrize("has_record", [True, False])
def test_a_command_with_the_apps_own_key_writes_nothing(make_site, authapp, has_record):
    site, wrong = make_site(**GENERATED), {**GENERATED, "SECRET_KEY": APPS_OWN}
    site.registered()
    site.take_mail()
    if not has_record:
        as_an_earlier_release_left_it(site)
    secret = pyotp.random_base32()
    users = f"email,password,totp_secret\nbo@example.com,,{secret}\n"

    for refused in (authapp(*INVITE, exits=1, **wrong), authapp.imports(users, exits=1, **wrong)):
        assert "secrets.env" in refused.stderr and APPS_OWN not in refused.stderr
    assert keys_finding(authapp, exits=1, **wrong)["status"] == "failed"
    assert (count(site, "users"), count(site, "outbox")) == (1, 0)

    authapp(*INVITE, **GENERATED)
    assert [message["To"] for message in site.take_mail()] == ["bob@example.com"]
    assert keys_finding(authapp, **GENERATED)["status"] == "ok"


@pytest.mark.parametrize("name", SECRET_NAMES)
def test_every_kind_of_process_is_refused_until_the_secret_is_accepted(
    site, make_site, mounted, authapp, caplog, name
):
    other, advice = {name: NEW}, f"authapp keys accept {name}`"
    app = mounted(**other)
    assert outcome(Device(app).register()) == (503, "unavailable")
    assert app.test_client().get("/readyz").status_code == 503
    assert advice in caplog.text and NEW not in caplog.text
    with app.app_context(), pytest.raises(package.Refusal, match=advice):
        package.create_user(EMAIL)
    with pytest.raises(DatabaseUnusable, match=advice):
        make_site(**other)
    assert advice in authapp(*INVITE, exits=1, **other).stderr
    assert advice in keys_finding(authapp, exits=1, **other)["message"]
    assert (count(site, "users"), count(site, "outbox")) == (0, 0)

    unrelated = next(each for each in SECRET_NAMES[1:] if each != name)
    assert advice in authapp("keys", "accept", unrelated, exits=1, **other).stderr
    authapp("keys", "accept", name, **other)
    assert outcome(Device(app).register()) == 201
    with pytest.raises(DatabaseUnusable, match=advice):
        make_site()


@sqlite_only
def test_signing_everyone_out_frees_the_token_secrets_but_not_secret_key(site, make_site, authapp):
    device, revoke = site.registered(), ("sessions", "revoke", "--everyone", "--yes")
    authapp(*revoke, SECRET_KEY=NEW, exits=1)
    assert outcome(device.verify()) == 200
    authapp(*revoke, JWT_REFRESH_SECRET=NEW)
    with pytest.raises(DatabaseUnusable, match="another JWT_ACCESS_SECRET"):
        make_site(JWT_ACCESS_SECRET=NEW)
    make_site(JWT_REFRESH_SECRET=NEW).signed_in()


@sqlite_only
def test_key_files_have_to_match_too(site, make_site, authapp):
    for file in ("a.pem", "b.pem"):
        authapp("keys", "generate", file)
    make_site(JWT_PRIVATE_KEY_FILE="a.pem")
    make_site(JWT_PRIVATE_KEY_FILE=shutil.copy("a.pem", "moved.pem"), JWT_ACCESS_SECRET=NEW)
    for other, cause in (("b.pem", "another JWT_PRIVATE_KEY_FILE"), (None, "none is set")):
        with pytest.raises(DatabaseUnusable, match=cause):
            make_site(JWT_PRIVATE_KEY_FILE=other)
    # It signs nothing, so it needs no key file.
    authapp(*INVITE)
    authapp("keys", "accept", "JWT_PRIVATE_KEY_FILE")
    assert outcome(make_site().registered().verify()) == 200


@pytest.mark.parametrize("name", SECRET_NAMES)
def test_nodes_a_step_apart_can_restart_throughout_a_rotation(site, make_site, settings, authapp, name):
    secret, _ = enrol(site.registered())
    old = settings[name]
    steps = [{name: listed} for listed in (old, f"{old},{NEW}", f"{NEW},{old}", NEW)]
    for step in (1, 0, 1, 2, 1, 2):
        authapp("check", **steps[step])
        make_site(**steps[step]).close()
    authapp("keys", "reseal", **steps[2])
    for step in (2, 3, 2, 3):
        authapp("check", **steps[step])
        make_site(**steps[step]).close()

    assert outcome(login_with_code(make_site(**steps[3]).device(), code_for(secret))) == 200
    with pytest.raises(DatabaseUnusable, match=f"another {name}"):
        make_site()


@sqlite_only
def test_the_old_key_cannot_go_before_a_reseal(site, make_site, settings, authapp):
    enrol(site.registered())
    both = f"{NEW},{settings['SECRET_KEY']}"
    make_site(SECRET_KEY=both)
    with pytest.raises(DatabaseUnusable, match="authapp keys reseal"):
        make_site(SECRET_KEY=NEW)
    authapp("keys", "reseal", SECRET_KEY=both)
    make_site(SECRET_KEY=NEW)
    with pytest.raises(DatabaseUnusable, match="another JWT_REFRESH_SECRET"):
        make_site(SECRET_KEY=NEW, JWT_REFRESH_SECRET="r" * 32)


@sqlite_only
def test_a_lost_key_costs_only_what_it_sealed_and_may_turn_up(site, make_site, settings, authapp):
    secret, codes = enrol(site.registered())
    assert "reset-mfa" in authapp("keys", "accept", "SECRET_KEY", SECRET_KEY=NEW).stderr
    assert outcome(login_with_code(make_site(SECRET_KEY=NEW).device(), codes[0])) == 200
    authapp("keys", "reseal", SECRET_KEY=f"{NEW},{settings['SECRET_KEY']}")
    assert outcome(login_with_code(make_site(SECRET_KEY=NEW).device(), code_for(secret))) == 200


def test_with_no_record_what_is_sealed_decides(site, make_site, authapp):
    enrol(site.registered())
    as_an_earlier_release_left_it(site)
    with pytest.raises(DatabaseUnusable, match="sealed under another SECRET_KEY"):
        make_site(SECRET_KEY=NEW)
    authapp(*INVITE, SECRET_KEY=NEW, exits=1)
    # A command leaves no record, so its other secrets cannot shut the server out.
    authapp("stats", JWT_ACCESS_SECRET=NEW)
    make_site()
    authapp("stats", JWT_ACCESS_SECRET=NEW, exits=1)


@sqlite_only
def test_with_no_record_a_server_may_have_its_own_key_beside_generated_secrets(make_site, authapp):
    own = {**GENERATED, "SECRET_KEY": APPS_OWN}
    site = make_site(**own)
    site.registered()
    as_an_earlier_release_left_it(site)
    # The queued message confirms the key.
    authapp("stats", **own)
    site.take_mail()
    authapp("stats", exits=1, **own)
    make_site(**own)
    authapp("stats", **own)


@sqlite_only
def test_what_a_command_once_sealed_under_another_key_can_be_saved(site, make_site, settings, authapp):
    as_an_earlier_release_left_it(site)
    authapp(*INVITE, SECRET_KEY=APPS_OWN)
    site.registered()
    as_an_earlier_release_left_it(site)

    upgraded = make_site()
    assert keys_finding(authapp, exits=1)["status"] == "failed"
    authapp("keys", "reseal", SECRET_KEY=f"{settings['SECRET_KEY']},{APPS_OWN}")
    assert {message["To"] for message in upgraded.take_mail()} == {EMAIL, "bob@example.com"}


@sqlite_only
def test_what_a_stray_command_sealed_does_not_stop_a_server_on_generated_secrets(make_site, authapp):
    site = make_site(**GENERATED)
    as_an_earlier_release_left_it(site)
    authapp(*INVITE, **{**GENERATED, "SECRET_KEY": APPS_OWN})
    as_an_earlier_release_left_it(site)

    assert outcome(make_site(**GENERATED).device().register()) == 201
    authapp(*INVITE, exits=1, **{**GENERATED, "SECRET_KEY": APPS_OWN})


def test_of_processes_that_start_at_once_only_those_with_one_key_get_in(site, mounted):
    as_an_earlier_release_left_it(site)
    keys = [letter * 32 for letter in "aabbcc"]
    clients = [mounted(SECRET_KEY=key).test_client() for key in keys]
    answers = at_once([lambda client=client: client.get("/readyz").status_code for client in clients])
    admitted = [key for key, status in zip(keys, answers, strict=True) if status == 200]
    assert len(admitted) == 2 and len(set(admitted)) == 1


@sqlite_only
def test_a_testing_app_leaves_no_record_but_heeds_one(mounted, make_site):
    for letter in "ab":
        app = mounted(testing=True, SECRET_KEY=letter * 32)
        assert outcome(Device(app).register(f"{letter}@example.com")) == 201
    make_site(SECRET_KEY="b" * 32)
    assert outcome(Device(mounted(testing=True, SECRET_KEY=NEW)).register()) == (503, "unavailable")


@sqlite_only
def test_a_dump_gives_no_way_to_test_a_guess_at_a_token_secret(site, settings):
    stored = dict(site.sql("SELECT setting, checks FROM known_secrets"))
    opened = [name for name in stored if secret_keys.checks_of([settings[name]], stored[name].split())]
    assert (sorted(stored), opened) == (sorted(SECRET_NAMES), ["SECRET_KEY"])


def as_script(app):
    with app.app_context():
        return package.list_users()


@sqlite_only
def test_a_script_with_other_secrets_neither_runs_nor_shuts_the_server_out(make_site, mounted):
    own = {**GENERATED, "SECRET_KEY": APPS_OWN}
    site = make_site(**own)
    enrol(site.registered())
    as_an_earlier_release_left_it(site)
    with pytest.raises(package.AuthappError):
        as_script(mounted(**GENERATED))
    assert len(as_script(mounted(**own))) == 1 and count(site, "known_secrets") == 0
    make_site(**own)


@sqlite_only
def test_a_stale_script_does_not_undo_a_rotation(site, make_site, mounted, settings):
    make_site(JWT_ACCESS_SECRET=f"{NEW},{settings['JWT_ACCESS_SECRET']}")
    as_script(mounted())
    assert outcome(make_site(JWT_ACCESS_SECRET=NEW).device().register()) == 201


@sqlite_only
def test_a_node_that_missed_a_new_secret_key_cannot_replace_the_record(site, make_site, settings):
    both = f"{NEW},{settings['SECRET_KEY']}"
    make_site(SECRET_KEY=both)
    with pytest.raises(DatabaseUnusable, match="another SECRET_KEY"):
        make_site(JWT_REFRESH_SECRET="r" * 32)
    make_site(SECRET_KEY=both)


@sqlite_only
def test_a_first_command_binds_the_server_only_once_it_has_sealed_something(make_site, authapp):
    authapp("users", "list", SECRET_KEY=APPS_OWN)
    as_an_earlier_release_left_it(make_site())
    authapp(*INVITE, SECRET_KEY=APPS_OWN)
    with pytest.raises(DatabaseUnusable, match="another SECRET_KEY"):
        make_site()
