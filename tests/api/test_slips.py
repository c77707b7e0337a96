"""A slip in a request never widens access or damage."""

import pytest

import authapp
from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.devices import outcome

TOKEN, SLIP = "n" * 32, (400, "invalid_request")


@pytest.fixture
def site(make_site):
    return make_site(SERVICE_TOKEN=TOKEN, PAGE_COOKIE_PATH="/")


def test_every_admin_route_refuses_what_it_does_not_take(site):
    ada, backend = site.registered(), site.device()
    backend.access_token, before = TOKEN, site.events()
    for rule in site.app.url_map.iter_rules():
        path = rule.rule.replace("<user_id>", ada.user["id"])
        for method in rule.methods - {"HEAD", "OPTIONS"} if path.startswith("/auth/admin") else ():
            assert outcome(backend.call(method, path, {"keep": ada.session_id})) == SLIP, (method, path)
            assert outcome(backend.call(method, f"{path}?keep={ada.session_id}")) == SLIP, (method, path)
    assert outcome(backend.call("GET", "/auth/admin/users?role=staff&role=admin")) == SLIP
    assert outcome(backend.call("GET", "/auth/admin/users?role=")) == SLIP
    with site.app.app_context(), pytest.raises(TypeError, match="is_active is True or False"):
        authapp.list_users(is_active="false")
    assert site.events() == before and outcome(ada.verify()) == 200
    assert outcome(backend.call("DELETE", f"/auth/admin/users/{ada.user['id']}/sessions", {})) == 204
    assert outcome(ada.verify()) == (401, "session_revoked")


def test_a_misspelt_wish_to_stay_signed_in_signs_nobody_out(site):
    ada = site.registered()
    assert "keepCurrent" in ada.call("POST", "/auth/logout-all", {"keepCurrent": True}).json["fields"]
    assert outcome(ada.call("POST", "/auth/logout-all?keep_current=true")) == SLIP
    assert outcome(ada.verify()) == 200


@pytest.mark.parametrize(
    "query", ["roles=staff", "Role=staff", "role[]=staff", "staff", "redirect=1&rol=staff"]
)
def test_the_gate_admits_nobody_on_a_query_that_it_does_not_know(site, query):
    ada = site.registered()
    assert ada.http.get(f"/auth/gate?{query}").status_code == 400
    assert [ada.http.get(f"/auth/gate?{each}").status_code for each in ("", "role=", "role=staff")] == [
        200,
        200,
        403,
    ]


def test_verify_says_that_it_checks_no_role(site):
    ada = site.registered()
    assert [outcome(ada.call("GET", f"/auth/verify?{each}=staff")) for each in ("role", "roles", "_")] == [
        SLIP,
        SLIP,
        200,
    ]
    passed_on = {"X-Forwarded-Uri": "/api/people?role=staff"}
    assert outcome(ada.call("GET", "/auth/verify?role=staff", headers=passed_on)) == 200


def test_revoke_sessions_refuses_to_keep_what_is_no_session_id(site):
    ada = site.registered()
    with site.app.app_context():
        for keep in (authapp.list_sessions(ada.user["id"])[0], ada.access_token):
            with pytest.raises(ValueError, match="keep is a session's id"):
                authapp.revoke_sessions(ada.user["id"], keep=keep)
    assert outcome(ada.verify()) == 200
