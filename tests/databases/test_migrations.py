import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg
import pytest
import sqlalchemy as sa
from alembic.script import ScriptDirectory

from authapp import create_app
from authapp.infra.database import schema
from authapp.infra.database.connections import metadata
from tests.support.backends import postgres_only, sqlite_only
from tests.support.devices import outcome
from tests.support.postgres_cluster import query
from tests.support.servers import ROOT
from tests.support.terminal import Terminal

FIRST_RELEASE = json.loads((Path(__file__).parent / "written_by_0001.json").read_text())


@pytest.fixture
def unmigrated(settings):
    app = create_app({**settings, "AUTO_MIGRATE": "off", "BACKGROUND_JOBS": "off"})
    yield app
    engine_of(app).dispose()


def engine_of(app):
    return app.extensions["authapp"].services.database.engine


def db(app, *arguments):
    with app.app_context():
        result = app.test_cli_runner().invoke(args=["db", *arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output


def tables(app):
    return set(sa.inspect(engine_of(app)).get_table_names()) - {schema.VERSION_TABLE}


def test_migrations_go_up_and_down_and_match_the_models(unmigrated):
    for _ in range(2):
        db(unmigrated, "upgrade")
        db(unmigrated, "check")
        assert tables(unmigrated) == set(metadata.tables)
        db(unmigrated, "downgrade", "base")
        assert tables(unmigrated) == set()


@postgres_only
def test_an_index_that_was_built_beforehand_is_kept(unmigrated):
    db(unmigrated, "upgrade", "0009")
    name = "ix_sessions_user_id_ended_at"
    with engine_of(unmigrated).connect() as connection:
        connection.exec_driver_sql(
            f'CREATE INDEX CONCURRENTLY {name} ON sessions (user_id COLLATE "C", ended_at)'
        )
    db(unmigrated, "upgrade")
    db(unmigrated, "check")


@pytest.mark.long
@postgres_only
def test_a_request_that_holds_a_user_and_waits_for_sessions_does_not_fail_the_migration(unmigrated, settings):
    db(unmigrated, "upgrade", "0009")
    with ThreadPoolExecutor(1) as pool, psycopg.connect(settings["DATABASE_URL"]) as request:
        # As one that has waited for long, and is past its only check for a deadlock.
        request.execute("SET deadlock_timeout = '1h'; SELECT FROM users FOR UPDATE")
        migrating = pool.submit(db, unmigrated, "upgrade")
        waiting = "SELECT FROM pg_locks WHERE relation = 'users'::regclass AND NOT granted"
        while not (request.execute(waiting).rowcount or migrating.done()):
            time.sleep(0.01)
        with pytest.raises(psycopg.errors.LockNotAvailable):
            request.execute("SET lock_timeout = '1500ms'; DELETE FROM sessions")
        request.rollback()
        migrating.result()
    db(unmigrated, "check")


def test_without_auto_migrate_the_answer_says_what_to_run(unmigrated):
    response = unmigrated.test_client().get("/readyz")
    assert (outcome(response), tables(unmigrated)) == ((503, "unavailable"), set())
    assert "authapp db upgrade" in response.json["message"]
    db(unmigrated, "upgrade")
    assert outcome(unmigrated.test_client().get("/readyz")) == 200


def test_older_code_keeps_serving_a_database_that_newer_code_migrated(site, make_site):
    site.sql(f"UPDATE {schema.VERSION_TABLE} SET version_num = '9999'")
    assert outcome(make_site().registered().call("GET", "/readyz")) == 200


def test_database_written_by_the_first_migration_opens_whole(unmigrated, make_site, clock):
    """The rows and tokens are frozen: they are what users have. Never regenerate them."""
    db(unmigrated, "upgrade", "0001")
    with engine_of(unmigrated).connect() as connection:
        for name, rows in FIRST_RELEASE["rows"].items():
            connection.execute(sa.Table(name, sa.MetaData(), autoload_with=connection).insert(), rows)
    clock.now, tokens = FIRST_RELEASE["now"] + 60, FIRST_RELEASE["tokens"]

    site = make_site(**FIRST_RELEASE["settings"])

    browser, native, signed_out, thief = (site.device() for _ in range(4))
    browser.access_token, browser.refresh_token = tokens["access"], tokens["cookie"]
    native.body_token, signed_out.access_token = tokens["body_parent"], tokens["revoked_access"]
    assert [outcome(browser.verify()), outcome(browser.refresh())] == [200, 200]
    assert outcome(signed_out.verify()) == (401, "session_revoked")
    assert outcome(native.refresh(tokens["idempotency_key"])) == 200
    assert native.refresh_token == tokens["body"]
    assert "You created your account." in browser.page("/account/activity").text
    thief.refresh_token = tokens["cookie_oldest"]
    assert outcome(thief.refresh()) == (401, "refresh_token_reused")
    assert outcome(site.device().login(password=tokens["password"])) == 200


@pytest.mark.long
@sqlite_only
@pytest.mark.parametrize("command", ["migrate", "revision"])
def test_a_drafted_migration_is_applied_at_the_next_start(settings, tmp_path, command):
    for part in ("authapp", "migrations"):
        shutil.copytree(ROOT / part, tmp_path / part, ignore=shutil.ignore_patterns("__pycache__"))
    authapp = Terminal({**settings, "PYTHONPATH": tmp_path})
    authapp("db", "upgrade")
    with (tmp_path / "authapp/domain/users.py").open("a") as model:
        model.write('sa.Table("notes", metadata, sa.Column("text", sa.Text))\n' * (command == "migrate"))

    ran = authapp.in_shell(f"authapp db {command} -m notes && authapp users list && authapp db current")

    (draft,) = tmp_path.glob("migrations/versions/*_notes.py")
    assert f"{draft.name.partition('_')[0]} (head)" in ran.stdout, ran.stderr
    if command == "migrate":
        assert draft.name == f"{len(schema.known_revisions()) + 1:04}_notes.py"


@postgres_only
def test_a_script_of_the_migrations_keeps_to_the_schema(settings):
    authapp = Terminal({**settings, "DATABASE_SCHEMA": "accounts"})
    query(settings["DATABASE_URL"], authapp.in_shell("authapp db upgrade --sql").stdout)
    assert "Up to date" in authapp("check").stdout


def test_a_starting_server_knows_of_every_migration_that_alembic_does():
    scripts = ScriptDirectory(str(ROOT / "migrations")).walk_revisions()
    assert schema.known_revisions() == [script.revision for script in scripts][::-1]
