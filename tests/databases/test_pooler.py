"""Behind PgBouncer in transaction mode, with no setting for it."""

import psycopg
import pytest

from authapp.infra.database.postgres import PostgresConnection
from tests.support.backends import postgres_only
from tests.support.devices import RemoteDevice, outcome
from tests.support.postgres_cluster import PgBouncer, query
from tests.support.proxy import Relay
from tests.support.servers import wait_until
from tests.support.site import at_once

pytestmark = postgres_only

POOL_SIZE = 3


@pytest.fixture(scope="module")
def pooler(postgres):
    with PgBouncer(postgres, POOL_SIZE) as server:
        yield server


@pytest.fixture
def pooled_url(pooler, settings):
    return pooler.url_for(settings["DATABASE_URL"])


@pytest.mark.long
def test_migrations_requests_locks_and_jobs(serve, pooled_url, settings, authapp):
    node = serve(DATABASE_URL=pooled_url, DATABASE_SCHEMA="accounts", WEB_CONCURRENCY=2, REDIS_URL="")
    RemoteDevice(node.url).register()

    def visit(device):
        steps = (device.login, *[device.refresh, device.verify] * 8)
        return [
            outcome(step()) for step in (*steps, lambda: device.call("POST", "/auth/logout"), device.verify)
        ]

    visits = at_once([lambda: visit(RemoteDevice(node.url))] * 8)

    assert visits == [[200] * 17 + [204, (401, "session_revoked")]] * 8
    wait_until(lambda: len(list(settings["DATA_DIR"].rglob("*.eml"))) == 9)
    wait_until(lambda: "Cleaned up" in node.log)
    assert "job failed" not in node.log
    assert "through a pooler" in authapp("check", DATABASE_URL=pooled_url).stdout


def test_nothing_leaks_to_the_poolers_other_clients(make_site, pooled_url):
    device = make_site(DATABASE_URL=pooled_url, DATABASE_SCHEMA="accounts").registered()
    for _ in range(10):
        assert [outcome(device.refresh()), outcome(device.call("GET", "/auth/profile"))] == [200, 200]

    others = [psycopg.connect(pooled_url, prepare_threshold=None) for _ in range(POOL_SIZE)]
    left_behind = """
        SELECT name FROM pg_settings WHERE source = 'session' AND name <> 'client_encoding'
        UNION SELECT statement FROM pg_prepared_statements UNION SELECT locktype FROM pg_locks
        WHERE locktype = 'advisory' AND pid = pg_backend_pid()
    """
    try:
        # Each keeps its transaction open, so between them they have every one of the server's sessions.
        assert [other.execute(left_behind).fetchall() for other in others] == [[]] * POOL_SIZE
    finally:
        for other in others:
            other.close()


def test_a_column_whose_type_has_changed_is_read_rightly(make_site, pooled_url, settings):
    site = make_site(DATABASE_URL=pooled_url)
    device = site.registered()
    for kind in ("real", "double precision"):
        query(settings["DATABASE_URL"], f"ALTER TABLE users ALTER created_at TYPE {kind} USING 86400")
        assert device.refresh().json["user"]["created_at"] == "1970-01-02T00:00:00Z"


def test_a_refresh_is_one_round_trip(make_site, pooler, pooled_url):
    with Relay(pooler.port) as relay:
        device = make_site(
            DATABASE_URL=pooled_url.replace(f":{pooler.port}/", f":{relay.port}/")
        ).registered()
        relay.round_trips = 0
        assert [outcome(device.refresh()) for _ in range(10)] == [200] * 10
        assert relay.round_trips == 10


def test_a_refresh_that_is_given_up_does_not_commit_later(make_site, pooled_url, settings, monkeypatch):
    device = make_site(DATABASE_URL=pooled_url, REFRESH_GRACE=0).registered()
    waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"
    with psycopg.connect(settings["DATABASE_URL"]) as blocker, monkeypatch.context() as patch:
        blocker.execute("SELECT * FROM sessions FOR UPDATE")
        patch.setattr(PostgresConnection, "patience", 1)
        assert outcome(device.refresh()) == (503, "unavailable")
        wait_until(lambda: query(settings["DATABASE_URL"], waiting) == [(0,)])
    assert outcome(device.refresh()) == 200
