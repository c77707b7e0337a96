import pytest

from authapp.flows.operator import administer, overview
from authapp.flows.sessions import sign_out_everyone
from authapp.flows.sessions.sign_out_everyone import HOLD_SECONDS, resume_sign_outs, under_way
from tests.admin.scene import ADMIN, ADMIN_EMAIL, add_sessions, add_users, words
from tests.support.backends import sqlite_only
from tests.support.devices import PASSWORD, RemoteDevice, outcome
from tests.support.servers import wait_until
from tests.support.site import MINUTE, OPERATOR, at_once

PATH = f"{ADMIN}/sign-out-everyone"
REVOKED = (401, "session_revoked")


@pytest.fixture
def crowd(site, monkeypatch):
    """More batches than fit in one turn."""
    monkeypatch.setattr(sign_out_everyone, "BATCH", 10)
    monkeypatch.setattr(sign_out_everyone, "BATCHES_IN_A_TURN", 2)
    add_sessions(site, add_users(site, 7), 45)


def live(site):
    return overview.figures(site.services).active_sessions


def test_everyone_but_this_device(site, admin, ada, crowd):
    admins_phone = site.signed_in(ADMIN_EMAIL)

    page = admin.submit(PATH, keep_current="on")

    assert "Everyone else is signed out. Overview Active sessions 1 " in words(page)
    assert [outcome(each.verify()) for each in (ada, admins_phone, admin)] == [REVOKED, REVOKED, 200]
    done = site.sql("SELECT kind, count(*) FROM events WHERE actor = :id GROUP BY kind", id=admin.user["id"])
    assert dict(done) == {"everyone_signed_out": 1, "session_ended": 47}


@sqlite_only
def test_this_device_too(site, admin, ada):
    page = admin.submit(PATH)
    assert (page.request.path, admin.refresh_token, live(site)) == ("/account/login", None, 0)


def test_the_job_finishes_for_a_process_that_died_and_spares_later_sign_ins(site, admin, crowd, clock):
    assert next(administer.sign_out_everyone(site.services, OPERATOR)) == 10
    resume_sign_outs(site.services)
    assert live(site) == 36

    clock.advance(HOLD_SECONDS + MINUTE)
    back_again = site.signed_in(ADMIN_EMAIL)
    page = words(back_again.page(f"{ADMIN}?notice=sign_out_everyone"))
    assert "Everyone is being signed out" in page
    assert "Everyone else is signed out" not in page
    resume_sign_outs(site.services)

    assert (under_way(site.services), live(site), outcome(back_again.verify())) == ([], 1, 200)
    assert site.sql("SELECT DISTINCT actor FROM events WHERE kind = 'session_ended'") == [("command line",)]


def test_orders_that_overlap_end_each_session_once(site, crowd):
    ended = at_once([lambda: sum(administer.sign_out_everyone(site.services, OPERATOR))] * 3)
    assert (sum(ended), live(site), under_way(site.services)) == (45, 0, [])
    assert site.sql("SELECT count(*) FROM events WHERE kind = 'session_ended'") == [(45,)]


@pytest.mark.long
@sqlite_only
def test_a_server_answers_after_one_turn_and_finishes_in_the_background(site, admin, serve):
    add_sessions(
        site, add_users(site, 100), sign_out_everyone.BATCH * (sign_out_everyone.BATCHES_IN_A_TURN + 1)
    )
    browser = RemoteDevice(serve().url)
    browser.login(ADMIN_EMAIL, PASSWORD)

    answer = browser.send("POST", PATH, data={"keep_current": "on"}, allow_redirects=False)

    assert answer.status_code == 303
    wait_until(lambda: not under_way(site.services))
    assert (live(site), outcome(browser.verify())) == (1, 200)
