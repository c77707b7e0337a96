"""Usernames in the Python API, the admin API, the administration pages and the commands."""

import copyreg
import dataclasses
import pickle
from types import SimpleNamespace

import pytest

import authapp
from authapp.domain import users
from authapp.flows.operator import administer, overview
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, PASSWORD, body_of, outcome
from tests.support.site import OPERATOR
from tests.support.terminal import Terminal

GRACE = "grace@example.com"
TOKEN = "s" * 32


def test_from_python(site):
    heard = []
    with (
        site.app.app_context(),
        authapp.signals.user_updated.connected_to(lambda _, user: heard.append(user.username), site.app),
    ):
        user = authapp.create_user(EMAIL, username="Иван")
        assert authapp.get_user("ИВАН") == user and authapp.list_users(username="иван") == [user]
        assert authapp.list_users(search="ван") == [user]
        assert [authapp.get_user(each) for each in ("nobody", "", "\0", "\ud800", "x" * 999)] == [None] * 5
        assert authapp.update_user("иван", username="42").username == "42"
        # An object of the app's own, whose id is not a username.
        assert authapp.get_user(SimpleNamespace(id="42")) is None
        for code, attempt in (
            ("not_found", lambda: authapp.start_session("42")),
            ("username_taken", lambda: authapp.create_user(GRACE, username="４２")),
            ("invalid_request", lambda: authapp.update_user(user, username="аda")),
            ("weak_password", lambda: authapp.update_user(user, username="zorblatt", password="Zorblatt99")),
        ):
            with pytest.raises(authapp.Refusal) as refusal:
                attempt()
            assert refusal.value.code == code
        assert authapp.get_user(GRACE) is None
        assert authapp.update_user("42", username=None).username is None
    assert heard == ["42", None]


@sqlite_only
def test_a_claim_called_username_stays_the_apps_own(site):
    administer.create_user(
        site.services, OPERATOR, EMAIL, PASSWORD, username="ada", claims={"username": "own"}
    )
    device = site.signed_in("ada")
    assert (device.user["username"], body_of(device.verify())["username"]) == ("ada", "own")


class PickledBefore:
    """Pickles as an object of a release that had no usernames did."""

    def __init__(self, value):
        self.value = value

    def __reduce__(self):
        state = [
            getattr(self.value, each.name)
            for each in dataclasses.fields(self.value)
            if each.name != "username"
        ]
        return copyreg._reconstructor, (type(self.value), object, None), state


@sqlite_only
def test_a_pickle_from_before_usernames_has_none(site):
    stored = administer.create_user(site.services, OPERATOR, EMAIL, PASSWORD, username="ada", external_id="7")
    with site.app.app_context():
        public = authapp.get_user("ada")
    # The last two are inside a NewSession.
    for user in (public, stored, users.Profile("id", EMAIL, None, (), True, True, 0, username="ada")):
        assert pickle.loads(pickle.dumps(user)) == user
        assert pickle.loads(pickle.dumps(PickledBefore(user))) == dataclasses.replace(user, username=None)


def test_by_the_admin_api(make_site):
    backend = make_site(USERNAMES="true", SERVICE_TOKEN=TOKEN).device()
    backend.access_token, path = TOKEN, "/auth/admin/users"
    user = body_of(backend.call("POST", path, {"email": EMAIL, "username": "user1"}))
    other = body_of(backend.call("POST", path, {"email": GRACE}))
    for query, found in (
        ("username=USER1", [user]),
        ("search=er1", [user]),
        ("username=userl", []),
        ("username=", []),
    ):
        assert body_of(backend.call("GET", f"{path}?{query}"))["users"] == found
    refused = backend.call("PATCH", f"{path}/{other['id']}", {"username": "userl", "name": "Grace"})
    assert outcome(refused) == (409, "username_taken")
    assert body_of(backend.call("PATCH", f"{path}/{other['id']}", {"username": "grace"})) == other | {
        "username": "grace"
    }


def test_on_the_administration_pages(site, monkeypatch):
    administer.create_user(site.services, OPERATOR, EMAIL, PASSWORD, roles=["admin"])
    admin = site.signed_in()
    page = admin.submit("/account/admin/users/new", email=GRACE, password=PASSWORD, username="Amazing")
    assert "<bdi>Amazing</bdi>" in page.text and "Change username" in page.text
    assert "<bdi>Amazing</bdi>" in admin.page("/account/admin/users?q=mazi").text
    assert admin.page("/account/admin/events?user=amazing").status_code == 200
    assert admin.submit(f"{page.request.path}/username", username="a@b").status_code == 400
    assert "The username is saved." in admin.submit(f"{page.request.path}/username", username="Hopper").text
    assert (
        "An administrator changed your username." in site.signed_in("hopper").page("/account/activity").text
    )
    monkeypatch.setattr(overview, "user_count", lambda _: SimpleNamespace(is_exact=False))
    assert GRACE in admin.page("/account/admin/users?q=HOPPER").text


@sqlite_only
def test_by_the_commands(site, settings):
    command = Terminal({**settings, "USERNAMES": "true"})
    command("users", "create", EMAIL, "--username", "Mary Ann", stdin=PASSWORD)
    assert (
        "taken"
        in command("users", "create", GRACE, "--username", "rnary ann", "--no-password", exits=1).stderr
    )
    assert "Mary Ann" in command("users", "list", "mary").stdout
    assert "USERNAME" not in command("users", "list", USERNAMES="false").stdout
    assert command("users", "username", "mary ann", "ada").stdout == f"Username of {EMAIL}: ada\n"
    site.signed_in("ada")
    assert len(command.json("sessions", "list", "ada")) == 1
    assert command("sessions", "revoke", "ada").stdout == "Ended 1 session.\n"
    assert command("users", "disable", "ADA").stdout == f"Disabled {EMAIL}.\n"
    assert "No user has that username." in command("users", "enable", "nobody", exits=3).stderr
    command("users", "username", "ada", "", exits=2)
    assert command("users", "username", "ada", "--remove").stdout == f"{EMAIL} has no username.\n"
