"""`authapp check` fails on whatever `authapp serve` refuses, and blames the right part."""

import errno
import os
import socket

import pytest
import sqlalchemy as sa

from tests.databases.test_setups import database_in
from tests.support.backends import postgres_only, sqlite_only
from tests.support.servers import free_port


@pytest.fixture(autouse=True)
def gunicorn_is_not_started(monkeypatch):
    monkeypatch.setattr(os, "execv", lambda *_: None)
    # `serve` sets it for gunicorn.
    monkeypatch.setenv("WEB_CONCURRENCY", "1")


def refused_by_both(authapp, part, **more):
    """The messages of `check` and of `serve`."""
    findings = [each for each in authapp.json("check", exits=1, **more) if each["part"] == part]
    assert [each["status"] for each in findings if each["status"] != "warning"] == ["failed"]
    return findings[-1]["message"], authapp("serve", exits=(1, 4), **more).stderr


def run(settings, statement):
    engine = sa.create_engine(settings["DATABASE_URL"].replace("postgresql:", "postgresql+psycopg:"))
    with engine.begin() as connection:
        connection.exec_driver_sql(statement)
    engine.dispose()


def test_both_accept_a_new_an_older_and_a_current_database(authapp):
    authapp("check")
    authapp("db", "upgrade", "0002")
    for command in ("check", "serve", "check", "serve"):
        authapp(command)


@postgres_only
def test_new_database_in_a_narrow_encoding(authapp, postgres):
    checked, served = refused_by_both(authapp, "database", DATABASE_URL=database_in(postgres, "LATIN1"))
    assert "encoding is LATIN1" in checked and checked in served


@sqlite_only
@pytest.mark.parametrize(
    "bad",
    [
        {"LOG_LEVEL": "loud"},
        {"WEB_CONCURRENCY": 0},
        {"GEOIP_DATABASE": __file__},
        {"JWT_PRIVATE_KEY_FILE": __file__},
        {"WEBHOOK_URL": "http://127.0.0.1/hook"},
        {"REDIS_URL": "rediss://127.0.0.1?ssl_keyfile=key.pem"},
    ],
    ids=lambda bad: next(iter(bad)),
)
def test_bad_setting(authapp, bad):
    checked, served = refused_by_both(authapp, "settings", **bad)
    assert checked in served


@pytest.mark.parametrize(
    ("damage", "part"),
    [
        ("DROP TABLE authapp_version", "database"),
        ("DELETE FROM authapp_version", "migrations"),
        ("DROP TABLE attempts", "migrations"),
        ("ALTER TABLE sessions DROP COLUMN ip", "migrations"),
    ],
)
def test_damaged_tables(authapp, settings, damage, part):
    authapp("db", "upgrade")
    run(settings, damage)
    checked, served = refused_by_both(authapp, part)
    assert "Restore a backup" in checked and checked in served


def test_tables_that_are_gone(authapp, settings):
    authapp("db", "upgrade")
    authapp("db", "downgrade", "base")
    run(settings, "DROP TABLE authapp_version")
    checked, served = refused_by_both(authapp, "database")
    assert "are gone" in checked and checked in served


def test_migrations_that_are_left_to_the_operator(authapp):
    assert all(
        "authapp db upgrade" in each for each in refused_by_both(authapp, "migrations", AUTO_MIGRATE="off")
    )


def test_another_apps_table_in_the_way_of_a_migration(authapp, settings):
    authapp("db", "upgrade", "0003")
    run(settings, "CREATE TABLE invitations (party integer)")
    assert all("invitations" in each for each in refused_by_both(authapp, "migrations"))

    run(settings, "ALTER TABLE invitations RENAME TO party_invitations")
    for command in ("check", "serve", "db move"):
        authapp(*command.split())
    run(settings, "ALTER TABLE party_invitations RENAME TO invitations")
    authapp("check")


@sqlite_only
def test_host_that_is_not_this_machines_is_a_warning_and_a_port_in_use_is_not(authapp, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EADDRNOTAVAIL, os.strerror(errno.EADDRNOTAVAIL))

    port = free_port()
    with socket.create_server(("127.0.0.1", port)):
        assert "cannot listen" not in authapp("check", PORT=port).stdout
    monkeypatch.setattr(socket.socket, "bind", refuse)
    assert f"cannot listen on 127.0.0.1, port {port}" in authapp("check", PORT=port).stdout
