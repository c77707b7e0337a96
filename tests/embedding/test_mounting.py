"""`authapp.mount`: authapp works whole, and the host is left as it was."""

import re

import flask_migrate
import pytest
import sqlalchemy as sa
from flask import Flask, render_template, request, session
from flask_sqlalchemy import SQLAlchemy

import authapp
from tests.support.devices import EMAIL, PASSWORD, Device, outcome


@pytest.fixture
def shop(tmp_path):
    """A host with its own one of everything, under the names that authapp uses too."""
    for name, text in {"templates/base.html": "shop's base", "static/shop.css": "shop's style"}.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    app = Flask("shop", root_path=str(tmp_path))
    app.config.update(SECRET_KEY="short", SQLALCHEMY_DATABASE_URI=f"sqlite:///{tmp_path}/shop.db")
    db = SQLAlchemy(app)
    db.Table("users", sa.Column("nickname", sa.Text, primary_key=True))
    flask_migrate.Migrate(app, db, directory=str(tmp_path / "migrations"))
    app.register_error_handler(404, lambda error: ("shop's 404", 404))
    app.register_error_handler(Exception, lambda error: ("shop's 500", 500))

    @app.after_request
    def mark(response):
        response.headers["X-Shop"] = "yes"
        return response

    @app.route("/", methods=["GET", "POST"])
    def home():
        session["visits"] = session.get("visits", 0) + 1
        return f"{render_template('base.html')} {session['visits']} {len(request.data)}"

    return app


def test_the_host_keeps_its_pages_files_errors_and_configuration(shop, mount):
    config, extensions = dict(shop.config), dict(shop.extensions)
    http = mount(shop).test_client()

    assert http.get("/").text == "shop's base 1 0"
    upload = http.post("/", data=b"x" * 100_000, headers={"Origin": "https://elsewhere.example"})
    assert upload.text == "shop's base 2 100000"
    assert "Content-Security-Policy" not in upload.headers
    assert http.get("/static/shop.css").text == "shop's style"
    for path in (
        "/nothing",
        "/account/nothing",
        "/static/nothing.css",
        "/static/../x",
        "/static/" + "x" * 5000,
    ):
        assert http.get(path).text == "shop's 404"
    assert dict(shop.config) == config
    assert shop.extensions == {**extensions, "authapp": shop.extensions["authapp"]}


def test_each_side_migrates_its_own_database(shop, mount):
    assert outcome(Device(mount(shop)).register()) == 201

    with shop.app_context():
        flask_migrate.init()
        flask_migrate.migrate()
        flask_migrate.upgrade()
        assert sa.inspect(shop.extensions["sqlalchemy"].engine).get_table_names() == [
            "alembic_version",
            "users",
        ]
        assert len(authapp.list_sessions(EMAIL)) == 1


@pytest.mark.parametrize("prefix", ["", "/sso", "/auth"])
def test_the_api_and_pages_work_without_the_hosts_hooks(shop, mount, prefix):
    device = Device(mount(shop, PUBLIC_URL=f"http://localhost{prefix}"))

    page = device.submit(f"{prefix}/account/register", email=EMAIL, password=PASSWORD)

    assert "data-session-id" in page.text
    assert "X-Shop" not in page.headers
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
    files = re.findall(rf'"({prefix}/static/[^"]+)"', page.text)
    assert {device.http.get(path).status_code for path in files} == {200}
    assert outcome(device.call("POST", f"{prefix}/auth/refresh")) == 200
    assert outcome(device.call("GET", f"{prefix}/auth/nothing")) == (404, "not_found")
    assert outcome(device.call("GET", f"{prefix}/auth/login")) == (405, "method_not_allowed")
    assert device.http.get("/").text.startswith("shop's base")


def test_with_a_prefix_nothing_outside_it_is_taken(shop, mount):
    http = mount(shop, PUBLIC_URL="http://localhost/sso").test_client()

    for path in ("/auth/verify", "/account/login", "/healthz", "/static/authapp.css", "/ssox/auth/verify"):
        assert http.get(path).text == "shop's 404"
    assert http.get("/sso").location == "/sso/account/sessions"


@pytest.mark.parametrize("prefix", ["/shop", "/shop/sso"])
def test_a_host_that_is_itself_under_a_prefix(shop, mount, prefix):
    http = mount(shop, PUBLIC_URL=f"http://localhost{prefix}").test_client()
    under_shop = {"base_url": "http://localhost/shop"}

    assert http.get("/", **under_shop).text.startswith("shop's base")
    answer = http.get(f"{prefix.removeprefix('/shop')}/account/sessions", **under_shop)
    assert answer.location == f"{prefix}/account/login"


def test_the_hosts_own_paths_and_files_win_but_not_its_catch_all(shop, mount, tmp_path):
    mount(shop)
    (tmp_path / "static/authapp-theme.css").write_text("shop's")
    for rule in ("/healthz", "/account", "/auth/<provider>/callback", "/<path:anything>"):
        shop.add_url_rule(rule, rule, lambda **_: "shop's")
    device = Device(shop)

    for path in (
        "/healthz",
        "/account",
        "/auth/github/callback",
        "/account/orders",
        "/static/authapp-theme.css",
    ):
        assert device.http.get(path).text == "shop's"
    assert device.http.get("/readyz").json["status"] == "ok"
    assert "<form" in device.page("/account/login").text


def test_the_hosts_environment_can_be_kept_from_authapp(mount, monkeypatch):
    monkeypatch.setenv("SECRET_KEY", "short")
    monkeypatch.setenv("DATABASE_URL", "mysql://localhost/shop")

    assert outcome(Device(mount(SECRET_KEY=None, DATABASE_URL=None)).register()) == 201


def test_mounting_twice_or_not_at_all_says_so(mount):
    with pytest.raises(RuntimeError, match="already has authapp"):
        authapp.mount(mount())
    with Flask("bare").app_context(), pytest.raises(RuntimeError, match=r"authapp\.Authapp\(app\)"):
        authapp.list_sessions(EMAIL)
