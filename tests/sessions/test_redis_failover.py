"""A sign-out holds, and nobody else is signed out, while Redis servers change their roles.

Markers live for an hour here, so no test passes because one lapsed.
"""

import contextlib
import tempfile

import pytest
import trustme

from authapp.domain.sessions import revocations
from authapp.infra.redis import server
from authapp.infra.redis.group import RedisGroup
from tests.sessions.test_revocation import REVOKED, answers
from tests.support.backends import sqlite_only
from tests.support.redis_group import SERVICE, ConfiguredRedis, SentinelGroup, cluster_node
from tests.support.servers import free_port, wait_until

pytestmark = sqlite_only


@pytest.fixture(autouse=True)
def nothing_depends_on_timing(monkeypatch):
    monkeypatch.setattr("authapp.infra.redis.blacklist.MARKER_SECONDS", 3600)
    monkeypatch.setattr(revocations, "_PAUSE_SECONDS", 0)
    monkeypatch.setattr("authapp.infra.redis.group.ASK_AGAIN_SECONDS", 0)
    monkeypatch.setattr(server, "TIMEOUT_SECONDS", 30)


@pytest.fixture
def group(tmp_path):
    with SentinelGroup(tmp_path) as servers:
        yield servers


@pytest.fixture
def pair(tmp_path):
    with ConfiguredRedis(tmp_path) as primary, ConfiguredRedis(tmp_path) as replica:
        replica.follow(primary)
        yield primary, replica


def sign_out(device):
    assert device.call("POST", "/auth/logout").status_code == 204


def redis_says(site, devices):
    return [site.services.blacklist.contains(device.session_id) for device in devices]


def test_sentinel_failover_and_back(make_site, group, monkeypatch):
    ahead, behind = make_site(REDIS_URL=group.url), make_site(REDIS_URL=group.url)
    staying = ahead.registered()
    for _ in range(2):
        devices = [ahead.signed_in(), behind.signed_in(), staying]
        group.fail_over()
        # The Sentinel has closed its connections to the new primary.
        ahead.services.blacklist.redis.forget_connections()
        ahead.sync_blacklist()

        # One node has not heard yet, and goes on with the former primary.
        with monkeypatch.context() as patch:
            patch.setattr(behind.services.blacklist.redis, "follow_failover", lambda: None)
            sign_out(devices[0])
            sign_out(devices[1])
            assert redis_says(ahead, devices) == [True, True, False]
            assert answers(behind, devices) == [REVOKED, REVOKED, 200]

        group.demote_former_primary()
        assert answers(behind, devices) == [REVOKED, REVOKED, 200]
        assert redis_says(behind, devices) == [True, True, False]


def test_sentinels_that_are_down_cost_nothing_once_the_primary_is_known(make_site, group):
    url = group.url.replace("//", f"//127.0.0.1:{free_port()},") + "/3"
    site = make_site(REDIS_URL=url)
    devices = [site.registered(), site.signed_in()]
    group.sentinel.kill()
    group.replica.kill()

    sign_out(devices[0])
    site.sync_blacklist()

    assert redis_says(site, devices) == [True, False]
    assert list(group.run("INFO", "keyspace")) == ["db3"]


def test_the_database_answers_while_no_sentinel_has(make_site, monkeypatch, caplog):
    monkeypatch.setattr("tests.support.site.Site.sync_blacklist", lambda site: None)
    site = make_site(REDIS_URL=f"redis+sentinel://127.0.0.1:{free_port()}/{SERVICE}")
    devices = [site.registered(), site.signed_in()]
    sign_out(devices[0])
    assert answers(site, devices) == [REVOKED, 200]
    assert "No Sentinel named a primary" in caplog.text


def test_sentinel_over_tls(make_site, tmp_path):
    authority, files = trustme.CA(), (tmp_path / "server.pem", tmp_path / "authority.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(files[0])
    authority.cert_pem.write_to_path(files[1])
    with SentinelGroup(tmp_path, tls=tuple(map(str, files))) as group:
        site = make_site(REDIS_URL=group.url)
        devices = [site.registered(), site.signed_in()]
        sign_out(devices[0])
        assert redis_says(site, devices) == [True, False]

        with pytest.raises(server.REDIS_ERRORS, match="certificate verify failed"):
            make_site(REDIS_URL=group.url.partition("?")[0])


def test_over_a_unix_socket(make_site, tmp_path):
    # A socket's path has to be short.
    with tempfile.TemporaryDirectory() as folder, ConfiguredRedis(tmp_path, f"unixsocket {folder}/redis"):
        site = make_site(REDIS_URL=f"unix://{folder}/redis")
        devices = [site.registered(), site.signed_in()]
        sign_out(devices[0])
        site.sync_blacklist()
        assert redis_says(site, devices) == [True, False]


def test_server_that_is_demoted_and_promoted_by_hand_is_filled_again(make_site, pair):
    first, second = pair
    site = make_site(REDIS_URL=first.url)
    devices = [site.registered(), site.signed_in()]
    wait_until(lambda: second.run("KEYS", "*:in-sync:*"))
    second.promote()
    sign_out(devices[0])
    site.sync_blacklist()

    # It takes the other's data, with its own marker and without the entry, and closes no connection.
    first.follow(second)
    first.promote()

    assert first.run("KEYS", "*:in-sync:*")
    assert answers(site, devices) == [REVOKED, 200]
    site.sync_blacklist()
    assert redis_says(site, devices) == [True, False]


def test_promoted_replica_that_lagged(make_site, pair):
    first, second = pair
    site = make_site(REDIS_URL=first.url)
    devices = [site.registered(), site.signed_in()]
    wait_until(lambda: second.run("KEYS", "*:in-sync:*"))
    second.promote()
    sign_out(devices[0])
    site.sync_blacklist()

    site.services.blacklist.redis = RedisGroup(second.url)

    assert answers(site, devices) == [REVOKED, 200]
    site.sync_blacklist()
    assert redis_says(site, devices) == [True, False]


@pytest.mark.parametrize(
    "commands",
    [
        ["REPLICAOF 127.0.0.1 {nobody}"],
        ["CONFIG SET replica-read-only no", "REPLICAOF 127.0.0.1 {nobody}"],
        ["CONFIG SET min-replicas-to-write 1"],
    ],
)
def test_server_that_stops_being_a_sound_primary_is_not_believed(make_site, tmp_path, commands):
    with ConfiguredRedis(tmp_path) as server:
        site, other = make_site(REDIS_URL=server.url), make_site(REDIS_URL=server.url)
        devices = [site.registered(), site.signed_in()]
        for command in commands:
            server.run(*command.format(nobody=free_port()).split())

        sign_out(devices[0])

        assert redis_says(other, devices) == [None, None]
        assert answers(other, devices) == [REVOKED, 200]


@pytest.mark.parametrize("kind", ["replica", "Cluster"])
def test_url_of_a_server_that_is_not_used(make_site, tmp_path, clock, monkeypatch, caplog, kind):
    monkeypatch.setattr("tests.support.site.Site.sync_blacklist", lambda site: None)
    with contextlib.ExitStack() as stack:
        if kind == "replica":
            server = stack.enter_context(ConfiguredRedis(tmp_path))
            server.follow(stack.enter_context(ConfiguredRedis(tmp_path)))
        else:
            server = stack.enter_context(cluster_node(tmp_path))
        site = make_site(REDIS_URL=server.url)
        devices = [site.registered(), site.signed_in()]
        site.services.blacklist.sync_in_turn(clock.now)
        sign_out(devices[0])

        assert answers(site, devices) == [REVOKED, 200]
        assert devices[1].call("GET", "/readyz").json["redis"] == "degraded"
    assert caplog.text.count("the database answers") == 1
    assert kind in caplog.text
