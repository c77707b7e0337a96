from datetime import datetime

import pytest
import standardwebhooks.webhooks

from authapp.infra import clock
from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.receiver import Receiver
from tests.support.terminal import Terminal


@pytest.fixture
def receiver(monkeypatch):
    """Its clock moves with the site's, and it refuses a timestamp that is five minutes off."""

    class Moved(datetime):
        @classmethod
        def now(cls, tz):
            return datetime.fromtimestamp(clock.now(), tz)

    monkeypatch.setattr(standardwebhooks.webhooks, "datetime", Moved)
    with Receiver() as server:
        yield server


@pytest.fixture
def settings(settings, receiver):
    return {**settings, **receiver.settings}


@pytest.fixture
def authapp(settings, clock):
    return Terminal(settings)
