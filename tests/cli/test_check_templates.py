"""`authapp check` draws a theme, the app's registration fields and its layout."""

import shutil
from pathlib import Path

import pytest

import authapp as api
from authapp.settings.servers import new_webhook_secret
from tests.cli.test_check import failure
from tests.cli.test_flask_command import make_app  # noqa: F401
from tests.support.servers import ROOT
from tests.support.terminal import FlaskTerminal

RAISES = "\n{{ nothing.here }}"


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def status_of(part, findings):
    return [each["status"] for each in findings if each["part"] == part]


@pytest.mark.parametrize(
    "name",
    [
        "base.html",
        "error.html",
        "account/register.html",
        "account/devices.html",
        "account/reset_password.html",
        "admin/user.html",
        "parts/enrollment.html",
        "mail/invitation.jinja",
        "mail/layouts/rich.html",
    ],
)
def test_template_that_raises_is_named_once_with_its_line(authapp, name):
    write(f"theme/templates/{name}", RAISES)
    message = failure(authapp, "theme", THEME_DIR="theme")
    assert message.endswith(f"theme/templates/{name}, line 2: UndefinedError: 'nothing' is undefined.")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{% include "gone.html" %}', "TemplateNotFound"),
        ("{{ url_for('shop.home') }}", "BuildError"),
        ("{{ 1|money }}", "No filter named 'money'"),
        ("{{ g.viewer.user.email }}", "UndefinedError"),
        ("{% if g.viewer %}{{ 1 / 0 }}{% endif %}", "ZeroDivisionError"),
        ("{% if refusal and request.method == 'POST' %}{{ 1 / 0 }}{% endif %}", "ZeroDivisionError"),
    ],
)
def test_each_kind_of_fault_is_found_for_visitors_and_for_users(authapp, text, cause):
    write("theme/templates/base.html", text)
    message = failure(authapp, "theme", THEME_DIR="theme")
    assert "base.html, line 1: " in message and cause in message


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"PUBLIC_URL": "https://example.com/sso", "DEVICE_BINDING": "enforce", "REQUIRE_MFA": "on"},
        {"USERNAMES": "on", "ALLOW_REGISTRATION": "off", "REQUIRE_EMAIL_VERIFICATION": "on"},
    ],
    ids=["usual", "strict", "closed"],
)
def test_copy_of_our_templates_passes_until_a_page_for_users_breaks(authapp, more):
    shutil.copytree(ROOT / "templates", "theme/templates")
    assert status_of("theme", authapp.json("check", THEME_DIR="theme", **more)) == ["ok"]
    write("theme/templates/admin/users.html", RAISES)
    assert "users.html, line 2" in failure(authapp, "theme", THEME_DIR="theme", **more)


def test_the_made_up_user_reaches_neither_the_app_nor_its_database(make_app):  # noqa: F811
    write("theme/templates/parts/icons.html", (ROOT / "templates/parts/icons.html").read_text())
    app = make_app(THEME_DIR="theme", WEBHOOK_URL="http://127.0.0.1:9/", WEBHOOK_SECRET=new_webhook_secret())
    run, heard = FlaskTerminal(app), []
    with api.signals.user_registered.connected_to(lambda *_, **extra: heard.append(extra)):
        assert status_of("theme", run.json("check")) == ["ok"]
    assert (heard, run.emails(), run.json("webhooks", "list")) == ([], [], [])


def test_layout_is_drawn(make_app, authapp):  # noqa: F811
    write("templates/good.html", "{% block content %}{% endblock %}")
    write("templates/bad.html", RAISES)
    write("templates/blockless.html", "Hello")

    assert status_of("layout", FlaskTerminal(make_app(LAYOUT="good.html")).json("check")) == ["ok"]
    assert "bad.html, line 2" in failure(FlaskTerminal(make_app(LAYOUT="bad.html")), "layout")
    assert "AUTHAPP_LAYOUT_BLOCK" in failure(FlaskTerminal(make_app(LAYOUT="blockless.html")), "layout")
    assert status_of("layout", authapp.json("check", LAYOUT="good.html")) == ["warning"]


def test_registration_fields_are_drawn(make_app):  # noqa: F811
    write("templates/authapp/registration_fields.html", RAISES)
    assert "registration_fields.html, line 2" in failure(FlaskTerminal(make_app()), "registration fields")
