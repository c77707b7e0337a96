"""Receivers that are down, slow, picky or broken."""

import itertools
import time
from email.utils import formatdate

import pytest
import sqlalchemy as sa

from authapp.domain import webhooks
from authapp.domain.announcements import Change
from authapp.flows.jobs.deliver_webhooks import deliver_due_webhooks
from authapp.infra import webhooks as posting
from tests.support.backends import both_backends, postgres_only
from tests.support.devices import EMAIL
from tests.support.receiver import reply
from tests.support.servers import wait_until
from tests.support.site import DAY, HOUR, MINUTE, at_once
from tests.webhooks.steps import about, announce, deliver, failures, set_aside, undelivered


@both_backends
@pytest.mark.parametrize("outage", ["no server", "errors"])
def test_an_outage_of_days_with_a_restart_loses_nothing(make_site, receiver, clock, outage):
    site, changes = make_site(), [Change.USER_REGISTERED, Change.USER_UPDATED, Change.USER_DELETED]
    for change in changes:
        announce(site, ["ada", "bo"], change)
    receiver.answer = lambda request: 500
    if outage == "no server":
        receiver.stop()
    for _ in range(40):
        deliver(site)
        clock.advance(6 * HOUR)
    assert set(failures(site)) == {
        "Connection refused" if outage == "no server" else "Answered 500 Internal Server Error"
    }
    site.close()

    receiver.answer = lambda request: 204
    if outage == "no server":
        receiver.start()
    deliver(make_site())
    assert receiver.types("ada@example.com") == receiver.types("bo@example.com") == changes
    assert len({(request.id, request.body) for request in receiver.requests}) == 6


@both_backends
def test_a_failing_receiver_gets_one_at_a_time_and_then_the_whole_backlog(make_site, receiver, clock):
    site, other_node = make_site(), make_site()
    announce(site, list(range(120)) * 2)
    receiver.answer = lambda request: 500
    deliver(site)
    assert 1 <= len(receiver.requests) <= posting.AT_ONCE

    receiver.requests.clear()
    seconds = []
    for second in range(0, 300, 2):
        deliver(other_node)
        seconds += [second] * (len(receiver.requests) - len(seconds))
        clock.advance(2)
    gaps = [later - earlier for earlier, later in itertools.pairwise(seconds)]
    assert gaps[:5] == sorted(gaps[:5]) and gaps[0] == 2 and all(48 <= gap <= 60 for gap in gaps[5:])
    assert len(gaps) >= 8

    receiver.answer = lambda request: 204
    clock.advance(MINUTE)
    at_once([lambda: deliver(site), lambda: deliver(other_node)])
    assert len(receiver.accepted) == len({request.id for request in receiver.accepted}) == 240


def test_a_refused_webhook_holds_up_only_its_user_and_is_set_aside_in_the_end(site, receiver, clock):
    announce(site, ["ada"], Change.USER_REGISTERED)
    announce(site, ["ada"], Change.USER_DELETED)
    set_aside(site, receiver, clock)

    tried = [request.json["type"] for request in receiver.requests if about(request) == "ada"]
    assert tried == ["user.registered"] * 11 + ["user.deleted"]
    assert len(receiver.types("bo@example.com")) == 11

    receiver.answer = lambda request: 204
    clock.advance(DAY)
    deliver(site)
    assert receiver.types("ada@example.com") == ["user.deleted"]
    assert [webhook.type for webhook in undelivered(site)] == ["user.registered"]


def test_refused_webhooks_do_not_pass_for_an_outage_once_a_new_one_comes(site, receiver, clock):
    announce(site, range(5))
    receiver.answer = lambda request: 204 if about(request) == "ada" else 400
    for _ in range(10):
        deliver(site)
        clock.advance(MINUTE)
    announce(site, ["ada"])
    deliver(site)
    assert receiver.types() == ["user.updated"]


@pytest.mark.parametrize(
    ("status", "retry_after", "wait"),
    [
        (429, "600", 600),
        (503, "date", 900),
        (503, "9" * 400, HOUR),
        (410, "", HOUR),
        (429, "soon", 0),
        (429, "Mon, 1 Jan 99999999999999999999 00:00:00 GMT", 0),
    ],
)
def test_a_receiver_can_ask_for_a_pause(site, receiver, clock, status, retry_after, wait):
    header = formatdate(clock.now + 900, usegmt=True) if retry_after == "date" else retry_after
    receiver.answer = lambda request: [reply(status, f"Retry-After: {header}")]
    announce(site, ["ada"])
    deliver(site)

    receiver.answer = lambda request: 204
    announce(site, ["bo"])
    clock.advance(max(wait - 1, 0))
    deliver(site)
    assert receiver.accepted == []
    clock.advance(5)
    deliver(site)
    assert len(receiver.accepted) == 2


@pytest.mark.parametrize("status", [302, 307])
def test_a_redirect_is_not_followed(site, receiver, status):
    receiver.answer = lambda request: [reply(status, f"Location: {receiver.url}/elsewhere")]
    announce(site, ["ada"])
    deliver(site)
    assert [request.path for request in receiver.requests] == ["/hooks"]
    assert "redirects are not followed" in failures(site)[0]


def dripping(_request):
    yield b"HTTP/1.1 200 OK\r\nX-Slow: "
    while True:
        time.sleep(0.02)
        yield b"x"


def test_a_reply_that_drips_for_ever_is_cut_off(site, receiver, monkeypatch):
    monkeypatch.setattr(posting, "TIMEOUT_SECONDS", 0.3)
    receiver.answer = dripping
    announce(site, ["ada"])
    deliver(site)
    assert failures(site) == ["No answer in time"]


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        (reply(200), []),
        (b"HTTP/1.1 200 OK\r\nX-Long: ", ["The answer was not valid HTTP"]),
        (None, ["Hung up without an answer"]),
    ],
)
def test_an_endless_or_missing_reply_ends_the_attempt(site, receiver, start, expected):
    receiver.answer = lambda request: itertools.chain([start], itertools.repeat(b"x" * 4096)) if start else []
    announce(site, ["ada"])
    deliver(site)
    assert [webhook.failure for webhook in undelivered(site)] == expected


@both_backends
def test_a_receiver_that_hangs_holds_up_no_request_no_mail_and_no_shutdown(make_site, receiver, monkeypatch):
    monkeypatch.setattr(posting, "TIMEOUT_SECONDS", 3600)
    receiver.answering.clear()
    site = make_site(BACKGROUND_JOBS="on")
    announce(site, ["bo"])
    wait_until(lambda: receiver.requests)

    site.registered()
    wait_until(lambda: list((site.services.settings.data_dir / "mail").glob("*.eml")))
    site.runtime.stop()
    assert [webhook.attempts for webhook in undelivered(site)] == [0, 0, 0]

    # The lease is free, although the clock has not moved.
    receiver.answering.set()
    wait_until(lambda: deliver_due_webhooks(site.services) or not undelivered(site))
    assert receiver.types(EMAIL) == ["user.registered", "session.started"]


@postgres_only
def test_a_round_reads_only_the_start_of_a_large_backlog(site, clock):
    site.sql(
        "INSERT INTO outbox (sealed_letter, queued_at, webhook_id, subject_id, post_after) "
        "SELECT '', 0, n, n % 1000, 0 FROM generate_series(1, 10000) n"
    )
    site.sql("ANALYZE outbox")
    statements = []
    with site.services.database.read() as connection:
        sa.event.listen(connection, "before_cursor_execute", lambda *given: statements.append(given[2:4]))
        assert len(webhooks.due(connection, clock.now, 100)) == 100
        statement, parameters = statements[-1]
        plan = "\n".join(connection.exec_driver_sql(f"EXPLAIN {statement}", parameters).scalars())
    assert "Seq Scan" not in plan and "Sort" not in plan
