import pytest

from authapp import SettingsError
from authapp.flows.operator import administer
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, PASSWORD, outcome
from tests.support.site import OPERATOR, text_of

TOKEN, OLD_TOKEN = "n" * 32, "o" * 32
USERS = "/auth/admin/users"


@pytest.fixture
def site(make_site, tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN},{OLD_TOKEN}\n")
    return make_site(SERVICE_TOKEN_FILE=tmp_path / "token")


@pytest.fixture
def call(site):
    backend = site.device()
    backend.access_token = TOKEN
    return backend.call


def test_only_the_service_token_opens_any_route(site, make_site):
    admin, switched_off = site.registered(), make_site().device()
    administer.set_roles(site.services, OPERATOR, admin.user["id"], ["admin"])
    admin.refresh()
    switched_off.access_token, before = TOKEN, site.events()
    routes = [
        (method, rule.rule.replace("<user_id>", admin.user["id"]))
        for rule in site.app.url_map.iter_rules()
        if rule.rule.startswith("/auth/admin")
        for method in rule.methods - {"HEAD", "OPTIONS"}
    ]

    for route in routes:
        assert outcome(admin.call(*route)) == (401, "access_token_invalid")
        assert outcome(admin.send(*route)) == (401, "access_token_missing")
        assert outcome(switched_off.call(*route)) == (404, "not_found")

    assert len(routes) == 8 and site.events() == before
    assert outcome(admin.call("GET", USERS, headers={"Authorization": f"Bearer {OLD_TOKEN}"})) == 200
    assert outcome(switched_off.call("GET", "/auth/profile")) == (401, "access_token_invalid")
    with pytest.raises(SettingsError, match="SERVICE_TOKEN must be 32 bytes"):
        make_site(SERVICE_TOKEN="short")


def test_a_backend_manages_a_user_and_each_step_is_logged(site, call):
    created = call("POST", USERS, {"email": EMAIL, "password": PASSWORD, "name": "Ada", "external_id": "7"})
    path, ada = f"{USERS}/{created.json['id']}", site.signed_in()
    assert (created.status_code, created.json["email_verified"]) == (201, False)

    changed = call("PATCH", path, {"roles": ["editor"], "claims": {"tenant": 1}}).json
    assert changed == {**created.json, "roles": ["editor"], "claims": {"tenant": 1}} == call("GET", path).json
    assert [each["id"] for each in call("GET", f"{path}/sessions").json["sessions"]] == [ada.session_id]
    assert outcome(call("DELETE", f"{path}/sessions")) == 204 and ada.verify().status_code == 401
    logged = site.sql("SELECT kind FROM events WHERE actor = 'application' ORDER BY number")
    kinds = ["user_created", "roles_changed", "user_updated", "user_signed_out", "session_ended"]
    assert [kind for (kind,) in logged] == kinds
    assert outcome(call("DELETE", path)) == 204
    assert outcome(call("GET", path)) == outcome(call("GET", f"{path}/sessions")) == (404, "not_found")


@both_backends
def test_users_are_paged_and_filtered(call):
    def listed(**query):
        page = call("GET", USERS, query_string=query).json
        return "".join(user["email"][0] for user in page["users"]), page["next"]

    for letter in "edcba":
        user = {"email": f"{letter}@example.com", "external_id": f"X{letter}", "roles": [letter]}
        first = call("POST", USERS, user).json

    assert listed(limit=2) == ("ab", "b@example.com")
    call("DELETE", f"{USERS}/{first['id']}")
    assert listed(limit=3, after="b@example.com") == ("cde", None)
    for query in ({"email": "C@example.com"}, {"external_id": "Xc"}, {"search": "Xc"}, {"role": "c"}):
        assert listed(**query) == ("c", None)
    for query in (
        {"external_id": ""},
        {"external_id": "\0"},
        {"email": "z@example.com"},
        {"is_active": "false"},
    ):
        assert listed(**query) == ("", None)
    for query in ("limit=0", "limit=1001", "is_active=no", "after=%00", "externalId=Xc", "email="):
        assert outcome(call("GET", f"{USERS}?{query}")) == (400, "invalid_request"), query


def test_a_bad_field_is_named_and_nothing_changes(call):
    user = call("POST", USERS, {"email": EMAIL}).json
    bad = {"active": False, "is_active": None, "roles": "admin", "claims": {"sub": 1}, "password": "short"}

    for name, value in {**bad, "email": "nobody", "external_id": "a\nb"}.items():
        refused = call("PATCH", f"{USERS}/{user['id']}", {"name": "Changed", name: value})
        assert (refused.status_code, list(refused.json["fields"])) == (400, [name])

    assert call("GET", USERS).json["users"] == [user]


def test_alerts_say_that_an_administrator_acted_and_nothing_of_the_backend(site):
    ada, backend = site.registered(), site.device(user_agent="Billing/2.0", ip="203.0.113.9")
    backend.access_token = TOKEN
    backend.call(
        "PATCH", f"{USERS}/{ada.user['id']}", {"password": "a different staple", "email": "b@example.com"}
    )

    alerts = [text_of(message) for message in site.take_mail()[1:]]
    assert len(alerts) == 2
    for alert in alerts:
        assert "administrator" in alert and "203.0.113.9" not in alert and "Billing" not in alert
    history = site.signed_in("b@example.com", password="a different staple").page("/account/activity").text
    assert "An administrator changed your password." in history
    assert "An administrator changed your email address to" in history
