"""Time in which nobody could refresh does not count against the grace period, whoever saw the outage."""

import contextlib
import sqlite3

import psycopg
import pytest

from authapp.infra.database import postgres, sqlite
from authapp.infra.database.connections import OUTAGES
from authapp.runtime import _try_to_write
from tests.support.devices import outcome


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(sqlite, "BUSY_SECONDS", 0.05)


@contextlib.contextmanager
def writes_blocked(url, monkeypatch):
    """Reading goes on."""
    if url.startswith("sqlite"):
        with contextlib.closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as blocker:
            blocker.execute("BEGIN EXCLUSIVE")
            yield
    else:
        with psycopg.connect(url) as blocker, monkeypatch.context() as patch:
            blocker.execute("LOCK sessions IN EXCLUSIVE MODE")
            patch.setattr(postgres.PostgresConnection, "patience", 0.5)
            yield


@pytest.mark.parametrize("retry_reaches", ["the same worker", "another worker", "another node"])
def test_a_lost_reply_just_before_writes_are_blocked(
    make_site, settings, clock, monkeypatch, tmp_path, retry_reaches
):
    site = make_site(REFRESH_GRACE=12)
    elsewhere = {"DATA_DIR": tmp_path / "other"} if retry_reaches == "another node" else {}
    other = site if retry_reaches == "the same worker" else make_site(REFRESH_GRACE=12, **elsewhere)
    device = site.registered(transport="body")
    spent = device.refresh_token
    device.refresh()
    device.refresh_token = spent

    with writes_blocked(settings["DATABASE_URL"], monkeypatch):
        for seconds in (0, 15):
            clock.advance(seconds)
            assert outcome(device.refresh()) == (503, "unavailable")
            if elsewhere:
                with pytest.raises(OUTAGES):
                    _try_to_write(other.services)

    retrying = other.device()
    retrying.body_token = spent
    assert outcome(retrying.refresh()) == 200
    clock.advance(12)
    assert outcome(device.refresh()) == (401, "refresh_token_reused")
