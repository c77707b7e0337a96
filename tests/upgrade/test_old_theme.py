"""A theme is made by copying templates, so a release's own must still find every variable that they use."""

from urllib.parse import urlsplit

import jinja2
import pytest

from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL
from tests.support.site import link_in

pytestmark = sqlite_only

NEED_A_TOKEN = ("/account/verify-email", "/account/confirm-email", "/account/reset-password")
OPEN_TO_ALL = (*NEED_A_TOKEN, "/account/register", "/account/forgot-password")
# Where these lead someone who is signed in.
ONCE_SIGNED_IN = {
    **dict.fromkeys(
        ("/account", "/account/", "/account/login", "/account/login/code", "/account/register"),
        "/account/sessions",
    ),
    "/account/security/totp/confirm": "/account/security",
}


class Unprintable(jinja2.Undefined):
    """A template may ask whether a variable is there, but not show one that is missing."""

    def __str__(self):
        # `"a" if b`, with no else, gives a nameless one.
        return self._fail_with_undefined_error() if self._undefined_name else ""


@pytest.fixture
def themed(make_site, release):
    site = make_site(THEME_DIR=release.root)
    site.app.jinja_env.undefined = Unprintable
    assert site.app.jinja_env.get_template("base.html").filename.startswith(str(release.root))
    return site


def test_every_page_is_drawn(themed, record):
    user, admin = themed.registered(), themed.registered("root@example.com")
    themed.sql("UPDATE users SET roles = 'admin' WHERE id = :id", id=admin.user["id"])
    paths = [
        route.removeprefix("GET ")
        .replace("<user_id>", user.user["id"])
        .replace("<session_id>", user.session_id)
        for route in record["surface"]["routes"]
        if route.startswith("GET /account")
    ]
    for path in paths:
        status = 400 if path in NEED_A_TOKEN else 200
        for visitor, shown in (
            (themed.device(), path if path in OPEN_TO_ALL else "/account/login"),
            (admin, ONCE_SIGNED_IN.get(path, path)),
        ):
            page = visitor.page(path)
            assert (page.status_code, page.request.path) == (status, shown), path
    assert {"/account/sessions", f"/account/admin/users/{user.user['id']}"} <= set(paths)


def test_mail_is_written(themed):
    device = themed.registered()
    themed.signed_in()
    device.call("POST", "/auth/password/forgot", {"email": EMAIL})
    device.call("POST", "/auth/email", {"email": "moved@example.org"})
    pages = {urlsplit(link_in(message)).path for message in themed.take_mail()}
    assert pages >= {f"/account/{page}" for page in ("verify-email", "reset-password", "confirm-email")}
    assert themed.sql("SELECT * FROM outbox") == []
