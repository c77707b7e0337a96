"""Under real servers, with several workers."""

import contextlib
import json
import sys

import pytest
import requests

from tests.install.conftest import is_migrated  # noqa: F401
from tests.support.backends import both_backends, sqlite_only
from tests.support.devices import EMAIL, PASSWORD, RemoteDevice, outcome
from tests.support.servers import ROOT, SERVE, Node, Postgres, free_port
from tests.support.site import at_once

PLAIN_GUNICORN = [sys.executable, "-m", "gunicorn", "wsgi:app"]


@pytest.mark.long
def test_four_workers_on_an_empty_folder_agree_on_secrets_and_share_sqlite(tmp_path):
    port = free_port()
    command = [*PLAIN_GUNICORN, "--workers", 4, "--threads", 8, "--bind", f"127.0.0.1:{port}"]
    with Node(tmp_path, {"PORT": port, "BCRYPT_ROUNDS": 4}, command) as node:
        assert outcome(RemoteDevice(node.url).register()) == 201
        devices = [RemoteDevice(node.url) for _ in range(20)]

        def busy(device):
            return lambda: [outcome(step()) for step in (device.login, *[device.refresh, device.verify] * 5)]

        assert at_once([busy(device) for device in devices]) == [[200] * 11] * 20

        node.stop()
        node.start()
        assert {outcome(step()) for device in devices for step in (device.verify, device.refresh)} == {200}


@pytest.mark.long
@both_backends
def test_two_instances_start_on_one_empty_database_and_a_sign_out_holds_on_both(settings, tmp_path):
    shared = {**settings, "WEB_CONCURRENCY": 2, "PUBLIC_URL": "http://localhost"}
    with contextlib.ExitStack() as stack:
        nodes = [Node(tmp_path, shared).spawn() for _ in range(2)]
        for node in nodes:
            stack.callback(node.stop)
        here, there = (RemoteDevice(node.wait().url) for node in nodes)
        here.register()

        for _ in range(5):
            there.login()
            assert outcome(there.verify()) == 200
            here.call("DELETE", f"/auth/sessions/{there.session_id}")
            assert outcome(there.verify()) == (401, "session_revoked")


@pytest.mark.long
@both_backends
def test_eight_tabs_with_one_cookie_jar(serve, make_site, clock):
    node = serve(WEB_CONCURRENCY=2, PUBLIC_URL="http://localhost:8000")
    browser = RemoteDevice(node.url)
    browser.register()

    assert [outcome(response) for response in at_once([browser.refresh] * 8)] == [200] * 8

    assert len(browser.sessions()) == 1
    clock.advance(3600)
    later = make_site().device()
    later.refresh_token = browser.http.cookies["refresh_token"]
    assert outcome(later.refresh()) == 200


@sqlite_only
def test_flask_run_and_either_name_for_this_machine(settings, tmp_path):
    port = free_port()
    command = [sys.executable, "-m", "flask", "--app", ROOT / "wsgi.py", "run", "--port", port]
    with Node(tmp_path, {**settings, "PORT": port}, command) as node:
        RemoteDevice(node.url).register()
        for url in (node.url, f"http://127.0.0.1:{port}"):
            form = {"email": EMAIL, "password": PASSWORD}
            page = RemoteDevice(url).send("POST", "/account/login", data=form, headers={"Origin": url})
            assert (page.status_code, page.url) == (200, f"{url}/account/sessions")


@sqlite_only
def test_chunked_body_is_held_to_the_same_limit(serve):
    url, body = f"{serve().url}/auth/register", json.dumps({"email": EMAIL, "password": PASSWORD}).encode()
    headers = {"Content-Type": "application/json"}
    answers = [
        outcome(requests.post(url, iter([body.ljust(size)]), headers=headers)) for size in (65537, 65536)
    ]
    assert answers == [(413, "request_too_large"), 201]


@pytest.mark.long
@sqlite_only
def test_first_request_after_postgres_restarts(serve):
    with Postgres() as postgres:
        device = RemoteDevice(
            serve(DATABASE_URL=postgres.new_database().replace("postgresql:", "postgres:")).url
        )
        device.register()
        postgres.stop()
        postgres.start()
        assert outcome(device.refresh()) == 200


@pytest.mark.parametrize(
    ("command", "exit_code"), [(PLAIN_GUNICORN, 4), (SERVE, 1)], ids=["gunicorn", "serve"]
)
def test_bad_setting_stops_the_start(tmp_path, command, exit_code):
    node = Node(tmp_path, {"REFRESH_GRACE": "long"}, command).spawn()
    try:
        assert node.process.wait(60) == exit_code
    finally:
        node.stop()
    assert "REFRESH_GRACE must be a duration" in node.log
    assert "Traceback" not in node.log
