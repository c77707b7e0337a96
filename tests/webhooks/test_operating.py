"""What an operator sees and does: the commands, the page, the check, the cleanup and resealing."""

import re

from authapp.infra.database import long_jobs
from tests.admin.scene import ADMIN, new_admin, words
from tests.support.backends import both_backends
from tests.support.devices import EMAIL
from tests.support.site import DAY, HOUR
from tests.webhooks.steps import announce, deliver, failures, set_aside, undelivered

PAGE = f"{ADMIN}/webhooks"


@both_backends
def test_commands_show_a_webhook_that_is_set_aside_and_send_it_again(site, receiver, clock, authapp):
    announce(site, ["ada"])
    set_aside(site, receiver, clock)
    announce(site, ["bo"])

    [failed] = authapp.json("webhooks", "list", "--failed")
    assert (failed["user_id"], failed["state"], failed["attempts"]) == ("ada", "set_aside", 11)
    assert re.search(rf"{failed['id']} .* Answered 500.*\n.* waiting", authapp("webhooks", "list").stdout)
    status = authapp.json("webhooks", "status")
    assert (status["undelivered"], status["failed"], status["set_aside"]) == (2, 1, 1)
    assert re.search("set aside +1", authapp("webhooks", "status").stdout)

    receiver.answer = lambda request: 204
    assert "Queued 1 webhook " in authapp("webhooks", "retry", failed["id"]).stdout
    deliver(site)
    assert failed["id"] in {request.id for request in receiver.accepted} and undelivered(site) == []
    for unknown in (failed["id"], "\0", ""):
        assert "No webhook with that id" in authapp("webhooks", "retry", unknown, exits=3).stderr


def test_retry_ends_a_pause(site, receiver, authapp):
    receiver.answer = lambda request: 410
    announce(site, ["ada", "ada"])
    deliver(site)
    assert authapp.json("webhooks", "status")["failure"] == "Answered 410 Gone"

    receiver.answer = lambda request: 204
    authapp("webhooks", "retry")
    deliver(site)
    assert len(receiver.accepted) == 2 and authapp.json("webhooks", "status")["failing_since"] is None


@both_backends
def test_discarding_leaves_mail_alone(site, authapp, monkeypatch):
    monkeypatch.setattr(long_jobs, "BATCH", 2)
    site.registered()
    announce(site, range(4))
    first, *rest = undelivered(site)
    authapp("webhooks", "discard", exits=2)
    authapp("webhooks", "discard", "--all", stdin="n\n", exits=1)
    authapp("webhooks", "discard", first.id)
    assert undelivered(site) == rest
    assert "Discarded 5 webhooks" in authapp("webhooks", "discard", "--all", "--yes").stdout
    assert (undelivered(site), len(site.take_mail())) == ([], 1)


def test_the_page_shows_failures_and_sends_again_or_discards(site, receiver):
    admin = new_admin(site)
    deliver(site)
    assert "No webhook is failing" in words(admin.page(PAGE))
    receiver.answer = lambda request: 500
    site.registered()
    deliver(site)
    registered, started = undelivered(site)

    shown = words(admin.page(PAGE))
    assert "The receiver began to fail" in shown and f"user.registered {EMAIL}" in shown
    assert "Answered 500 Internal Server Error Attempt 1" in shown

    assert "user.registered" in words(admin.page(f"{PAGE}/discard?id={registered.id}"))
    admin.submit(f"{PAGE}/discard?id={registered.id}")
    assert undelivered(site) == [started]
    assert admin.page(f"{PAGE}/discard?id={registered.id}").status_code == 404
    receiver.answer = lambda request: 204
    admin.submit(PAGE, id=started.id)
    deliver(site)
    assert receiver.types(EMAIL) == ["session.started"]


def test_the_page_says_when_webhooks_are_off(make_site):
    assert "off until AUTHAPP_WEBHOOK_URL is set" in words(new_admin(make_site(WEBHOOK_URL="")).page(PAGE))


def test_the_check_sends_nothing_and_names_each_problem(site, receiver, authapp, clock):
    def warnings(**more):
        found = [each for each in authapp.json("check", **more) if each["part"] == "webhooks"]
        assert found
        return " ".join(each["message"] for each in found if each["status"] == "warning")

    announce(site, ["ada"])
    assert (warnings(), receiver.requests) == ("", [])
    clock.advance(HOUR)
    assert "BACKGROUND_JOBS" in warnings()
    assert "Set WEBHOOK_URL" in warnings(WEBHOOK_URL="")
    receiver.stop()
    deliver(site)
    assert re.search("Connection refused.*Not delivered: 1.*list --failed", warnings())


@both_backends
def test_a_deleted_users_data_is_gone_after_30_days_even_with_webhooks_off(site, authapp, clock):
    site.registered()
    authapp("users", "delete", EMAIL, "--yes")
    site.registered("bo@example.com")
    clock.advance(30 * DAY - 1)
    assert authapp.json("cleanup", "--retention", "0", WEBHOOK_URL="")["webhooks"] == 0
    clock.advance(1)
    assert authapp.json("cleanup", WEBHOOK_URL="")["webhooks"] == 6
    assert (undelivered(site), len(site.take_mail())) == ([], 1)


@both_backends
def test_resealing_covers_webhooks_and_one_that_cannot_be_opened_waits(
    site, make_site, settings, receiver, authapp, clock
):
    new_key = "new-" + "k" * 32
    announce(site, ["ada"])
    site.accept_secret_key(new_key)
    rotated = make_site(SECRET_KEY=new_key)
    announce(rotated, ["bo"])
    deliver(rotated)
    assert (failures(site), len(receiver.accepted)) == (["Sealed under a SECRET_KEY that is not listed"], 1)

    resealed = authapp("keys", "reseal", SECRET_KEY=f"{new_key},{settings['SECRET_KEY']}")
    clock.advance(20)
    deliver(rotated)
    assert "Resealed 1 value" in resealed.stdout and len(receiver.accepted) == 2
