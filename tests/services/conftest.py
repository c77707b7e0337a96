import contextlib
import threading

import pytest
from flask import Flask
from werkzeug.serving import make_server

import authapp


@pytest.fixture
def backend():
    """Little here depends on the database. What does asks for both."""
    return "sqlite"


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


@pytest.fixture
def listen():
    """Serve a WSGI app on loopback, from a thread of this process. Returns the server."""
    with contextlib.ExitStack() as stack:

        def listen(app, port=0):
            server = make_server("127.0.0.1", port, app, threaded=True)
            threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
            stack.callback(server.shutdown)
            return server

        yield listen
