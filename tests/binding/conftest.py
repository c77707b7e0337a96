import contextlib

import pytest

from tests.page_session.conftest import HostSite
from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.binding import ORIGIN, Chrome


@pytest.fixture
def make_site(settings, clock):
    """Each call is another node of a host app that mounts authapp and enforces binding."""
    usual = {**settings, "PUBLIC_URL": ORIGIN, "DEVICE_BINDING": "enforce", "REFRESH_GRACE": 30}
    with contextlib.ExitStack() as stack:
        yield lambda **more: stack.enter_context(contextlib.closing(HostSite(usual | more, {})))


@pytest.fixture
def owner(site):
    """Signed in and bound."""
    browser = Chrome(site.app)
    assert browser.register().status_code == 201
    assert browser.instructions
    return browser
