"""docs/guides/existing-app.md: the blog is filled on Flask-Login, moved by the guide, and then used in a browser."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest
import requests
import sqlalchemy as sa
from playwright.sync_api import expect

from authapp.settings.model import SECRET_NAMES
from tests.support.backends import both_backends, sqlite_only
from tests.support.devices import PASSWORD
from tests.support.guides import Guide
from tests.support.servers import ROOT, Node, environment, free_port

GUIDE = Guide("existing-app.md")
BEFORE, AFTER = ROOT / "examples/blog/before", ROOT / "examples/blog/after"
LEFT_BY_A_RUN = ("instance", "__pycache__", "*.mo")
# Their old passwords, which authapp would not let anyone choose.
OLD_USERS = {
    "susan": ("susan@example.com", "cat"),
    "José": ("jose@example.com", "ñandú"),
    "ivan": ("", "1234"),
}


def copy_of(example, folder):
    return shutil.copytree(example, folder, ignore=shutil.ignore_patterns(*LEFT_BY_A_RUN))


def move_the_code(folder):
    subprocess.run(shlex.split(GUIDE.command("rm ")), cwd=folder, check=True)
    GUIDE.write_files(folder)
    GUIDE.change_files(folder)


def changed_lines(old, new, *options):
    command = [
        "diff",
        "--recursive",
        "--new-file",
        "--minimal",
        *(f"--exclude={each}" for each in LEFT_BY_A_RUN),
    ]
    return subprocess.run([*command, *options, old, new], capture_output=True, text=True).stdout.splitlines()


def test_the_guide_turns_the_one_example_into_the_other(tmp_path):
    folder = copy_of(BEFORE, tmp_path / "blog")
    move_the_code(folder)
    assert changed_lines(folder, AFTER, "--exclude=*.po") == []


def test_the_move_leaves_no_sign_in_code_and_adds_as_few_lines_as_the_guide_says():
    added = [line for line in changed_lines(BEFORE, AFTER) if line.startswith(">")]
    assert len(added) <= 30
    assert f"{len(added)} lines come in" in (ROOT / "docs/guides/existing-app.md").read_text()
    code = "".join(path.read_text() for path in AFTER.rglob("*") if path.suffix in (".py", ".html"))
    assert not re.search("flask_login|password", code, re.IGNORECASE)


class Blog(Node):
    """The app in `folder`, served by the guide's `flask run`."""

    def __init__(self, folder, variables):
        port = free_port()
        command = as_module(GUIDE.command("flask run").replace("8000", str(port)))
        super().__init__(folder, {**variables, "PORT": port}, command)
        self.database_url = variables.get("DATABASE_URL")

    def wait(self):
        return self.wait_until_ready(lambda: requests.get(self.url).ok, [requests.ConnectionError])

    def run(self, command, status=0, typed=None):
        command = command.replace("instance/blog.db", self.database_url or "instance/blog.db")
        result = subprocess.run(
            as_module(command),
            cwd=self.folder,
            env=environment(self.settings),
            input=typed,
            capture_output=True,
            text=True,
        )
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout + result.stderr

    def sql(self, statement):
        url = (self.database_url or f"sqlite:///{self.folder}/instance/blog.db").replace(
            "postgresql://", "postgresql+psycopg://"
        )
        with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
            result = connection.execute(sa.text(statement))
            return result.scalars().all() if result.returns_rows else None


def as_module(command):
    return [sys.executable, "-m", *shlex.split(command)]


def fill(url):
    """Each old user registers and writes a post, through the old app's own forms."""
    for username, (email, password) in OLD_USERS.items():
        client = requests.Session()
        form = client.get(f"{url}/auth/register").text
        token = {"csrf_token": re.search('name="csrf_token" value="(.*?)"', form)[1]}
        client.post(
            f"{url}/auth/register", {**token, "username": username, "email": email, "password": password}
        )
        assert f"By {username}" in client.post(f"{url}/posts", {**token, "body": f"By {username}"}).text


@pytest.fixture
def blog(backend, request, tmp_path):
    """The blog after its move, with all that it held before."""
    variables = {"FLASK_APP": "app", "SECRET_KEY": "the app's own", "AUTHAPP_BCRYPT_ROUNDS": 4}
    if backend == "postgres":
        url = request.getfixturevalue("postgres").new_database()
        variables["DATABASE_URL"] = url.replace("postgresql://", "postgresql+psycopg://")
    blog = Blog(copy_of(BEFORE, tmp_path / "blog"), variables)
    blog.run("babel.messages.frontend compile -d translations")
    with blog:
        fill(blog.url)

    move_the_code(blog.folder)
    new_column, stand_ins = GUIDE.sql
    for statement in new_column.splitlines():
        blog.sql(statement)
    dry_run, real_run = (command for command in GUIDE.commands if "users import" in command)
    if backend == "postgres":
        refusal = blog.run(dry_run, status=1)
        assert all(f"AUTHAPP_{name}" in refusal for name in SECRET_NAMES)
        lines = re.findall("^AUTHAPP_.*\n", blog.run("flask authapp keys generate"), re.MULTILINE)
        (blog.folder / ".env").write_text("".join(lines))
    assert "email" in blog.run(dry_run, status=1)
    blog.sql(stand_ins)
    blog.run(f"{dry_run} --try-password susan@example.com", typed="cat\n")
    assert "Imported 3 users" in blog.run(real_run)
    blog.run(GUIDE.command("authapp check"))
    with blog:
        yield blog
    assert "Traceback" not in blog.log


def sign_in(page, username, password):
    page.locator("[name=email]").fill(username)
    page.locator("[name=password]").fill(password)
    page.get_by_role("button", name="Sign in", exact=True).last.click()


@both_backends
def test_the_blogs_users_move_in_and_new_ones_come_and_go(blog, browsers):
    for username, (_, password) in OLD_USERS.items():
        page = browsers(locale="es").new_page()
        page.goto(f"{blog.url}/people/{username}")
        expect(page.get_by_role("link", name="Iniciar sesión")).to_be_visible()
        sign_in(page, username.upper(), password)
        expect(page.get_by_role("article")).to_contain_text([f"By {username}"])
        expect(page.get_by_label("Nueva entrada")).to_be_visible()

    page.get_by_label("Nueva entrada").fill("After the move")
    page.get_by_role("button", name="Publicar").click()
    expect(page.get_by_role("status")).to_have_text("Tu entrada está publicada.")
    page.get_by_label("Sobre mí").fill("Still here")
    page.get_by_role("button", name="Guardar").click()
    expect(page.get_by_role("article").filter(has_text="Still here")).to_have_count(2)

    page.locator(".navbar").get_by_role("link", name="ivan").click()
    expect(page.get_by_role("heading", name="Your devices")).to_be_visible()
    page.get_by_role("button", name="Cerrar sesión").click()
    expect(page.get_by_role("status")).to_have_text("You are signed out.")

    page.goto(f"{blog.url}/auth/register")
    page.locator("[name=username]").fill("ada")
    page.locator("[name=email]").fill("ada@example.com")
    page.locator("[name=password]").fill(PASSWORD)
    page.get_by_role("button", name="Create account").click()
    page.get_by_role("link", name="Mis entradas").click()
    page.get_by_label("Nueva entrada").fill("By ada")
    page.get_by_role("button", name="Publicar").click()
    expect(page.get_by_role("article")).to_contain_text(["By ada"])

    blog.run("flask authapp users username ada@example.com lovelace")
    page.goto(f"{blog.url}/people/lovelace")
    expect(page.get_by_role("article")).to_contain_text(["By ada"])

    blog.run("flask authapp users delete ada@example.com --yes")
    assert blog.sql('SELECT username FROM "user" ORDER BY id') == list(OLD_USERS)
    page.goto(blog.url)
    expect(page.get_by_role("link", name="Iniciar sesión")).to_be_visible()
    expect(page.get_by_role("article")).to_have_count(4)


@sqlite_only
def test_a_newcomer_who_gets_a_deleted_rows_id_is_not_taken_for_its_owner(blog):
    ivan, ada, origin = requests.Session(), requests.Session(), {"Origin": blog.url}
    ivan.post(f"{blog.url}/account/login", {"email": "ivan", "password": "1234"}, headers=origin)
    assert ivan.get(f"{blog.url}/people/susan").ok
    (reused,) = blog.sql("DELETE FROM user WHERE username = 'ivan' RETURNING id")

    form = {"username": "ada", "email": "ada@example.com", "password": PASSWORD}
    ada.post(f"{blog.url}/account/register", form, headers=origin)

    assert blog.sql("SELECT id FROM user WHERE username = 'ada'") == [reused]
    assert [each.get(f"{blog.url}/people/ada").status_code for each in (ada, ivan)] == [200, 403]
