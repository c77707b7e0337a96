"""A sign-out that Redis does not take, at the moment when a living marker still vouches for the blacklist."""

import signal

import pytest

from authapp.infra.redis import blacklist
from authapp.infra.redis.server import RedisServer
from tests.faults.clients import REVOKED
from tests.support.backends import postgres_only
from tests.support.devices import outcome
from tests.support.servers import Redis

pytestmark = postgres_only


@pytest.fixture
def redis_server(tmp_path):
    with Redis(tmp_path) as server:
        yield server


def answer(node, device):
    headers = {"Authorization": f"Bearer {device.access_token}"}
    return outcome(node.device().call("GET", "/auth/verify", headers=headers))


def freeze(redis_server, site):
    # On a pooled connection the write would wait in Redis's socket, and be carried out after all.
    site.services.blacklist.redis.forget_connections()
    redis_server.signal_all(signal.SIGSTOP)


def count_tries(site, monkeypatch, before_each=lambda tries: None):
    (server,), tries = site.services.blacklist.redis.members(), []

    def connection():
        before_each(len(tries))
        tries.append(1)
        return RedisServer.connection(server)

    monkeypatch.setattr(server, "connection", connection)
    return tries


def test_a_freeze_that_ends_before_the_marker_does(site, make_site, redis_server, monkeypatch):
    monkeypatch.setattr(blacklist, "MARKER_SECONDS", 3600)
    device, other = site.registered(), make_site()
    freeze(redis_server, site)
    count_tries(site, monkeypatch, lambda tries: tries == 3 and redis_server.signal_all(signal.SIGCONT))

    assert outcome(device.call("POST", "/auth/logout")) == 204

    redis_server.signal_all(signal.SIGCONT)
    assert answer(other, device) == REVOKED


def test_a_longer_freeze_holds_up_sign_outs_only_until_the_marker_is_dead(
    make_site, redis_server, monkeypatch
):
    monkeypatch.setattr(blacklist, "MARKER_SECONDS", 1)
    site, other = make_site(), make_site()
    first, second = site.registered(), site.signed_in()
    site.sync_blacklist()
    freeze(redis_server, site)

    assert outcome(first.call("POST", "/auth/logout")) == 204
    tries = count_tries(site, monkeypatch)
    assert (outcome(second.call("POST", "/auth/logout")), len(tries)) == (204, 2)

    redis_server.signal_all(signal.SIGCONT)
    assert [answer(other, device) for device in (first, second)] == [REVOKED, REVOKED]


def test_out_of_memory_and_still_readable(site, make_site, redis_server, monkeypatch):
    monkeypatch.setattr(blacklist, "MARKER_SECONDS", 3600)
    device, other = site.registered(), make_site()
    redis_server.run("CONFIG", "SET", "maxmemory", 1)

    assert outcome(device.call("POST", "/auth/logout")) == 204

    assert answer(other, device) == REVOKED
