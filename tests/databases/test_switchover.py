"""A PostgreSQL standby, and a switchover to it."""

import pytest

from authapp import create_app
from tests.support.backends import sqlite_only
from tests.support.devices import outcome
from tests.support.postgres_cluster import PgBouncer, Standby, catch_up, rejoin, switch_over, url_of_either
from tests.support.servers import Postgres

pytestmark = sqlite_only

UNAVAILABLE, REVOKED = (503, "unavailable"), (401, "session_revoked")


@pytest.fixture
def pair():
    with Postgres() as primary, Standby(primary) as standby:
        yield primary, standby


def verify_on(site, device):
    return outcome(
        site.device().call("GET", "/auth/verify", headers={"Authorization": f"Bearer {device.access_token}"})
    )


def test_nodes_follow_the_new_primary_and_never_answer_from_the_old(pair, make_site):
    old, new = pair
    direct = old.new_database()
    url = url_of_either(old, new, direct)
    with PgBouncer(old) as pooler:
        first, second = (
            make_site(DATABASE_URL=url),
            make_site(DATABASE_URL=f"{url}?target_session_attrs=read-write"),
        )
        left_behind = [make_site(DATABASE_URL=direct), make_site(DATABASE_URL=pooler.url_for(direct))]
        staying, leaving = first.registered(), first.signed_in()
        assert [verify_on(site, leaving) for site in (second, *left_behind)] == [200] * 3

        switch_over(old, new)

        assert [outcome(staying.refresh()), outcome(staying.refresh())] == [UNAVAILABLE, 200]
        assert outcome(leaving.call("POST", "/auth/logout")) == 204
        assert [verify_on(second, leaving) for _ in range(2)] == [UNAVAILABLE, REVOKED]
        for site in left_behind:
            assert [verify_on(site, leaving) for _ in range(2)] == [UNAVAILABLE] * 2
            assert outcome(site.device().call("GET", "/readyz")) == UNAVAILABLE

    rejoin(old, new)
    switch_over(new, old)
    assert [outcome(staying.refresh()) for _ in range(2)] == [UNAVAILABLE, 200]


def test_one_refused_refresh_drops_every_connection_to_the_former_primary(pair, make_site):
    site = make_site(DATABASE_URL=url_of_either(*pair, pair[0].new_database()))
    device, engine = site.registered(), site.services.database.engine
    with engine.connect(), engine.connect(), engine.connect():
        pass

    switch_over(*pair)

    assert outcome(device.refresh()) == UNAVAILABLE
    with engine.connect(), engine.connect():
        assert outcome(device.refresh()) == 200


def test_a_node_on_a_standby_is_not_ready_but_a_command_can_read_it(pair, make_site, authapp):
    primary, standby = pair
    url = primary.new_database()
    device = make_site(DATABASE_URL=url).registered()
    catch_up(primary, standby)
    on_standby = url.replace(f":{primary.port}/", f":{standby.port}/")

    http = create_app({**authapp.settings, "DATABASE_URL": on_standby}).test_client()

    assert outcome(http.get("/readyz")) == UNAVAILABLE
    assert (
        outcome(http.get("/auth/verify", headers={"Authorization": f"Bearer {device.access_token}"}))
        == UNAVAILABLE
    )
    assert "Point DATABASE_URL at the primary" in authapp("check", DATABASE_URL=on_standby, exits=1).stdout
    assert [user["email"] for user in authapp.exported(DATABASE_URL=on_standby)] == [device.user["email"]]
    assert outcome(make_site(DATABASE_URL=url_of_either(standby, primary, url)).signed_in().refresh()) == 200


@pytest.mark.long
def test_a_node_follows_when_each_server_has_its_own_pooler(pair, make_site):
    old, new = pair
    direct = old.new_database()
    catch_up(old, new)
    with PgBouncer(old) as before_old, PgBouncer(new) as before_new:
        device = make_site(DATABASE_URL=url_of_either(before_new, before_old, direct)).registered()
        switch_over(old, new)
        assert [outcome(device.refresh()) for _ in range(2)] == [UNAVAILABLE, 200]
