import pytest

from authapp.methods.providers.visits import client_of
from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.provider import StandIn


@pytest.fixture
def provider(listen):
    stand_in = StandIn(listen)
    yield stand_in
    stand_in.released.set()
    # A later stand-in may get the same port.
    client_of.cache_clear()


@pytest.fixture
def site(make_site, provider):
    return make_site(**provider.settings())
