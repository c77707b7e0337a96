"""The app's own code: signal receivers, and its say in who registers."""

import contextlib

import pytest
import sqlalchemy as sa
from flask import Flask, current_app

import authapp
from authapp.flows.jobs.clean_up import clean_up
from authapp.flows.operator import administer
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, PASSWORD, Device, outcome
from tests.support.site import DAY, OPERATOR, token_in


@pytest.fixture
def app(mount):
    return mount()


@pytest.fixture
def heard(app):
    """Takes what was sent since the last call, as (signal, user, extra)."""
    calls = []

    def receiver(name):
        def receive(sender, user, **extra):
            assert sender is app and current_app == app
            # Read through another connection, so the change must have been committed.
            assert authapp.get_user(user) in (None, user)
            calls.append((name, user, extra))

        return receive

    with contextlib.ExitStack() as stack:
        for name in authapp.signals.__all__:
            stack.enter_context(getattr(authapp.signals, name).connected_to(receiver(name), app))
        yield lambda: [calls.pop(0) for _ in range(len(calls))]


def names(calls):
    return [name for name, _, _ in calls]


@both_backends
def test_what_owners_do_is_signalled_once(app, heard, site):
    ada = Device(app)
    ada.register()
    (_, user, _), started = heard()
    assert (user.email, started) == (EMAIL, ("signed_in", user, {"session_id": ada.session_id}))

    ada.call("POST", "/auth/email/verify", {"token": token_in(site.take_mail()[0])})
    for _ in range(2):
        ada.call("PATCH", "/auth/profile", {"name": "Ada"})
    ada.call("POST", "/auth/email", {"email": "new@example.com"})
    ada.call("POST", "/auth/email/confirm", {"token": token_in(site.take_mail()[0])})
    ada.refresh()
    assert [(name, user.email_verified, user.name, user.email) for name, user, _ in heard()] == [
        ("user_updated", True, None, EMAIL),
        ("user_updated", True, "Ada", EMAIL),
        ("user_updated", True, "Ada", "new@example.com"),
    ]

    ada.call("DELETE", "/auth/profile")
    assert [(name, extra) for name, _, extra in heard()] == [
        ("session_ended", {"session_id": ada.session_id, "reason": "user_deleted"}),
        ("user_deleted", {}),
    ]


def test_what_the_app_does_is_signalled_once_and_a_refusal_never(app, heard):
    with app.app_context():
        user = authapp.create_user(EMAIL, roles=["admin"])
        authapp.update_user(user, name="Ada", claims={"a": 1}, roles=["admin", "editor"])
        authapp.update_user(user, name="Ada")
        authapp.update_user(user, claims={"a": True})
        authapp.start_session(user)
        with pytest.raises(authapp.Refusal) as refused:
            authapp.delete_user(user)
        assert refused.value.code == "last_admin"
        authapp.revoke_sessions(user)

    assert names(heard()) == ["user_registered", "user_updated", "user_updated", "signed_in", "session_ended"]


def test_endings_in_bulk_cost_one_more_query_and_only_if_heard(app, clock):
    services, ended = app.extensions["authapp"].services, []

    def start_sessions():
        with app.app_context():
            return {authapp.start_session(user).session_id for user in authapp.list_users()}

    def queries_to_sign_out():
        start_sessions()
        statements = []
        note = lambda *call: statements.append(call[2])  # noqa: E731
        sa.event.listen(services.database.engine, "before_cursor_execute", note)
        assert sum(administer.sign_out_everyone(services, OPERATOR)) == 5
        sa.event.remove(services.database.engine, "before_cursor_execute", note)
        return len(statements)

    with app.app_context():
        for number in range(5):
            authapp.create_user(f"user{number}@example.com")
    unheard = queries_to_sign_out()
    with authapp.signals.session_ended.connected_to(lambda _, **call: ended.append(call["reason"]), app):
        assert queries_to_sign_out() == unheard + 1
        start_sessions()
        clock.advance(100 * DAY)
        list(clean_up(services, 365 * DAY))

    assert ended == ["revoked_by_admin"] * 5 + ["expired"] * 5


def test_a_failing_receiver_is_logged_and_stops_nothing(app, heard, caplog):
    def fail(_sender, **_):
        raise authapp.Refusal("No.")

    with authapp.signals.user_registered.connected_to(fail, app):
        assert outcome(Device(app).register()) == 201

    assert names(heard()) == ["user_registered", "signed_in"]
    assert "A receiver of the signal user-registered failed" in caplog.text


def test_another_apps_receivers_hear_nothing(mount, heard):
    assert outcome(Device(mount(Flask("other"))).register()) == 201
    assert heard() == []


@pytest.mark.parametrize(
    ("arguments", "code"),
    [(["Colleagues <only>."], "forbidden"), (["wrong_company", "Colleagues <only>."], "wrong_company")],
)
def test_the_app_decides_who_registers(app, arguments, code):
    def only_colleagues(email, name):
        assert current_app == app and name == "Ada"
        if not email.endswith("@example.org"):
            raise authapp.Refusal(*arguments)

    with app.app_context():
        authapp.before_registration(only_colleagues)
    device = Device(app)

    refused = device.register(name="Ada")
    page = device.submit("/account/register", email=EMAIL, password=PASSWORD, name="Ada")

    assert (refused.status_code, refused.json) == (403, {"error": code, "message": "Colleagues <only>."})
    assert page.status_code == 403 and "Colleagues &lt;only&gt;." in page.text and EMAIL in page.text
    assert outcome(device.login()) == (401, "invalid_credentials")
    assert outcome(device.register("Ada@EXAMPLE.org", name="Ada")) == 201
