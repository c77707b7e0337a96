"""/metrics."""

import os
import re
import signal

import pytest

from tests.support.backends import postgres_only
from tests.support.devices import RemoteDevice, outcome
from tests.support.servers import ROOT, wait_until
from tests.support.site import MINUTE, at_once
from tests.support.watching import METRICS_TOKEN, log_lines, scrape, workers_of

VERIFIED = ("requests_total", "GET", "/auth/verify", "200")


def series(samples, name):
    return {key[1:]: value for key, value in samples.items() if key[0] == name and value}


@pytest.mark.long
def test_totals_are_right_across_workers_and_outlast_them(serve, settings):
    node = serve(WEB_CONCURRENCY=3, METRICS_TOKEN=METRICS_TOKEN)
    ada = RemoteDevice(node.url)
    ada.register()

    def verify_until_served_by(workers):
        def all_have_served():
            assert {outcome(each) for each in at_once([ada.verify] * 12)} == {200}
            return {line["pid"] for line in log_lines(node, route="/auth/verify")} >= set(workers)

        wait_until(all_have_served)
        return len(log_lines(node, route="/auth/verify"))

    wait_until(lambda: len(workers_of(node)) == 3)
    served = verify_until_served_by(workers_of(node))
    assert {samples[VERIFIED] for samples in at_once([lambda: scrape(ada)] * 6)} == {served}

    os.kill(workers_of(node)[0], signal.SIGKILL)
    wait_until(lambda: len(workers_of(node)) == 4)
    assert scrape(ada)[VERIFIED] == served
    served = verify_until_served_by(workers_of(node)[1:])

    samples = scrape(ada)
    assert samples[VERIFIED] == samples["request_duration_seconds_count", "/auth/verify"] == served
    assert len(list(settings["DATA_DIR"].glob("metrics/*/*"))) == 3


def test_only_the_token_opens_it_and_without_one_it_is_off(make_site):
    ada = make_site(METRICS_TOKEN=METRICS_TOKEN).registered()

    assert outcome(ada.send("GET", "/metrics")) == (401, "access_token_missing")
    for wrong in (ada.access_token, METRICS_TOKEN[:-1], "é"):
        ada.access_token = wrong
        assert outcome(ada.call("GET", "/metrics")) == (401, "access_token_invalid")
    assert outcome(make_site().device().call("GET", "/metrics")) == (404, "not_found")


def test_refreshes_are_counted_by_what_the_token_got(make_site, clock):
    ada = make_site(METRICS_TOKEN=METRICS_TOKEN).registered()
    assert scrape(ada)["refreshes_total", "reuse"] == 0
    spent = ada.refresh_token

    ada.refresh()
    ada.refresh_token = spent
    ada.refresh()
    ada.refresh()
    clock.advance(MINUTE)
    ada.refresh_token = spent
    ada.refresh()
    ada.refresh()

    samples = scrape(ada)
    assert series(samples, "refreshes_total") == {
        (each,): 1 for each in ("rotate", "repeat_successor", "hold", "reuse", "refused")
    }
    assert series(samples, "refusals_total") == {("refresh_token_reused",): 1, ("refresh_token_missing",): 1}


def test_a_refresh_that_sends_a_page_to_sign_in_counts_as_refused(make_site):
    browser = make_site(METRICS_TOKEN=METRICS_TOKEN).device()

    assert browser.send("POST", "/auth/refresh?next=/account/sessions").status_code == 303

    assert series(scrape(browser), "refreshes_total") == {("refused",): 1}


def test_a_pages_renewal_counts_as_one_refresh(make_site):
    browser = make_site(METRICS_TOKEN=METRICS_TOKEN).registered()
    browser.lose_access_cookie()

    assert "This device" in browser.page("/account/sessions").text

    assert series(scrape(browser), "refreshes_total") == {("rotate",): 1}


def test_a_client_cannot_add_label_values(make_site):
    device = make_site(METRICS_TOKEN=METRICS_TOKEN).device()

    for number in range(3):
        device.send(f"METHOD{number}", f"/path{number}")
        device.send("DELETE", f"/auth/sessions/{number}")

    assert series(scrape(device), "requests_total") == {
        ("OTHER", "unmatched", "404"): 3,
        ("DELETE", "/auth/sessions/<session_id>", "401"): 3,
    }


def test_a_duration_is_in_its_bucket_and_all_above(make_site, monkeypatch):
    device = make_site(METRICS_TOKEN=METRICS_TOKEN).device()
    for seconds in (0.25, 4, 64):
        with monkeypatch.context() as patch:
            patch.setattr("authapp.web.middleware.monitoring.perf_counter", iter([0, seconds]).__next__)
            device.send("GET", "/healthz")

    samples = scrape(device)
    buckets = {
        bound: count for (bound, _), count in series(samples, "request_duration_seconds_bucket").items()
    }
    assert buckets == {"0.25": 1, "0.5": 1, "1.0": 1, "2.5": 1, "5.0": 2, "10.0": 2, "+Inf": 3}
    assert samples["request_duration_seconds_sum", "/healthz"] == 68.25


def test_a_folder_that_cannot_be_written_fails_the_scrape_alone(make_site, settings):
    site = make_site(METRICS_TOKEN=METRICS_TOKEN)
    (settings["DATA_DIR"] / "metrics").touch()
    ada = site.registered()
    ada.access_token = METRICS_TOKEN

    assert outcome(ada.call("GET", "/metrics")) == (503, "unavailable")
    (settings["DATA_DIR"] / "metrics").unlink()
    assert outcome(ada.refresh()) == 200
    assert scrape(ada)["refreshes_total", "rotate"] == 1


@postgres_only
def test_every_metric_is_documented(make_site):
    device = make_site(METRICS_TOKEN=METRICS_TOKEN, DEVICE_BINDING="observe").device()

    text = device.send("GET", "/metrics", headers={"Authorization": f"Bearer {METRICS_TOKEN}"}).text

    documented = re.findall(r"^\| `(authapp_\w+)`", (ROOT / "docs/operations.md").read_text(), re.MULTILINE)
    assert sorted(documented) == sorted(re.findall(r"^# TYPE (\w+)", text, re.MULTILINE))
