"""Who gets to hash a password when there are more requests than places. The benchmark has the timings."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from authapp.infra import hash_queue
from authapp.infra.hash_queue import Throttle, WaitingLine
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.servers import wait_until
from tests.support.steps import NEW_PASSWORD, reset, reset_token

BUSY = (503, "unavailable")
FOR_EVER = 60


def flood(site):
    """Leave strangers no place, and no room to wait."""
    site.services.passwords._queue.strangers = WaitingLine(0, 0)


def queue_up(pool, line, action):
    before = line.waiting
    future = pool.submit(action)
    wait_until(lambda: line.waiting > before)
    return future


@sqlite_only
def test_owners_get_in_while_strangers_are_turned_away(site):
    owner = site.registered()
    token = reset_token(site, site.registered("bo@example.com").user["email"])
    flood(site)

    refused = site.device().login()
    assert (outcome(refused), refused.headers["Retry-After"]) == (BUSY, "3")
    assert outcome(owner.login()) == 200
    assert outcome(owner.call("POST", "/auth/reauthenticate", {"password": PASSWORD})) == 200
    change = {"current_password": PASSWORD, "new_password": NEW_PASSWORD}
    assert outcome(owner.call("POST", "/auth/password", change)) == 204
    assert outcome(reset(site.device(), token)) == 204


@sqlite_only
def test_browser_known_to_one_account_learns_nothing_of_another(site):
    site.registered()
    stranger = site.registered("mallory@example.com")
    flood(site)
    taken, free = (stranger.login(email, "a wrong guess") for email in (EMAIL, "nobody@example.com"))
    assert (outcome(taken), taken.data) == (BUSY, free.data)


@sqlite_only
def test_all_browsers_of_an_account_share_its_turns(site, clock):
    owner, browsers = site.registered(), [site.registered("mallory@example.com")]
    browsers.append(site.signed_in("mallory@example.com"))
    flood(site)

    answers = [outcome(browser.login("mallory@example.com")) for browser in browsers * 6]
    assert answers == [200] * hash_queue.TURNS_PER_OWNER + [BUSY] * 2
    assert outcome(owner.login()) == 200
    clock.advance(hash_queue.TURNS_SECONDS)
    assert outcome(browsers[0].login("mallory@example.com")) == 200


def test_owner_goes_ahead_of_accounts_that_keep_asking():
    crowded, served = hash_queue.HashQueue(running=1), []
    regulars = [f"mallory{number}" for number in range(hash_queue.MAX_OWNERS - 1)]
    for each in regulars:
        crowded.run(list, each)
    assert crowded.owners.enter(FOR_EVER)
    crowded._hash_seconds = FOR_EVER

    with ThreadPoolExecutor(hash_queue.MAX_OWNERS) as pool:
        waiting = [
            queue_up(pool, crowded.owners, lambda each=each: crowded.run(lambda: served.append(each), each))
            for each in regulars
        ]
        pool.submit(crowded.run, lambda: served.append("ada"), "ada")
        # The last of them gives up its room, and is served as a stranger.
        waiting[-1].result()
        crowded.owners.leave()
    assert served == [regulars[-1], "ada", *regulars[:-1]]


def test_burst_that_fits_is_served_in_order_however_long_it_waits():
    line, served = hash_queue.HashQueue(running=1).strangers, []

    def take_turn(number):
        assert line.enter(patience=0.01)
        served.append(number)
        line.leave()

    assert line.enter(FOR_EVER)
    with ThreadPoolExecutor(hash_queue.BURST) as pool:
        for number in range(1, hash_queue.BURST):
            queue_up(pool, line, lambda number=number: take_turn(number))
        line.leave()
    assert served == list(range(1, 20))


def test_overflow_is_refused_at_once_and_ends_a_long_wait():
    line = WaitingLine(places=1, capacity=2)
    assert line.enter(FOR_EVER)
    with ThreadPoolExecutor(1) as pool:
        waiter = queue_up(pool, line, lambda: line.enter(patience=0.01))
        assert not line.enter(FOR_EVER)
        assert waiter.result(timeout=10) is False
    line.leave()
    assert (line.waiting, line.enter(FOR_EVER)) == (0, True)


def test_line_stays_short_while_the_lane_overflows():
    line = WaitingLine(places=1, capacity=6)
    assert line.enter(FOR_EVER)
    with ThreadPoolExecutor(5) as pool:
        waiters = [queue_up(pool, line, lambda: line.enter(FOR_EVER)) for _ in range(5)]
        assert not line.enter(FOR_EVER)
        line.leave()
        assert (line.enter(FOR_EVER), line.waiting) == (False, 4)
        for _ in range(4):
            line.leave()
    assert all(waiter.result() for waiter in waiters)


def test_refusals_are_held_only_past_their_rate_and_while_there_is_room(monkeypatch):
    pauses = []
    monkeypatch.setattr(time, "monotonic", lambda: 100.0)
    monkeypatch.setattr(time, "sleep", pauses.append)
    for throttle in (Throttle(per_second=4, room=1), Throttle(per_second=4, room=0)):
        for _ in range(9):
            throttle.hold(longest=0.6)
    assert pauses == [0.25, 0.5, 0.6, 0.6]


def test_hash_that_fails_gives_its_place_back():
    single = hash_queue.HashQueue(running=1)
    for owner in (None, "ada"):
        with pytest.raises(ZeroDivisionError):
            single.run(lambda: 1 / 0, owner)
        assert single.run(list, owner) == []


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives a thread a priority of its own")
def test_only_a_strangers_hash_gives_way_to_other_requests():
    before, single = os.nice(0), hash_queue.HashQueue(running=1)
    seen = [single.run(lambda: os.nice(0), owner) for owner in (None, "ada")]
    assert (seen, os.nice(0)) == ([min(before + 5, 19), before], before)
