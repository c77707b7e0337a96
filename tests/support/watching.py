"""What an operator can see of a running node."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

from prometheus_client.parser import text_string_to_metric_families

from tests.support.devices import outcome
from tests.support.servers import wait_until

METRICS_TOKEN = "scrape-" + "s" * 32


def log_lines(node, **wanted):
    """The whole JSON lines that have these members."""
    lines = [json.loads(line) for line in node.log.split("\n")[:-1] if line.startswith("{")]
    return [line for line in lines if wanted.items() <= line.items()]


def workers_of(node):
    """The process ids of every worker so far, oldest first."""
    return [line["pid"] for line in log_lines(node) if line["message"].startswith("Booting worker")]


def scrape(device):
    """{(name, *label values): value}"""
    response = device.send("GET", "/metrics", headers={"Authorization": f"Bearer {METRICS_TOKEN}"})
    assert response.status_code == 200
    return {
        (sample.name.removeprefix("authapp_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(response.text)
        for sample in family.samples
    }


@contextmanager
def refreshing_throughout(devices):
    """Fails unless every refresh succeeds, from before the block until after it."""
    done, outcomes = Event(), [[] for _ in devices]

    def keep_refreshing(device, seen):
        while not done.is_set():
            try:
                seen.append(outcome(device.refresh()))
            except OSError as error:
                seen.append(repr(error))

    def wait_for_more():
        before = [len(seen) for seen in outcomes]
        wait_until(lambda: all(len(seen) > count + 1 for seen, count in zip(outcomes, before, strict=True)))

    with ThreadPoolExecutor(len(devices)) as pool:
        running = pool.map(keep_refreshing, devices, outcomes)
        try:
            wait_for_more()
            yield
            wait_for_more()
        finally:
            done.set()
            list(running)
    assert {each for seen in outcomes for each in seen} == {200}
