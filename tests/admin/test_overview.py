import re
import time
from datetime import date

import pytest

from authapp.flows.operator import overview
from authapp.web.admin import chart_of
from tests.admin.scene import ADMIN, add_events, add_sessions, add_users, words
from tests.support.backends import sqlite_only
from tests.support.site import DAY, MINUTE

MARCH_1_2030 = 1898553600


@pytest.fixture
def in_tokyo():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "Asia/Tokyo")
        time.tzset()
        yield
    time.tzset()


def test_figures_follow_what_happens(site, admin, ada, clock):
    site.signed_in(remember=False)
    site.device().login(password="a wrong guess")
    spent = ada.refresh_token
    ada.refresh()
    clock.advance(MINUTE)
    ada.refresh_token = spent
    ada.refresh()

    page = words(admin.page(ADMIN))

    assert "Active sessions 2 Users 2" in page
    assert re.search("Sign-ins 3 .* Failed sign-ins 1 .* Caught replays 1 ", page)
    assert "about" not in page
    assert "Counted" not in page
    clock.advance(DAY)
    figures = overview.figures(site.services)
    assert (figures.active_sessions, figures.users, figures.administrators, figures.disabled_users) == (
        1,
        2,
        1,
        0,
    )


def test_days_turn_at_midnight_in_utc(in_tokyo, site, clock):
    clock.now = MARCH_1_2030 + DAY - 1
    oldest = MARCH_1_2030 - 29 * DAY
    add_events(site, "signed_in", [oldest - 0.001, oldest, MARCH_1_2030 - 0.001, MARCH_1_2030, clock.now])

    days = overview.figures(site.services).days

    assert len(days) == 30
    counted = {day.date: day.sign_ins for day in days if day.sign_ins}
    assert counted == {date(2030, 1, 31): 1, date(2030, 2, 28): 1, date(2030, 3, 1): 2}


def test_large_tables_are_estimated_and_the_page_says_so(site, admin, monkeypatch):
    monkeypatch.setattr(overview, "SAMPLE_SIZE", 400)
    monkeypatch.setattr(overview, "EXACT_BELOW", 1000)
    add_sessions(site, add_users(site, 600), 3000, ended_one_in=3)

    page = words(admin.page(ADMIN))

    estimate = re.search(r"Active sessions about (\d,\d00) Users 601 .*estimate from a sample", page)[1]
    assert int(estimate.replace(",", "")) == pytest.approx(2000, rel=0.15)
    assert overview.figures(site.services).active_sessions == 2001


@sqlite_only
def test_a_busy_chart_is_kept_for_five_minutes_and_the_page_says_so(site, admin, clock):
    add_events(site, "sign_in_failed", [clock.now] * overview.KEEP_DAYS_FROM)
    admin.page(ADMIN)
    site.device().login(password="a wrong guess")

    clock.advance(4 * MINUTE)
    assert re.search("Failed sign-ins 5,000 .* Counted 4 minutes ago", words(admin.page(ADMIN)))
    clock.advance(MINUTE)
    assert re.search("Failed sign-ins 5,001 .* Counted just now", words(admin.page(ADMIN)))


@pytest.mark.parametrize(
    ("values", "top", "heights"),
    [([0, 0], 1, [0, 0]), ([7, 4], 8, [87.5, 50]), ([1, 0, 95_000], 100_000, [3, 0, 95]), ([10], 10, [100])],
)
def test_bars_are_to_scale_and_one_event_always_shows(values, top, heights):
    chart = chart_of(values)
    assert (chart["top"], [bar["height"] for bar in chart["bars"]]) == (top, heights)
    assert all(bar["x"] + bar["width"] < 100 and bar["y"] + bar["height"] == 100 for bar in chart["bars"])
