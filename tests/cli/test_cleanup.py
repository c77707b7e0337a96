"""Cleanup: by command, and by itself in a server."""

import sys

import pytest

from authapp.domain.audit import COMMAND_LINE
from authapp.flows.jobs.clean_up import AlreadyRunning, clean_up, clean_up_if_due
from authapp.flows.operator import administer
from authapp.infra.clock import MAX_SKEW
from authapp.infra.database import long_jobs
from tests.support.backends import both_backends, postgres_only
from tests.support.devices import outcome
from tests.support.servers import ROOT, Node, free_port, wait_until
from tests.support.site import DAY, HOUR, MINUTE
from tests.support.steps import REVOKED, dump, reset, reset_token


def count(site, table):
    return site.sql(f"SELECT count(*) FROM {table}")[0][0]


def add_old_events(site, how_many=1):
    for second in range(how_many):
        site.sql("INSERT INTO events (kind, occurred_at) VALUES ('sign_in_failed', :at)", at=second)


def signed_out(device):
    assert outcome(device.call("POST", "/auth/logout")) == 204
    return device


@both_backends
def test_what_is_old_goes_and_what_is_needed_stays(authapp, site, clock):
    signed_out(site.registered())
    site.signed_in(remember=False)
    site.device().login(password="not the password")
    root = administer.create_user(
        site.services, administer.Operator(COMMAND_LINE), "root@x.org", None, roles=["admin"]
    )
    administer.sign_out_user(site.services, administer.Operator(root.id), root.id)
    old = {"events": count(site, "events"), "attempts": count(site, "attempts")}
    clock.advance(60 * DAY)
    lapsed, recent = site.signed_in(remember=False), signed_out(site.signed_in())
    clock.advance(DAY)
    site.take_mail()
    live, link = site.signed_in(), reset_token(site)

    before = dump(site)
    rehearsed = authapp.json("cleanup", "--dry-run")
    assert dump(site) == before
    assert rehearsed.pop("attempts") >= old["attempts"] > 0
    assert rehearsed == {
        "sessions": 2,
        "sessions_marked_expired": 1,
        "events": old["events"],
        "revocations": 2,
        "links": 1,
        "spent_states": 0,
        "known_devices": 0,
        "username_holds": 0,
        "webhooks": 0,
        "actors": 1,
        "mail_files": 0,
        "invitations": 0,
        "spent_challenges": 0,
    }
    assert authapp.json("cleanup").items() >= rehearsed.items()
    assert set(authapp.json("cleanup").values()) == {0}

    assert dict(site.sql("SELECT id, end_reason FROM sessions")) == {
        lapsed.session_id: "expired",
        recent.session_id: "signed_out",
        live.session_id: None,
    }
    assert count(site, "attempts") > 0
    assert [outcome(live.refresh()), outcome(reset(site.device(), link))] == [200, 204]

    clock.advance(800 * DAY)
    authapp("cleanup")
    tables = ("sessions", "events", "revocations", "one_time_tokens", "attempts", "known_devices", "actors")
    assert [table for table in tables if count(site, table)] == []
    assert count(site, "users") == 2


def test_retention_comes_from_the_option_or_else_the_setting(authapp, site, clock):
    signed_out(site.registered())
    clock.advance(10 * DAY)

    def due(*options, **settings):
        return authapp.json("cleanup", "--dry-run", *options, **settings)["sessions"]

    assert [due(), due(RETENTION="9d"), due("--retention", "11d", RETENTION="9d")] == [0, 1, 0]
    assert [due("--retention", "10d"), due("--retention", "0")] == [1, 1]
    assert authapp("cleanup", "--retention", "9d").stdout.split()[:4] == ["Cleaned", "up:", "sessions", "1"]


@both_backends
def test_revocation_outlives_every_access_token_whatever_the_retention(authapp, site, clock, request):
    revoked, live = signed_out(site.registered()), site.signed_in()
    clock.advance(15 * MINUTE - 1)
    assert authapp.json("cleanup", "--retention", "0")["sessions"] == 1
    if site.services.blacklist:
        request.getfixturevalue("redis_server").run("FLUSHALL")
        site.sync_blacklist()
    assert [outcome(revoked.verify()), outcome(live.verify())] == [REVOKED, 200]
    assert revoked.refresh().status_code == 401

    # A node whose clock is behind still takes the token.
    clock.advance(MAX_SKEW)
    assert authapp.json("cleanup", "--retention", "0")["revocations"] == 0
    clock.advance(3 * MAX_SKEW)
    assert authapp.json("cleanup", "--retention", "0")["revocations"] == 1
    assert outcome(revoked.verify()) == (401, "access_token_expired")


def test_expiry_is_the_same_before_and_after_cleanup(authapp, site, clock):
    device = site.registered(transport="body")
    link = reset_token(site)
    clock.advance(31 * DAY)
    for _ in range(2):
        assert outcome(device.refresh()) == (401, "session_expired")
        assert outcome(reset(site.device(), link)) == (400, "link_invalid")
        authapp("cleanup")
    assert site.events().count(("session_ended", "expired")) == 1


@both_backends
def test_sign_ins_go_on_between_batches_and_a_second_cleaner_waits(authapp, site, monkeypatch):
    monkeypatch.setattr(long_jobs, "BATCH", 3)
    site.registered()
    add_old_events(site, 7)
    sizes = []
    for name, size in clean_up(site.services, DAY):
        if name == "events":
            sizes.append(size)
            site.signed_in()
            assert "Another process is cleaning up" in authapp("cleanup", exits=4).stderr
    assert sizes == [3, 3, 1]
    authapp("cleanup")


@postgres_only
def test_row_in_use_is_left_for_the_next_run(authapp, site):
    add_old_events(site, 3)
    with site.services.database.transaction() as connection:
        connection.exec_driver_sql("SELECT 1 FROM events WHERE occurred_at = 1 FOR UPDATE")
        assert authapp.json("cleanup")["events"] == 2
    assert authapp.json("cleanup")["events"] == 1


def test_run_that_died_is_taken_over_and_cannot_come_back(authapp, site, clock):
    stalled = clean_up(site.services, DAY)
    next(stalled)
    add_old_events(site)
    clean_up_if_due(site.services, clock.now, lambda: False)
    assert count(site, "events") == 1

    clock.advance(MINUTE)
    successor = clean_up(site.services, DAY)
    next(successor)
    with pytest.raises(AlreadyRunning):
        next(stalled)
    assert dict(successor)["events"] == 1


def test_processes_share_one_timetable(make_site, clock):
    first, second, started_at = make_site(), make_site(), clock.now

    def cleans(site, started_at):
        add_old_events(site)
        clean_up_if_due(site.services, started_at, lambda: False)
        return count(site, "events") == 0

    assert [cleans(first, started_at), cleans(second, started_at)] == [True, False]
    clock.advance(6 * HOUR - 1)
    assert not cleans(first, started_at)
    clock.advance(1)
    assert [cleans(second, started_at), cleans(first, started_at)] == [True, False]
    clock.advance(1)
    assert cleans(first, started_at=clock.now)


def test_stopping_server_leaves_the_rest_to_the_next(site, clock):
    add_old_events(site)
    clean_up_if_due(site.services, clock.now, lambda: True)
    assert count(site, "events") == 1
    clock.advance(MINUTE)
    clean_up_if_due(site.services, clock.now - MINUTE, lambda: False)
    assert count(site, "events") == 0


@pytest.mark.long
@pytest.mark.parametrize(
    "command",
    [
        "authapp serve --preload",
        "gunicorn --chdir {root} -c {root}/gunicorn.conf.py wsgi:app",
        "flask --app authapp run --port {port}",
    ],
    ids=lambda command: command.split()[0],
)
def test_server_cleans_at_start_and_then_on_its_timer_with_no_request(site, settings, tmp_path, command):
    port = free_port()
    arguments = [sys.executable, "-m", *(word.format(root=ROOT, port=port) for word in command.split())]
    node = Node(
        tmp_path, {**settings, "PORT": port, "WEB_CONCURRENCY": 2, "CLEANUP_INTERVAL": "1s"}, arguments
    )
    add_old_events(site)
    node.spawn()
    try:
        wait_until(lambda: count(site, "events") == 0 and "Cleaned up" in node.log)
        for _ in range(2):
            add_old_events(site)
            wait_until(lambda: count(site, "events") == 0)
    finally:
        node.stop()
    assert "job failed" not in node.log


@pytest.mark.long
@both_backends
def test_restart_cleans_without_waiting_for_the_interval(authapp, site, serve, clock):
    clock.advance(-MINUTE)
    authapp("cleanup")
    add_old_events(site)
    node = serve()
    wait_until(lambda: "Cleaned up" in node.log)
    assert count(site, "events") == 0
