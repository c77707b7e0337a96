"""Who gets in, and that there is always someone who can."""

import threading

import pytest

from authapp.domain import ids
from authapp.errors import Refusal
from authapp.flows.operator import administer
from authapp.flows.operator.administer import Operator
from tests.admin.scene import ADMIN, ADMIN_EMAIL, new_admin, page_of, turn_on_second_factor, words
from tests.support.authenticator import with_passkey
from tests.support.backends import sqlite_only
from tests.support.devices import PASSWORD, outcome
from tests.support.site import MINUTE, OPERATOR, at_once


def every_request(site, victim):
    """The method and path of each route, so that a new one cannot go untested."""
    urls, values = site.app.url_map.bind(""), {"user_id": victim.user["id"], "session_id": victim.session_id}
    values["passkey_id"] = with_passkey(victim).id
    values["link_id"] = ids.new_id()
    site.sql(
        "INSERT INTO provider_links (id, user_id, issuer, subject, provider, created_at) "
        "SELECT :link, id, 'https://id.example', 'ada', 'acme', created_at FROM users WHERE id = :user",
        link=values["link_id"],
        user=values["user_id"],
    )
    return [
        (method, urls.build(rule.endpoint, values, append_unknown=False))
        for rule in site.app.url_map.iter_rules()
        if rule.rule.startswith(ADMIN)
        for method in rule.methods & {"GET", "POST"}
    ]


def admins(site):
    return site.sql("SELECT email FROM users WHERE roles = 'admin' AND is_active")


@sqlite_only
def test_there_is_no_default_account_and_the_first_to_register_is_not_special(site):
    assert site.sql("SELECT id FROM users") == []
    assert site.registered(roles=["admin"]).page(ADMIN).status_code == 403


@sqlite_only
def test_every_route_turns_away_strangers_users_and_other_sites(site, admin, ada):
    stranger, almost = site.device(), site.registered("bo@example.com")
    administer.set_roles(site.services, OPERATOR, almost.user["id"], ["Admin", "admins", "sub.admin"])
    requests, before = every_request(site, ada), site.events()

    for method, path in requests:
        assert stranger.send(method, path, follow_redirects=True).request.path == "/account/login", path
        assert almost.send(method, path).status_code == 403, path
        if method == "POST":
            forged = admin.send(method, path, headers={"Origin": "https://elsewhere.example"})
            assert forged.status_code == 403, path
        else:
            shown = admin.send(method, path)
            assert (shown.status_code, shown.headers["Cache-Control"]) == (200, "no-store"), path

    assert len(requests) == 34
    assert site.events() == before


def test_the_role_counts_as_the_database_has_it_and_not_as_the_token_does(site, admin, ada):
    admin.submit(f"{page_of(ada)}/roles", roles="admin")
    assert ada.page(ADMIN).status_code == 200

    ada.refresh()
    admin.submit(f"{page_of(ada)}/roles", roles="")

    assert ada.verify().json["roles"] == ["admin"]
    assert ada.page(ADMIN).status_code == 403


@sqlite_only
def test_a_request_that_was_let_in_before_a_demotion_changes_nothing(site, admin, ada):
    demoted = Operator(ada.user["id"])
    for act in (
        lambda: administer.set_roles(site.services, demoted, ada.user["id"], ["admin"]),
        lambda: list(administer.sign_out_everyone(site.services, demoted)),
    ):
        with pytest.raises(Refusal, match="no longer an administrator"):
            act()
    assert (admins(site), outcome(admin.verify())) == ([(ADMIN_EMAIL,)], 200)


@sqlite_only
def test_takeovers_need_a_recent_sign_in_and_come_back_to_the_same_page(site, admin, ada, clock):
    turn_on_second_factor(ada)
    clock.advance(11 * MINUTE)
    before = site.events()
    roles = f"{page_of(ada)}/roles"

    for path in (roles, f"{page_of(ada)}/reset-second-factor", f"{ADMIN}/sign-out-everyone"):
        assert admin.page(path).request.path == "/account/confirm"
        assert admin.submit(path, roles="admin").request.path == "/account/confirm"
    assert site.events() == before

    assert admin.submit(admin.page(roles).request.url, password=PASSWORD).request.path == roles
    assert "The roles are saved." in words(admin.submit(roles, roles="admin"))


def test_the_last_admin_cannot_be_demoted_disabled_or_deleted(site, admin):
    disabled = new_admin(site, "former@example.com")
    administer.disable_user(site.services, OPERATOR, disabled.user["id"])

    for path in (f"{page_of(admin)}/roles", f"{page_of(admin)}/disable", "/account/security/delete"):
        page = admin.submit(path, roles="editor")
        assert (page.status_code, "This is the last administrator" in words(page)) == (409, True)
    with pytest.raises(Refusal, match="last administrator"):
        administer.delete_user(site.services, OPERATOR, admin.user["id"])

    assert admin.page(ADMIN).status_code == 200


@sqlite_only
def test_an_admin_can_step_down_when_there_is_another(site, admin):
    new_admin(site, "next@example.com")
    page = admin.submit(f"{page_of(admin)}/roles", roles="")
    assert (page.status_code, page.request.path) == (200, "/account/activity")
    assert admins(site) == [("next@example.com",)]


@pytest.mark.parametrize("action", ["roles", "disable"])
def test_two_admins_who_remove_each_other_at_once_leave_one(site, admin, action, monkeypatch):
    other = new_admin(site, "other@example.com")
    both_let_in, begin = threading.Barrier(2, timeout=60), administer.begin

    def begin_together(*arguments, **options):
        both_let_in.wait()
        return begin(*arguments, **options)

    monkeypatch.setattr(administer, "begin", begin_together)

    answers = at_once(
        [
            lambda: admin.send("POST", f"{page_of(other)}/{action}"),
            lambda: other.send("POST", f"{page_of(admin)}/{action}"),
        ]
    )

    assert sorted(answer.status_code for answer in answers) == [303, 403]
    assert len(admins(site)) == 1


def test_the_flows_themselves_ask_an_administrator_for_a_recent_sign_in(site, clock):
    root = administer.create_user(site.services, OPERATOR, "second@example.com", None, roles=["admin"])
    operator = Operator(root.id, auth_time=clock.now - 601)
    for action in (
        lambda: administer.set_roles(site.services, operator, root.id, ["admin", "editor"]),
        lambda: administer.reset_second_factor(site.services, operator, root.id),
        lambda: administer.start_signing_out_everyone(site.services, operator, spare=None),
    ):
        with pytest.raises(Refusal) as refused:
            action()
        assert refused.value.code == "reauthentication_required"
