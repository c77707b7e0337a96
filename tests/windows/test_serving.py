"""The main job on Windows, under `flask run` and `authapp serve`, and an app's own tests."""

import contextlib
import http.client
import json
import re
import shlex
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
import requests

from tests.support.backends import postgres_only, sqlite_only
from tests.support.devices import EMAIL, PASSWORD, RemoteDevice, outcome
from tests.support.places import write_geoip_database
from tests.support.projects import prefixed
from tests.support.receiver import Receiver
from tests.support.servers import ROOT, free_port, wait_until
from tests.windows.wine import windows_path

pytestmark = pytest.mark.long

README = (ROOT / "README.md").read_text()
README_APP = re.search(r"```python\n(.*?)```", README, re.DOTALL)[1]
SERVE = ("-m", "authapp", "serve")
SERVE_A_FAULTY_APP = """
import os, authapp
from authapp.server.waitress_server import serve

app = authapp.create_app()
sound = app.wsgi_app
app.wsgi_app = lambda environ, start: 1 / 0 if "broken" in environ["PATH_INFO"] else sound(environ, start)
serve(app, [("127.0.0.1", int(os.environ["PORT"]))])
"""


def do_the_main_job(url, folder):
    owner, thief, phone = RemoteDevice(url), RemoteDevice(url), RemoteDevice(url)
    assert outcome(owner.register()) == 201
    assert outcome(phone.login(password="not the password")) == (401, "invalid_credentials")
    assert [outcome(phone.login()), outcome(phone.refresh()), outcome(phone.verify())] == [200] * 3

    thief.http.cookies.set("refresh_token", owner.http.cookies["refresh_token"])
    assert outcome(owner.refresh()) == 200
    assert outcome(thief.refresh()) == (401, "refresh_token_reused")
    assert [outcome(owner.refresh()), outcome(owner.verify())] == [(401, "session_revoked")] * 2
    # A background job writes it.
    wait_until(lambda: any(b"stolen" in path.read_bytes() for path in folder.glob("instance/mail/*.eml")))

    assert phone.call("POST", "/auth/logout").ok
    assert outcome(phone.verify()) == (401, "session_revoked")


def signed_in_at(url):
    """The page at `url`, as a browser gets it after being sent to sign in."""
    browser = requests.Session()
    login = browser.get(url)
    assert "/account/login" in login.url
    return browser.post(
        login.url, {"email": EMAIL, "password": PASSWORD}, headers={"Origin": url.rstrip("/")}
    )


def is_answering(url):
    with contextlib.suppress(requests.RequestException):
        return requests.get(f"{url}/healthz", timeout=0.3).ok


def for_the_extension(settings, port):
    """The bare PORT is the test's own: it says where to wait for the server."""
    return {**prefixed(settings), "PORT": port}


def test_the_readmes_app(windows, settings, folder):
    (folder / "app.py").write_text(README_APP)
    port = free_port()
    command = re.search(r"^flask --app[^#\n]*", README, re.MULTILINE)[0].replace("8000", str(port))

    with windows.server("-m", *shlex.split(command), settings=for_the_extension(settings, port)) as server:
        do_the_main_job(server.url, folder)
        assert f"Hello, {EMAIL}" in signed_in_at(f"{server.url}/").text
    assert "Traceback" not in server.log


@sqlite_only
def test_the_docs_command_for_an_app_under_waitress(windows, settings, folder):
    (folder / "app.py").write_text(README_APP)
    options = re.search(r"^waitress-serve (.*)", (ROOT / "docs/windows.md").read_text(), re.MULTILINE)[1]
    port = free_port()
    settings = for_the_extension({**settings, "TRUSTED_PROXIES": 1}, port)

    with windows.server(
        "-m", "waitress", *options.replace("8000", str(port)).split(), settings=settings
    ) as server:
        device = RemoteDevice(server.url)
        device.http.headers["X-Forwarded-For"] = "203.0.113.9"
        device.register()
        assert [each["ip"] for each in device.sessions()] == ["203.0.113.9"]


def test_serve(windows, settings, folder):
    with (
        Receiver() as receiver,
        windows.server(
            *SERVE, settings={**settings, **receiver.settings, "METRICS_TOKEN": "m" * 32}
        ) as server,
    ):
        do_the_main_job(server.url, folder)
        wait_until(lambda: "user.registered" in receiver.types())
        device = RemoteDevice(server.url)

        # A command works beside it, and takes a password from a pipe as UTF-8.
        password = "żółć und Grüße 密码"
        windows.authapp("users", "create", "zoe@example.com", stdin=f"{password}\r\n", settings=settings)
        assert outcome(device.login("zoe@example.com", password)) == 200

        styles = device.send("GET", "/static/authapp.css")
        assert (styles.headers["Server"], styles.headers["Content-Type"]) == (
            "waitress",
            "text/css; charset=utf-8",
        )
        metrics = device.send("GET", "/metrics", headers={"Authorization": f"Bearer {'m' * 32}"})
        assert re.search(r'route="/auth/register",status="201"} 1\.0', metrics.text)
    assert server.process.returncode == 0
    assert not re.search("Traceback|Redis|job failed", server.log)


@sqlite_only
def test_serve_behind_a_proxy(windows, settings, folder):
    places = write_geoip_database(folder / "places.mmdb", {"81.2.69.0/24": {"city": "London"}})
    port = free_port()
    settings |= {"TRUSTED_PROXIES": 1, "GEOIP_DATABASE": windows_path(places), "WEB_CONCURRENCY": 2}
    server = windows.server(*SERVE, "--threads", "4", "-b", f"127.0.0.1:{port}", settings=settings)
    server.port, server.url = port, f"http://127.0.0.1:{port}"

    with server:
        device = RemoteDevice(server.url)
        device.http.headers["X-Forwarded-For"] = "203.0.113.9, 81.2.69.1"
        device.register()
        assert [(each["ip"], each["location"]) for each in device.sessions()] == [("81.2.69.1", "London")]

        # Windows lets nobody replace a file that is held open.
        write_geoip_database(folder / "new.mmdb", {"81.2.69.0/24": {"city": "Leeds"}})
        windows.python("-c", "import os; os.replace('new.mmdb', 'places.mmdb')")
        device.login()
        assert "Leeds" in [each["location"] for each in device.sessions()]

        large = b" " * 100_000
        for body in (large, iter([large])):
            assert outcome(device.send("POST", "/auth/login", data=body)) == (413, "request_too_large")
        too_large = {"Content-Length": "1000000"}
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            connection.request("POST", "/auth/login", headers=too_large)
            assert connection.getresponse().status == 413
    assert "Leave WEB_CONCURRENCY unset" in server.log


def test_a_port_that_is_served_stops_a_second_server_and_does_not_trouble_check(windows):
    with windows.server(*SERVE, settings={}) as server:
        same_port = {"PORT": server.port}
        assert f"{server.port})" in windows.authapp("serve", settings=same_port, exits=1)
        findings = json.loads(windows.authapp("check", "--json", settings=same_port))
    assert [each["part"] for each in findings if each["status"] != "ok"] == ["mail"]


def test_serve_says_that_gunicorns_options_do_not_apply(windows):
    assert "--workers cannot be used on Windows" in windows.authapp("serve", "--workers", "4", exits=2)


@postgres_only
def test_ctrl_c_lets_a_running_request_finish(windows, settings):
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'users'::regclass"
    with (
        windows.server(*SERVE, settings={**settings, "BACKGROUND_JOBS": "off"}) as server,
        ThreadPoolExecutor() as pool,
        psycopg.connect(settings["DATABASE_URL"]) as database,
    ):
        database.execute("LOCK TABLE users")
        answer = pool.submit(RemoteDevice(server.url).register)
        wait_until(lambda: database.execute(waiting).fetchone()[0])

        server.process.send_signal(signal.SIGINT)
        wait_until(lambda: not is_answering(server.url))
        database.rollback()

        assert outcome(answer.result()) == 201
        assert server.process.wait(60) == 0


@postgres_only
def test_a_frozen_database_does_not_hang_a_request(windows, settings, postgres):
    with windows.server(*SERVE, settings={**settings, "BACKGROUND_JOBS": "off"}) as server:
        device = RemoteDevice(server.url)
        device.register()
        with postgres.frozen():
            assert outcome(device.refresh()) == (503, "unavailable")
        assert outcome(device.refresh()) == 200


def test_waitress_logs_a_failure_as_json_and_without_the_path(windows):
    with windows.server("-c", SERVE_A_FAULTY_APP, settings={}) as server:
        assert requests.get(f"{server.url}/broken/a-token").status_code == 500
        wait_until(lambda: '"message":"Exception while serving a request"' in server.log)
    assert "a-token" not in server.log


def test_the_single_page_example_stops_cleanly(windows):
    server = windows.server(
        ROOT / "examples/spa/run.py", free_port(), port := free_port(), settings={"PORT": port}
    )
    with server:
        assert outcome(RemoteDevice(f"http://127.0.0.1:{port}").register()) == 201
    assert server.process.returncode == 0, server.log


@sqlite_only
def test_the_reloader_and_the_wsgi_file(windows, settings, folder):
    shutil.copy(ROOT / "wsgi.py", folder)
    port = free_port()
    command = ("-m", "flask", "--app", "wsgi", "run", "--debug", "--port", port)
    with windows.server(*command, settings={**settings, "PORT": port}) as server:
        assert outcome(RemoteDevice(server.url).register()) == 201
        wait_until(lambda: list(folder.glob("instance/mail/*.eml")))
        # The reloader only waits for its child, so an interrupt of it alone would stop nothing.
        server.kill()


def test_an_apps_own_tests_sign_in_with_the_helper(windows, settings, backend, folder):
    shutil.copytree(
        ROOT / "examples/notes", folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("instance")
    )
    # Its tests each expect a database of their own, as SQLite gives them.
    chosen, passed = ((), 3) if backend == "sqlite" else (("-k", "staff"), 1)
    settings.pop("DATA_DIR", None)
    assert f"{passed} passed" in windows.python("-m", "pytest", *chosen, settings=prefixed(settings))
