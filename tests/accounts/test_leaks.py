"""What someone would hold who took the database and the logs after each kind of secret was in use."""

import re
import subprocess

import pytest

from tests.conftest import SECRETS
from tests.support.devices import EMAIL, PASSWORD, RemoteDevice, outcome
from tests.support.servers import wait_until
from tests.support.site import link_in, token_in
from tests.support.smtp import MailServer
from tests.support.steps import (
    NEW_EMAIL,
    NEW_PASSWORD,
    enrol,
    first_step,
    forgot,
    page_behind,
    second_step,
)

KEY, METRICS_TOKEN, SMTP_PASSWORD = "an-idempotency-key-0123", "m" * 32, "the-mail-password"


class Witness(RemoteDevice):
    """Adds every token and cookie that it is handed to `seen`."""

    def __init__(self, url, seen):
        super().__init__(url)
        self.seen = seen

    def send(self, method, path, **options):
        response = super().send(method, path, **options)
        text = response.text + response.headers.get("Set-Cookie", "")
        for token in re.findall(r'(?:_token|device_id)(?:":"|=)([\w.-]{40,})', text):
            # The secret and the tag of a refresh token, and the signature of an access token.
            self.seen.update(part for part in token.split(".") if len(part) == 43)
        return response


def use_sessions(url, seen):
    browser, native = Witness(url, seen), Witness(url, seen)
    assert (outcome(browser.register()), outcome(native.login(transport="body"))) == (201, 200)
    stolen = native.body_token
    assert [outcome(device.refresh(KEY)) for device in (browser, native, native)] == [200] * 3
    native.body_token = stolen
    assert outcome(native.refresh()) == (401, "refresh_token_reused")
    assert browser.send("GET", "/account/sessions").status_code == 200
    assert (
        outcome(browser.send("GET", "/metrics", headers={"Authorization": f"Bearer {METRICS_TOKEN}"})) == 200
    )
    return browser


def make_mistakes(device):
    statuses = [
        device.login(email=PASSWORD),
        device.login(password=NEW_PASSWORD),
        device.login(password=[PASSWORD]),
        device.send("POST", "/account/login", data={"email": PASSWORD, "password": EMAIL}),
        device.send("GET", f"/auth/verify?access_token={device.access_token}"),
        device.send("GET", f"/auth/{device.access_token}"),
    ]
    assert [response.status_code for response in statuses] == [400, 401, 400, 400, 401, 404]


def use_second_factor(browser, seen):
    secret, codes = enrol(browser)
    seen.update((secret, *codes, *(code.replace("-", "") for code in codes)))
    other = Witness(browser.url, seen)
    assert outcome(second_step(other, first_step(other), codes[0])) == 200
    first_step(other)


def use_links(browser, mail, seen):
    assert (
        outcome(browser.call("POST", "/auth/email", {"email": NEW_EMAIL})) == outcome(forgot(browser)) == 202
    )
    wait_until(lambda: sum("token=" in link_in(message) for message in mail.messages) == 3)
    for message in [message for message in mail.messages if token_in(message)]:
        seen.add(token_in(message))
        assert browser.send("GET", page_behind(message)).status_code == 200


def dump_of(settings, request):
    if "DATABASE_URL" not in settings:
        return b"".join(path.read_bytes() for path in settings["DATA_DIR"].glob("*.*"))
    pg_dump = request.getfixturevalue("postgres").programs / "pg_dump"
    return subprocess.run([pg_dump, settings["DATABASE_URL"]], check=True, capture_output=True).stdout


@pytest.mark.long
def test_dump_and_logs_hold_no_token_link_or_password(serve, settings, request):
    seen = {PASSWORD, NEW_PASSWORD, KEY, METRICS_TOKEN, SMTP_PASSWORD, *SECRETS.values()}
    with MailServer(login=("mailer", SMTP_PASSWORD)) as mail:
        node = serve(**mail.settings, LOG_LEVEL="debug", METRICS_TOKEN=METRICS_TOKEN)
        browser = use_sessions(node.url, seen)
        make_mistakes(browser)
        use_second_factor(browser, seen)
        use_links(browser, mail, seen)
        dump = dump_of(settings, request).decode("latin-1")
        node.stop()

    assert len(seen) > 50 and EMAIL in dump and "/account/reset-password" in node.log
    assert [secret for secret in seen if secret in dump] == []
    assert [secret for secret in seen if secret in node.log] == []
