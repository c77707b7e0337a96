"""Run in a fresh process, as a test suite with no teardown: make an app for each test, and print what is left.

It reads JSON: `settings`, the number of `tests`, and `testing`, which is "before" or "after" `init_app`, or "never".
Python's own collections are off, so nothing can depend on one that comes in time.
"""

import gc
import json
import sys
import weakref
from pathlib import Path

from flask import Flask

import authapp
from authapp.flows.core import Services
from authapp.testing import sign_in
from tests.support.servers import wait_until


def create_app(settings, testing):
    app = Flask("host")
    app.config.update({f"AUTHAPP_{name}": value for name, value in settings.items()})
    app.testing = testing == "before"
    auth = authapp.Authapp(app)
    app.testing = testing != "never"
    # A function of the app's that refers to the app, as any in a factory may.
    auth.before_registration(lambda email, name: app.name)
    app.get("/notes")(authapp.login_required(lambda: authapp.current_user.email))
    return app


def run_test(app, email):
    client = app.test_client()
    sign_in(client, email)
    assert client.get("/notes").text == email
    with app.app_context():
        authapp.invite_user(f"friend-of-{email}")
    return weakref.ref(app)


def in_use():
    """The system's threads, so that watchdogs count too, and the open files and sockets."""
    return [len(list(Path("/proc/self", name).iterdir())) for name in ("task", "fd")]


def main(settings, tests, testing):
    gc.disable()
    gc.freeze()
    at_first, apps, seen = in_use(), [], []
    for number in range(tests):
        apps.append(run_test(create_app(settings, testing), f"user{number}@example.com"))
        seen.append(in_use())
    gc.collect()
    alive = sum(app() is not None for app in apps)
    wait_until(lambda: in_use() == at_first, seconds=30)
    gc.collect()
    alive += sum(type(each) is Services for each in gc.get_objects())
    print(json.dumps({"alive": alive, "most_threads": max(threads for threads, _ in seen)}))


if __name__ == "__main__":
    main(**json.load(sys.stdin))
