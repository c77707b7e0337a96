import pytest
from flask import Flask

import authapp
from tests.page_session.conftest import host, make_host  # noqa: F401
from tests.support.backends import sqlite_unless_marked  # noqa: F401


@pytest.fixture
def mount(settings, clock):
    """Mount the test's installation on an app, or on a new empty one. Returns the app."""
    mounted = []

    def mount(app=None, **more):
        mounted.append(app or Flask("host"))
        authapp.mount(mounted[-1], {**settings, "BACKGROUND_JOBS": "off", **more})
        return mounted[-1]

    yield mount
    for app in mounted:
        if "authapp" in app.extensions:
            app.extensions["authapp"].services.database.engine.dispose()
