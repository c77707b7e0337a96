"""/healthz and /readyz, as the database and Redis come and go."""

from tests.support.backends import postgres_only
from tests.support.devices import outcome
from tests.support.proxy import Relay
from tests.support.watching import METRICS_TOKEN, scrape

READY = {"status": "ok", "database": "ok", "redis": "ok"}


def through(relay, url, server):
    return url.replace(f":{server.port}/", f":{relay.port}/")


def test_without_redis_nothing_is_degraded(make_site):
    device = make_site(METRICS_TOKEN=METRICS_TOKEN).device()

    assert device.call("GET", "/readyz").json == {**READY, "redis": "off"}
    assert ("redis_degraded",) not in scrape(device)


@postgres_only
def test_a_node_without_its_database_is_alive_but_not_ready(make_site, settings, postgres):
    with Relay(postgres.port) as relay:
        url = through(relay, settings["DATABASE_URL"], postgres)
        device = make_site(DATABASE_URL=url, METRICS_TOKEN=METRICS_TOKEN).device()
        relay.cut()

        refused = device.call("GET", "/readyz")
        assert (outcome(refused), refused.headers["Retry-After"]) == ((503, "unavailable"), "2")
        assert device.call("GET", "/healthz").json == {"status": "ok"}
        assert scrape(device)["refusals_total", "unavailable"] == 1

        relay.mend()
        assert outcome(device.call("GET", "/readyz")) == 200


@postgres_only
def test_a_node_without_its_redis_is_ready_but_degraded(make_site, settings, redis_server):
    with Relay(redis_server.port) as relay:
        url = through(relay, settings["REDIS_URL"], redis_server)
        site = make_site(REDIS_URL=url, METRICS_TOKEN=METRICS_TOKEN)
        ada = site.registered()
        relay.cut()

        degraded = ada.call("GET", "/readyz")
        assert (outcome(degraded), degraded.json) == (
            200,
            {**READY, "status": "degraded", "redis": "degraded"},
        )
        assert (outcome(ada.verify()), outcome(ada.call("POST", "/auth/logout"))) == (200, 204)
        samples = scrape(ada)
        assert samples[("redis_degraded",)] == 1
        assert (samples["redis_misses_total", "read"], samples["redis_misses_total", "write"]) == (1, 1)

        relay.mend()
        site.sync_blacklist()
        assert ada.call("GET", "/readyz").json == READY
        assert scrape(ada)[("redis_degraded",)] == 0


def test_a_node_is_ready_on_a_newer_schema_but_not_on_an_older_one(site):
    site.sql("UPDATE authapp_version SET version_num = '9999'")
    assert outcome(site.device().call("GET", "/readyz")) == 200

    site.sql("UPDATE authapp_version SET version_num = '0001'")
    refused = site.device().call("GET", "/readyz")
    assert (refused.status_code, "authapp db upgrade" in refused.json["message"]) == (503, True)
