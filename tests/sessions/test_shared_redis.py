"""Installations that share a Redis keep apart, and the nodes of one installation keep together."""

import shutil
import subprocess

import pytest

from authapp.domain.sessions import revocations
from tests.sessions.test_redis_failover import redis_says, sign_out
from tests.sessions.test_revocation import REVOKED, answers
from tests.support.backends import postgres_only
from tests.support.postgres_cluster import PgBouncer, Standby
from tests.support.servers import Postgres, Redis
from tests.support.terminal import Terminal

pytestmark = postgres_only


@pytest.fixture(autouse=True)
def markers_do_not_lapse(monkeypatch):
    monkeypatch.setattr("authapp.infra.redis.blacklist.MARKER_SECONDS", 3600)


@pytest.fixture
def redis_server(tmp_path):
    with Redis(tmp_path) as server:
        yield server


@pytest.fixture(scope="module")
def other_postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def namesake(settings, other_postgres):
    """An empty database of the same name, on another server."""
    name = settings["DATABASE_URL"].rpartition("/")[2]
    other_postgres.run(f"CREATE DATABASE {name}")
    return other_postgres.url(name)


def assert_neither_vouches_for_the_other(site, other, redis_server, clock):
    assert site.services.blacklist.keys().entries == other.services.blacklist.keys().entries
    devices = [site.registered(), site.signed_in()]
    sign_out(devices[0])
    redis_server.run("FLUSHALL")

    other.services.blacklist.sync_in_turn(clock.now)
    assert answers(site, devices) == [REVOKED, 200]

    site.services.blacklist.sync_in_turn(clock.now)
    assert redis_says(site, devices) == [True, False]
    assert other.services.blacklist.is_believed()


def test_databases_of_one_name(site, make_site, namesake, redis_server, clock):
    assert_neither_vouches_for_the_other(site, make_site(DATABASE_URL=namesake), redis_server, clock)


def test_two_schemas_of_one_database(site, make_site, settings, redis_server, clock, tmp_path):
    second = {"DATABASE_SCHEMA": "second", "DATA_DIR": tmp_path / "second"}
    Terminal(settings | second)("db", "start-empty", stdin="y\n")
    other = make_site(**second)
    assert_neither_vouches_for_the_other(site, other, redis_server, clock)


def test_clone_of_the_database_servers_disk(make_site, other_postgres, namesake, redis_server, clock):
    site = make_site(DATABASE_URL=namesake)
    with Standby(other_postgres) as clone:
        clone.run("SELECT pg_promote()")
        staging = make_site(DATABASE_URL=clone.url(namesake.rpartition("/")[2]))
        assert_neither_vouches_for_the_other(site, staging, redis_server, clock)


def test_nodes_that_reach_the_database_by_different_names(site, make_site, settings, postgres, redis_server):
    with PgBouncer(postgres, aliases={"alias": settings["DATABASE_URL"].rpartition("/")[2]}) as pooler:
        pooled = make_site(DATABASE_URL=pooler.url_for(postgres.url("alias")))
        devices = [site.registered(), pooled.signed_in(), site.signed_in()]
        sign_out(devices[0])
        sign_out(devices[1])
        assert redis_says(site, devices) == redis_says(pooled, devices) == [True, True, False]

        # A node of version 0.1 reads and writes only the set that is named after its URL.
        assert redis_server.run("ZSCORE", "authapp:{alias}:revoked", devices[1].session_id)
        redis_server.run("ZADD", "authapp:{alias}:revoked", 2**40, devices[2].session_id)
        assert redis_says(pooled, devices) == [True, True, None]


def test_sqlite_files_at_one_path_are_told_apart(make_site, tmp_path):
    """As in two containers."""
    path = tmp_path / "authapp.db"
    database = make_site(DATABASE_URL=f"sqlite:///{path}").services.database
    first = revocations.Blacklist(None, database).keys()
    shutil.copy(path.rename(tmp_path / "first.db"), path)
    assert revocations.Blacklist(None, database).keys().marker != first.marker


def test_staging_copy_with_the_same_secrets_and_sessions(site, make_site, settings, postgres, namesake):
    devices = [site.registered(), site.signed_in(), site.signed_in()]
    sign_out(devices[0])
    site.sync_blacklist()
    dump = subprocess.check_output([postgres.programs / "pg_dump", settings["DATABASE_URL"]])
    subprocess.run([postgres.programs / "psql", namesake], input=dump, check=True, capture_output=True)
    staging = make_site(DATABASE_URL=namesake)

    headers = {"Authorization": f"Bearer {devices[1].access_token}"}
    assert staging.device().call("POST", "/auth/logout", headers=headers).status_code == 204
    sign_out(devices[2])

    assert answers(site, devices) == [REVOKED, 200, REVOKED]
    assert answers(staging, devices) == [REVOKED, REVOKED, 200]


def test_node_without_background_jobs_finds_the_marker_after_the_database_restarts(
    make_site, other_postgres, namesake, redis_server, monkeypatch
):
    monkeypatch.setattr(revocations, "SYNC_INTERVAL_SECONDS", 0)
    site, idle = make_site(DATABASE_URL=namesake), make_site(DATABASE_URL=namesake)
    devices = [site.registered(), site.signed_in()]
    (marker,) = redis_server.run("KEYS", "*:in-sync:*")
    other_postgres.stop()
    other_postgres.start()
    site.sync_blacklist()

    sign_out(devices[0])
    assert answers(idle, devices) == [REVOKED, 200]

    redis_server.run("DEL", marker)
    assert answers(idle, devices) == [REVOKED, 200]
    assert redis_says(idle, devices) == [True, False]
