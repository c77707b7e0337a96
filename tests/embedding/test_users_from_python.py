import jwt
import pytest

import authapp
from authapp import Refusal
from authapp.domain.users import RESERVED_CLAIMS
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, PASSWORD


@pytest.fixture(autouse=True)
def in_context(site):
    with site.app.app_context():
        yield


def claims_in(response):
    return jwt.decode(response.json["access_token"], options={"verify_signature": False})


@both_backends
def test_a_user_is_created_read_changed_and_deleted(site):
    user = authapp.create_user(EMAIL, name="Ada", roles=["editor"], claims={"tenant": 1}, external_id="x-1")

    assert (user.name, user.roles, user.claims, user.external_id) == (
        "Ada",
        ("editor",),
        {"tenant": 1},
        "x-1",
    )
    assert authapp.get_user(EMAIL) == authapp.get_user(user.id) == user
    assert authapp.list_users(external_id="x-1") == authapp.list_users(search="x-1") == [user]
    changed = authapp.update_user(user, name=None, roles=[], claims=None, password=PASSWORD)
    assert authapp.get_user(user) == changed and (changed.name, changed.roles, changed.claims) == (
        None,
        (),
        {},
    )
    site.signed_in()
    authapp.delete_user(EMAIL)
    assert authapp.get_user(EMAIL) is None and authapp.list_users() == []


@both_backends
def test_claims_are_in_each_new_access_token(site):
    authapp.create_user(EMAIL, password=PASSWORD, claims={"tenant": "acme"}, external_id="7")
    device = site.device()
    assert claims_in(device.login())["tenant"] == "acme"

    authapp.update_user(EMAIL, claims={"plan": {"seats": 3}})
    refreshed = device.refresh()

    assert claims_in(refreshed)["plan"] == {"seats": 3} and "tenant" not in claims_in(refreshed)
    assert refreshed.json["user"]["external_id"] == "7"
    with site.app.test_request_context(headers={"Authorization": f"Bearer {refreshed.json['access_token']}"}):
        authapp.current_identity().claims["plan"]["seats"] = 99
    with site.app.test_request_context(headers={"Authorization": f"Bearer {refreshed.json['access_token']}"}):
        assert authapp.current_identity().claims == {"plan": {"seats": 3}}


@both_backends
@pytest.mark.parametrize("field", ["email", "external_id"])
def test_what_is_taken_is_refused_and_nothing_changes(field):
    taken = authapp.create_user("bob@example.com", external_id="1")
    user, clash = authapp.create_user(EMAIL), {field: getattr(taken, field)}

    with pytest.raises(Refusal) as updating:
        authapp.update_user(user, name="Changed", **clash)
    with pytest.raises(Refusal) as creating:
        authapp.create_user(**{"email": "new@example.com", **clash})

    assert updating.value.code == creating.value.code == f"{field}_taken"
    assert authapp.list_users() == [user, taken]


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


@pytest.mark.parametrize(
    "claims",
    [
        *({name: "x"} for name in ("sub", "client_id", "roles", "name", "nbf")),
        {"a": "x" * 1017},
        {"a": "\u00e9" * 170},
        {"a": float("nan")},
        {"a": {1, 2}},
        {"a": "\ud800"},
        {1: "a"},
        {"": 1},
        nested(9),
        ["tenant"],
    ],
    ids=lambda claims: ascii(claims)[:20],
)
def test_claims_that_are_not_allowed_are_refused(claims):
    user = authapp.create_user(EMAIL, claims={"tenant": 1})

    with pytest.raises(Refusal) as refused:
        authapp.update_user(user, claims=claims)

    assert list(refused.value.fields) == ["claims"] and authapp.get_user(EMAIL) == user


def test_every_name_in_a_token_is_reserved_and_the_largest_token_fits_a_cookie(site):
    email = f"{'a' * 64}@{'b' * 60}.{'c' * 60}.{'d' * 60}.com"
    roles = [f"{number:040}" for number in range(20)]
    authapp.create_user(email, password=PASSWORD, roles=roles, claims={"a": "x" * 1016})

    response = site.device().login(email)

    assert claims_in(response).keys() - RESERVED_CLAIMS == {"a"}
    assert len(response.json["access_token"]) < 3800
    assert max(map(len, response.headers.getlist("Set-Cookie"))) < 4096


def test_users_change_their_name_and_nothing_else(site):
    ada = site.registered(claims={"tenant": 1}, external_id="1")

    changed = ada.call(
        "PATCH", "/auth/profile", {"name": " Ada ", "claims": {"a": 1}, "roles": ["admin"]}
    ).json

    assert changed == {**ada.user, "name": "Ada", "claims": {}, "external_id": None, "roles": []}
    assert ada.call("PATCH", "/auth/profile", {}).json == changed
    assert ada.call("PATCH", "/auth/profile", {"name": "x" * 101}).json["fields"].keys() == {"name"}
    assert "<bdi>&lt;b&gt;Countess</bdi>" in ada.submit("/account/security/name", name="<b>Countess").text
    assert "You changed your name." in ada.page("/account/activity").text
    assert ada.call("PATCH", "/auth/profile", {"name": None}).json["name"] is None


@pytest.mark.parametrize("fields", [{"is_active": False}, {"password": "another long phrase"}], ids=str)
def test_disabling_or_a_new_password_signs_the_user_out(site, fields):
    ada = site.registered()

    authapp.update_user(EMAIL, **fields)

    assert [ada.verify().status_code, site.device().login().status_code] == [401, 401]


def test_a_new_email_address_is_unconfirmed_and_the_old_one_is_told(site):
    authapp.create_user(EMAIL, email_verified=True)

    changed = authapp.update_user(EMAIL, email="New@example.com")

    assert (changed.email, changed.email_verified) == ("new@example.com", False)
    assert [message["To"] for message in site.take_mail()] == [EMAIL]


@pytest.mark.parametrize("fields", [{"is_active": False}, {"roles": []}], ids=str)
def test_the_last_administrator_stays(fields):
    user = authapp.create_user(EMAIL, roles=["admin"])

    with pytest.raises(Refusal, match="last administrator"):
        authapp.update_user(user, **fields)


@pytest.mark.parametrize("fields", [{"roles": "admin"}, {"is_active": "false"}, {"id": "1"}], ids=str)
def test_a_slip_is_a_type_error(fields):
    with pytest.raises(TypeError, match=next(iter(fields))):
        authapp.update_user(authapp.create_user(EMAIL), **fields)


@pytest.mark.parametrize("name", ["", "nobody", "not an @ address", "nobody@example.com", "\0", None])
def test_an_unknown_user_is_none(name):
    assert authapp.get_user(name) is None


def test_the_log_has_a_disabling_before_the_sessions_that_it_ends(site):
    site.registered()
    authapp.update_user(EMAIL, is_active=False)
    assert site.events()[-2:] == [("user_disabled", None), ("session_ended", "user_disabled")]
