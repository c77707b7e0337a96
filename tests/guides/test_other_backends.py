"""docs/guides/other-backends.md, followed step by step."""

import json
import os
import socket
import sys
from pathlib import Path

import pytest
import requests

from tests.support import npm
from tests.support.devices import PASSWORD, RemoteDevice
from tests.support.guides import Guide, replaced
from tests.support.servers import ROOT, find_program, free_port, wait_until

pytestmark = pytest.mark.long

READER = "you@example.com"


class Reader:
    """Someone in an empty folder, with other ports than the guide's."""

    def __init__(self, folder):
        self.folder, self.guide = folder, Guide("other-backends.md")
        self.ports = {port: free_port() for port in ("8000", "8080", "9000")}
        self.guide.write_files(folder, self.ports)
        (folder / ".env").write_text(f"PORT={self.ports['8000']}\nWEB_CONCURRENCY=1\nBCRYPT_ROUNDS=4\n")

    def run(self, *parts):
        """The commands that contain those parts, in one shell."""
        return npm.run(" && ".join(map(self._command, parts)), self.folder)

    def start(self, part, port):
        def accepts():
            socket.create_connection(("127.0.0.1", self.ports[port]), timeout=5).close()
            return True

        return npm.Script(self._command(part), self.folder, accepts)

    def _command(self, part):
        return replaced(self.guide.command(part), self.ports)


@pytest.fixture
def reader(tmp_path, monkeypatch):
    # The tests' own virtual environment stands in for the reader's.
    programs = [Path(sys.executable).parent, os.environ["PATH"], "/usr/sbin"]
    monkeypatch.setenv("PATH", os.pathsep.join(map(str, programs)))
    monkeypatch.setenv("AUTHAPP", str(ROOT))
    return Reader(tmp_path / "project")


def test_a_service_checks_tokens_changes_a_user_and_hears_of_it(reader):
    for program in ("curl", "jq"):
        find_program(program)
    reader.run("SERVICE_TOKEN=", "WEBHOOK_URL=", "--webhook")
    npm.link_package(reader.folder, "standardwebhooks")
    url = f"http://127.0.0.1:{reader.ports['9000']}"

    with reader.start("service.mjs", "9000") as service, reader.start("authapp serve", "8000"):
        assert json.loads(reader.run("/auth/register", "/trial")) == {"email": READER, "plan": "trial"}
        wait_until(lambda: "user.updated" in service.log)
        heard = ("user.registered", "session.started", "user.updated")
        assert service.log.splitlines() == [f"{kind} {READER}" for kind in heard]
        assert requests.post(f"{url}/webhooks", json={"type": "user.deleted"}).status_code == 401

        device = RemoteDevice(f"http://localhost:{reader.ports['8000']}")
        device.login(READER, "correct horse battery")
        assert device.call("GET", "/auth/verify").json()["plan"] == "trial"
        bearer = {"Authorization": f"Bearer {device.access_token}"}
        device.send("DELETE", "/auth/refresh")
        assert requests.post(f"{url}/trial", headers=bearer).json()["error"] == "session_revoked"
        assert requests.post(f"{url}/trial").status_code == 401


def test_a_tool_behind_nginx_needs_a_sign_in_and_a_role(reader):
    find_program("nginx")
    reader.run("gate.conf", "PAGE_COOKIE_PATH")
    copied = reader.folder / "gate.conf"
    copied.write_text(replaced(copied.read_text(), reader.ports))
    url = f"http://localhost:{reader.ports['8080']}"
    client = requests.Session()
    client.headers.update(Origin=url, Accept="text/html")

    with (
        reader.start("authapp serve", "8000"),
        reader.start("http.server", "9000"),
        reader.start("nginx -p", "8080"),
    ):
        login = client.get(f"{url}/tool/?sort=name&order=up")
        assert "Create an account" in login.text
        assert client.get(f"{url}/static/authapp.css").status_code == 200
        refused = client.post(
            login.url.replace("/login", "/register"), {"email": READER, "password": PASSWORD}
        )
        assert (refused.status_code, refused.url) == (403, f"{url}/tool/?sort=name&order=up")

        reader.run("users roles")
        assert "Directory listing" in client.get(f"{url}/tool/").text
        del client.cookies["access_token"]
        assert "Directory listing" in client.get(f"{url}/tool/").text

        client.post(f"{url}/account/logout")
        assert "Create an account" in client.get(f"{url}/tool/").text
