"""A sign-out holds on every node, whatever happens to Redis; an outage signs nobody out."""

import copy
import os
import signal

import pytest

from authapp.flows.operator import administer
from authapp.infra.clock import MAX_SKEW
from authapp.infra.database.postgres import PostgresConnection
from authapp.infra.redis import blacklist
from tests.support.backends import postgres_only
from tests.support.devices import outcome, set_cookies
from tests.support.proxy import Relay
from tests.support.servers import Postgres, Redis, wait_until
from tests.support.site import MINUTE, OPERATOR

REVOKED = (401, "session_revoked")

pytestmark = postgres_only


@pytest.fixture
def redis_server(tmp_path):
    """One of the test's own, to be broken."""
    with Redis(tmp_path) as server:
        yield server


@pytest.fixture
def scene(site):
    """A device that is about to be signed out, and one that is not."""
    return site.registered(), site.signed_in()


def answers(node, devices):
    visitor = node.device()
    return [outcome(visitor.call("GET", "/auth/verify", headers=bearer(device))) for device in devices]


def bearer(device):
    return {"Authorization": f"Bearer {device.access_token}"}


def test_redis_alone_answers_on_another_node(site, make_site, scene):
    other = make_site()
    scene[0].call("POST", "/auth/logout")
    assert [other.services.blacklist.contains(device.session_id) for device in scene] == [True, False]
    assert answers(other, scene) == [REVOKED, 200]


@pytest.mark.parametrize("fault", ["stopped", "frozen", "flushed", "entries evicted"])
def test_sign_out_outlasts_redis(site, scene, redis_server, fault):
    scene[0].call("POST", "/auth/logout")
    {
        "stopped": redis_server.kill,
        "frozen": lambda: redis_server.signal_all(signal.SIGSTOP),
        "flushed": lambda: redis_server.run("FLUSHALL"),
        "entries evicted": lambda: redis_server.run("DEL", *redis_server.run("KEYS", "*:revoked")),
    }[fault]()

    assert answers(site, scene) == [REVOKED, 200]
    assert outcome(scene[1].refresh()) == 200
    assert outcome(scene[1].call("POST", "/auth/logout")) == 204
    assert answers(site, scene) == [REVOKED, REVOKED]


def test_old_snapshot_is_not_believed_even_while_its_marker_lives(site, scene, redis_server, monkeypatch):
    monkeypatch.setattr(blacklist, "MARKER_SECONDS", 3600)
    site.sync_blacklist()
    redis_server.run("SAVE")
    scene[0].call("POST", "/auth/logout")
    site.sync_blacklist()

    redis_server.kill()
    redis_server.start()
    site.services.blacklist.redis.forget_connections()

    assert redis_server.run("KEYS", "*:in-sync:*")
    assert answers(site, scene) == [REVOKED, 200]
    site.sync_blacklist()
    assert [site.services.blacklist.contains(device.session_id) for device in scene] == [True, False]


def test_revocation_from_a_node_cut_off_from_redis_arrives_by_sync_or_by_lapse(site, make_site, redis_server):
    with Relay(redis_server.port) as relay:
        cut_off = make_site(REDIS_URL=f"redis://127.0.0.1:{relay.port}/0")
        first, second = cut_off.registered(), cut_off.signed_in()
        relay.cut()

        first.call("POST", "/auth/logout")
        site.sync_blacklist()
        assert answers(site, [first, second]) == [REVOKED, 200]

        second.call("POST", "/auth/logout")
        (marker,) = redis_server.run("KEYS", "*:in-sync:*")
        assert redis_server.run("PTTL", marker) < 5000
        redis_server.run("PEXPIRE", marker, 0)
        assert answers(site, [second]) == [REVOKED]


def test_a_sign_in_tells_redis_what_a_dead_request_did_not_and_no_more(site, monkeypatch):
    device, told = site.registered(), []
    device.login()
    site.sync_blacklist()
    # As if the worker died after each commit.
    monkeypatch.setattr(site.services.blacklist, "add", told.append)
    first = device.session_id
    device.login()
    second = device.session_id
    device.login()
    assert [set(entries) for entries in told] == [{first}, {first, second}]


def test_a_sign_out_tells_redis_what_a_dead_request_did_not(site, scene, clock, monkeypatch):
    (gone, kept), add = scene, site.services.blacklist.add
    monkeypatch.setattr(site.services.blacklist, "add", lambda _: None)
    gone.call("POST", "/auth/logout")
    assert answers(site, scene) == [200, 200]

    monkeypatch.setattr(site.services.blacklist, "add", add)
    # The dead request's node may be this far behind.
    clock.advance(MAX_SKEW + blacklist.MARKER_SECONDS)
    kept.call("POST", "/auth/logout-all", {"keep_current": True})
    assert answers(site, scene) == [REVOKED, 200]


def test_a_sign_in_tells_redis_of_its_own_ending_though_others_bear_a_later_time(make_site, clock):
    site = make_site(RATE_LIMITS="off")
    device = site.registered()
    for _ in range(12):
        device.login()
    earlier = copy.copy(device)
    site.sync_blacklist()
    clock.advance(-MAX_SKEW / 2)
    device.login()
    assert answers(site, [earlier, device]) == [REVOKED, 200]


def test_deleted_user_stays_revoked_when_redis_is_refilled(site, scene, redis_server, clock):
    administer.delete_user(site.services, OPERATOR, scene[0].user["id"])
    redis_server.run("FLUSHALL")
    clock.advance(14 * MINUTE)
    site.sync_blacklist()
    assert [site.services.blacklist.contains(device.session_id) for device in scene] == [True, True]


def test_entry_lasts_as_long_as_the_token_though_the_setting_was_lowered(make_site, clock):
    device = make_site(ACCESS_TOKEN_TTL="2h").registered()
    lowered = make_site(ACCESS_TOKEN_TTL="1m")
    administer.sign_out_user(lowered.services, OPERATOR, device.user["id"])

    clock.advance(119 * MINUTE)
    lowered.sync_blacklist()
    assert answers(lowered, [device]) == [REVOKED]

    clock.advance(3 * MINUTE)
    lowered.sync_blacklist()
    assert lowered.services.blacklist.contains(device.session_id) is False
    assert answers(lowered, [device]) == [(401, "access_token_expired")]


def test_database_outage_is_503_and_the_same_cookie_works_afterwards(make_site, settings, postgres):
    with Relay(postgres.port) as relay:
        url = settings["DATABASE_URL"].replace(f":{postgres.port}/", f":{relay.port}/")
        device = make_site(DATABASE_URL=url, REDIS_URL="").registered()
        relay.cut()

        for response in (
            device.refresh(),
            device.verify(),
            device.login(),
            device.call("DELETE", "/auth/refresh"),
        ):
            assert outcome(response) == (503, "unavailable")
            assert (response.headers["Retry-After"], set_cookies(response)) == ("2", {})
        assert device.page("/account/sessions").status_code == 503
        assert outcome(device.call("GET", "/healthz")) == 200

        relay.mend()
        assert outcome(device.refresh()) == 200


def test_frozen_database_is_503_and_a_rotation_that_commits_as_it_wakes_keeps_its_grace(
    make_site, clock, monkeypatch
):
    with Postgres() as postgres:
        site = make_site(DATABASE_URL=postgres.new_database(), REDIS_URL="")
        device = site.registered()
        site.services.database.engine.dispose()
        (backend,) = site.sql("SELECT pg_backend_pid()")[0]
        monkeypatch.setattr(PostgresConnection, "patience", 1)
        frozen = (backend, postgres.process.pid)
        for pid in frozen:
            os.kill(pid, signal.SIGSTOP)
        try:
            for _ in range(4):
                assert outcome(device.refresh()) == (503, "unavailable")
                clock.advance(15)
        finally:
            monkeypatch.setattr(PostgresConnection, "patience", float("inf"))
            for pid in frozen:
                os.kill(pid, signal.SIGCONT)
        wait_until(lambda: site.sql("SELECT generation FROM sessions") == [(1,)])

        # The outage was last seen 15 seconds ago, and the window is 30.
        clock.advance(14)
        spent = device.refresh_token
        assert outcome(device.refresh()) == 200
        clock.advance(1)
        device.refresh_token = spent
        assert outcome(device.refresh()) == (401, "refresh_token_reused")


def test_first_request_after_postgres_dropped_its_connections(site, settings, postgres):
    device = site.registered()
    ours = f"FROM pg_stat_activity WHERE datname = '{settings['DATABASE_URL'].rpartition('/')[2]}'"
    postgres.run(f"SELECT pg_terminate_backend(pid) {ours}")
    wait_until(lambda: postgres.run(f"SELECT 1 {ours}") == "SELECT 0")
    assert outcome(device.refresh()) == 200
