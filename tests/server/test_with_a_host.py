"""authapp's gunicorn configuration, for an app that has settings of its own."""

import email
import email.policy
import subprocess

import pytest
import requests

from authapp.server import thread_count
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, RemoteDevice, outcome
from tests.support.servers import GUNICORN, Node, environment, wait_until
from tests.support.site import at_once, link_in

APP = """
import os, threading
import authapp
from flask import Flask, request

app = Flask(__name__)
settings = {{"DATA_DIR": os.path.abspath("data"), "BCRYPT_ROUNDS": 4, **{more!r}}}
{adding}
app.get("/url", endpoint="url")(lambda: request.url)
app.get("/notes", endpoint="notes")(authapp.login_required(lambda: authapp.current_user.email))
together = threading.Barrier({together})
app.get("/together", endpoint="together")(lambda: str(together.wait(30)))
"""
EXTENSION = (
    'app.config.update({"AUTHAPP_" + name: value for name, value in settings.items()}); authapp.Authapp(app)'
)
THE_APPS_OWN = {
    "SECRET_KEY": "short",
    "DATABASE_URL": "mysql://localhost/shop",
    "LOG_LEVEL": "TRACE",
    "HOST": "http://localhost:5000",
    "PUBLIC_URL": "https://cdn.example.com/assets",
}
MOUNT = f"authapp.mount(app, settings | {dict.fromkeys(THE_APPS_OWN)})"


class Host(Node):
    def __init__(self, folder, variables, adding=EXTENSION, more=None, together=1):
        (folder / "shop.py").write_text(APP.format(adding=adding, more=more or {}, together=together))
        super().__init__(folder, {"WEB_CONCURRENCY": 1, **variables}, [*GUNICORN[:-1], "shop:app"])
        self.url += variables.get("SCRIPT_NAME", "")

    def wait(self):
        return self.wait_until_ready(lambda: self.get("/readyz").ok, [requests.ConnectionError])

    def get(self, path, headers=None):
        return requests.get(self.url + path, headers=headers, timeout=60, allow_redirects=False)


def in_instance_folder(folder):
    """An installation there would have been made by the configuration, which cannot see the app's DATA_DIR."""
    return [each.name for each in (folder / "instance").iterdir()]


@pytest.mark.parametrize("adding", [EXTENSION, MOUNT], ids=["Authapp", "mount"])
def test_it_starts_beside_the_apps_own_settings_and_shows_what_plain_gunicorn_would(tmp_path, adding):
    with Host(tmp_path, THE_APPS_OWN, adding) as node:
        assert outcome(RemoteDevice(node.url).register()) == 201
        assert node.get("/url").text == f"{node.url}/url"
        assert node.get("/url", {"X-Forwarded-Proto": "https"}).text.startswith("https://")
        assert node.get("/shop/url", {"SCRIPT_NAME": "/shop"}).text == f"{node.url}/shop/url"
    assert in_instance_folder(tmp_path) == ["authapp-data-dirs.txt"]


def test_script_name_in_the_environment(tmp_path):
    with Host(tmp_path, {"SCRIPT_NAME": "/shop"}) as node:
        ada = RemoteDevice(node.url)
        assert ada.send("GET", "/notes").url == f"{node.url}/account/login?next=/shop/notes"
        assert [outcome(ada.register()), outcome(ada.refresh())] == [201, 200]
        assert ada.send("GET", "/notes").text == EMAIL
        (path,) = wait_until(lambda: list(tmp_path.glob("data/mail/*.eml")))
    message = email.message_from_bytes(path.read_bytes(), policy=email.policy.default)
    assert link_in(message).startswith(f"{node.url}/account/verify-email?")
    assert in_instance_folder(tmp_path) == ["authapp-data-dirs.txt"]


@pytest.mark.long
def test_providers_in_the_apps_config_get_their_threads(tmp_path):
    github = {
        "PROVIDERS": "github",
        "PROVIDER_GITHUB_CLIENT_ID": "id",
        "PROVIDER_GITHUB_CLIENT_SECRET": "secret",
    }
    count = thread_count(1)
    with Host(tmp_path, {}, more=github, together=count) as node:
        assert at_once([lambda: node.get("/together").status_code] * count) == [200] * count


@sqlite_only
def test_alone_it_takes_no_prefix_or_scheme_from_a_header(serve):
    headers = {"SCRIPT_NAME": "/shop", "X-Forwarded-Proto": "https", "X-Forwarded-Ssl": "off"}

    assert requests.get(f"{serve().url}/healthz", headers=headers, timeout=60).status_code == 200


@pytest.mark.parametrize(
    ("app", "variables", "told"),
    [
        ("authapp:create_app()", {"REFRESH_GRACE": "long"}, "Error: REFRESH_GRACE must be"),
        ("shop:app", {"AUTHAPP_PORT": "http"}, "Error: AUTHAPP_PORT must be"),
    ],
)
def test_a_bad_setting_that_can_only_be_authapps_stops_the_start(app, variables, told):
    command = [*GUNICORN[:-1], "--check-config", app]

    result = subprocess.run(command, env=environment(variables), capture_output=True, text=True, check=False)

    assert (result.returncode, result.stderr[: len(told)]) == (1, told)
