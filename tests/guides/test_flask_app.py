"""docs/guides/flask-app.md, the README's app and examples/notes, each run as its reader is told to."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest
import requests

from tests.support.devices import PASSWORD
from tests.support.guides import Guide
from tests.support.servers import ROOT, Node, environment, find_program, free_port

pytestmark = pytest.mark.long

READER = "you@example.com"


def as_module(command):
    """The tests' own Python stands in for the reader's virtual environment."""
    return [sys.executable, "-m", *shlex.split(command)]


def run(command, folder):
    result = subprocess.run(
        as_module(command), cwd=folder, env=environment({}), capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def flask_server(command, folder):
    port = free_port()
    return Node(
        folder, {"PORT": port, "AUTHAPP_BCRYPT_ROUNDS": 4}, as_module(command.replace("8000", str(port)))
    )


def registered_from(url):
    """A client that asked for the page, was sent to sign in and made an account; and the page that it then got."""
    client = requests.Session()
    client.headers["Origin"] = re.match(r"http://[^/]+", url)[0]
    login = client.get(url)
    assert "Create an account" in login.text
    page = client.post(login.url.replace("/login", "/register"), {"email": READER, "password": PASSWORD})
    assert page.url == url
    return client, page


def test_the_readmes_app(tmp_path):
    readme = (ROOT / "README.md").read_text()
    code = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    assert len([line for line in code.splitlines() if line]) <= 10
    (tmp_path / "app.py").write_text(code)

    with flask_server(re.search(r"^flask --app[^#\n]*", readme, re.MULTILINE)[0], tmp_path) as server:
        client, page = registered_from(f"{server.url}/")
        assert f"Hello, {READER}" in page.text
        assert "Your devices" in client.get(server.url + re.search('href="(.*?)"', page.text)[1]).text


def test_the_guide(tmp_path):
    guide = Guide("flask-app.md")
    guide.write_files(tmp_path)

    with flask_server(guide.command("run --port"), tmp_path) as server:
        assert "Sign in" in requests.get(server.url).text
        client, page = registered_from(f"{server.url}/profile")
        assert f"Hello, {READER}" in page.text
        assert "Hello, Ada" in client.post(page.url, {"name": "Ada"}).text

        assert client.get(f"{server.url}/reports").status_code == 403
        run(guide.command("users roles"), tmp_path)
        assert "Users so far: 1" in client.get(f"{server.url}/reports").text

    assert "1 passed" in run(guide.commands[-1], tmp_path)
    assert "ada@" not in run("flask --app app authapp users list", tmp_path)


@pytest.fixture
def notes_folder(tmp_path):
    ignore = shutil.ignore_patterns("instance", "__pycache__")
    return shutil.copytree(ROOT / "examples/notes", tmp_path / "examples/notes", ignore=ignore)


def test_make_notes(tmp_path, notes_folder):
    (tmp_path / ".venv").symlink_to(sys.prefix)
    command = [find_program("make"), "--file", ROOT / "Makefile", "--old-file=.venv/installed", "notes"]

    with Node(tmp_path, {"AUTHAPP_BCRYPT_ROUNDS": 4}, command) as server:
        client, page = registered_from(f"{server.url}/notes")
        assert "Buy milk" in client.post(page.url, {"text": "Buy milk"}).text
        run(re.search(r"flask .* users roles.*", (notes_folder / "README.md").read_text())[0], notes_folder)
        assert f"{READER}: 1" in client.get(f"{server.url}/writers").text
        # make does not pass an interrupt on.
        server.kill()


def test_the_notes_apps_own_tests(notes_folder):
    assert "3 passed" in run("pytest", notes_folder)
