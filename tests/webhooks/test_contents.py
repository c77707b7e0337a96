"""Which webhooks are sent, what they say, and how they are signed."""

import base64
import json

import pytest
from standardwebhooks import Webhook

from authapp import create_app
from authapp.domain.announcements import Change
from authapp.domain.devices import Client
from authapp.domain.users import Profile
from authapp.errors import Refusal, SettingsError
from authapp.flows.core import begin
from authapp.settings.servers import new_webhook_secret
from tests.support.backends import both_backends
from tests.support.devices import EMAIL, outcome
from tests.support.receiver import Receiver
from tests.support.servers import ROOT
from tests.webhooks.steps import announce, deliver, failures, undelivered


@both_backends
def test_an_accounts_life_arrives_in_order_from_the_api_a_page_and_commands(site, receiver, authapp):
    ada = site.registered(name='Ada "É" 🙂')
    ada.submit("/account/logout")
    authapp("users", "roles", EMAIL, "editor")
    again = site.signed_in()
    authapp("users", "delete", EMAIL, "--yes")
    deliver(site)

    events = [request.json for request in receiver.accepted]
    assert receiver.types() == [
        *("user.registered", "session.started", "session.ended", "user.updated"),
        *("session.started", "session.ended", "user.deleted"),
    ]
    assert (events[0]["data"], events[-1]["data"]) == ({"user": ada.user}, {"user": again.user})
    ended = events[5]["data"]["session"]
    assert (ended["id"], ended["end_reason"]) == (again.session_id, "user_deleted")
    sequence = [event["sequence"] for event in events]
    assert sequence == sorted(set(sequence)) and len({request.id for request in receiver.requests}) == 7
    assert site.sql("SELECT * FROM outbox") == []


def test_the_manuals_example_has_the_real_fields(site, receiver):
    def shape(value):
        return {key: shape(each) for key, each in value.items()} if isinstance(value, dict) else None

    site.registered()
    deliver(site)
    example = (ROOT / "docs/webhooks.md").read_text().partition("```json")[2].partition("```")[0]
    assert shape(json.loads(example)) == shape(receiver.accepted[1].json)


def test_a_change_that_is_rolled_back_sends_nothing(site):
    with pytest.raises(Refusal), begin(site.services, Client()) as tx:
        tx.announce(Change.USER_DELETED, Profile("ada", EMAIL, None, (), True, True, tx.now))
        assert tx.connection.exec_driver_sql("SELECT count(*) FROM outbox").scalar() == 1
        raise Refusal("forbidden")
    assert undelivered(site) == []


def test_refresh_and_verify_queue_nothing_and_what_is_queued_is_sealed(site):
    ada = site.registered()
    before = site.sql("SELECT * FROM outbox")
    assert [outcome(ada.refresh()), outcome(ada.verify())] == [200, 200]
    assert site.sql("SELECT * FROM outbox") == before and EMAIL not in str(before)


def test_nothing_is_queued_without_a_url(make_site):
    site = make_site(WEBHOOK_URL="")
    site.registered()
    assert undelivered(site) == []


def test_every_listed_secret_signs_and_a_wrong_one_is_refused(make_site, receiver, clock):
    other = new_webhook_secret()
    wrong = make_site(WEBHOOK_SECRET=other)
    announce(wrong, ["ada"])
    deliver(wrong)
    assert failures(wrong) == ["Answered 401 Unauthorized"]

    clock.advance(5)
    deliver(make_site(WEBHOOK_SECRET=f"{other}, {receiver.secret}"))
    [request] = receiver.accepted
    assert Webhook(other).verify(request.body, request.headers)["type"] == "user.updated"


def test_a_generated_secret_works_from_a_file(authapp, make_site, receiver, tmp_path):
    name, _, receiver.secret = authapp("keys", "generate", "--webhook").stdout.strip().partition("=")
    (tmp_path / "secret").write_text(receiver.secret)
    site = make_site(WEBHOOK_SECRET="", WEBHOOK_SECRET_FILE=tmp_path / "secret")
    announce(site, ["ada"])
    deliver(site)
    assert (name, receiver.types()) == ("WEBHOOK_SECRET", ["user.updated"])


def test_credentials_in_the_url_are_sent_and_never_shown(make_site, receiver, authapp, caplog):
    url = receiver.url.replace("//", "//app:hunter%402@") + "/é?key=hunter3"
    receiver.answer = lambda request: [f"{request.path} hunter@2\r\n".encode()]
    site = make_site(WEBHOOK_URL=url)
    announce(site, ["ada"])
    deliver(site)
    logged = caplog.text

    [request] = receiver.requests
    assert request.path == "/hooks/%C3%A9?key=hunter3"
    assert request.headers["Authorization"] == "Basic " + base64.b64encode(b"app:hunter@2").decode()
    shown = logged + authapp("check", WEBHOOK_URL=url).output + authapp("webhooks", "list").output
    assert "not valid HTTP" in logged and "hunter" not in shown and receiver.secret not in shown


def test_the_certificate_is_verified(make_site, clock, monkeypatch, tmp_path):
    with Receiver(tls=True) as receiver:
        site = make_site(**receiver.settings)
        announce(site, ["ada"])
        deliver(site)
        assert failures(site)[0].startswith("The certificate was not accepted") and receiver.requests == []

        receiver.authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
        clock.advance(5)
        deliver(make_site(**receiver.settings))
        assert receiver.types() == ["user.updated"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("WEBHOOK_URL", "127.0.0.1/hunter2"),
        ("WEBHOOK_URL", "ftp://127.0.0.1/hunter2"),
        ("WEBHOOK_URL", "http://127.0.0.1:hunter2/"),
        ("WEBHOOK_URL", "http://127.0.0.1/hunter2 x"),
        ("WEBHOOK_URL", "http://hunter2..localhost/"),
        ("WEBHOOK_URL", "http://127.0.0.1/hunter2,http://127.0.0.1/"),
        ("WEBHOOK_SECRET", ""),
        ("WEBHOOK_SECRET", "hunter22" * 4),
        ("WEBHOOK_SECRET", "whsec_hunter22"),
        ("WEBHOOK_SECRET", "whsec_" + "hunter22" * 12),
        ("WEBHOOK_SECRET", "whsec_" + "hunter2é" * 5),
    ],
)
def test_a_bad_setting_is_named_and_not_repeated(settings, name, value):
    with pytest.raises(SettingsError, match=f"^{name} must") as error:
        create_app({**settings, name: value})
    assert "hunter" not in str(error.value)
