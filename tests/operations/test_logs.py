"""The log: one JSON object a line, a request id throughout, and no secret."""

import json
import logging
import re
import socket
from datetime import UTC, datetime, timedelta

import pyotp
import pytest

from authapp.infra.logs import JsonFormatter
from tests.support.devices import EMAIL, PASSWORD, RemoteDevice, outcome
from tests.support.servers import wait_until
from tests.support.site import MINUTE, token_in
from tests.support.watching import METRICS_TOKEN, log_lines, scrape


def send_raw(node, request):
    with socket.create_connection(("127.0.0.1", node.port), timeout=60) as connection:
        connection.sendall(request.encode())
        connection.shutdown(socket.SHUT_WR)
        return connection.makefile("rb").read()


def test_each_request_is_one_line_under_the_id_that_its_client_sees(serve):
    node = serve(TRUSTED_PROXIES=1, TZ="Asia/Tokyo")
    ada = RemoteDevice(node.url)
    ada.register()

    response = ada.call("DELETE", "/auth/sessions/other?q=1", headers={"X-Forwarded-For": "203.0.113.7"})

    (line,) = log_lines(node, request_id=response.headers["X-Request-Id"])
    assert abs(datetime.fromisoformat(line.pop("time")) - datetime.now(UTC)) < timedelta(hours=1)
    assert line.pop("ms") > 0
    assert line.pop("pid") != node.process.pid
    assert line == {
        "level": "info",
        "logger": "authapp.access",
        "message": "DELETE /auth/sessions/<session_id> 404",
        "request_id": response.headers["X-Request-Id"],
        "method": "DELETE",
        "route": "/auth/sessions/<session_id>",
        "status": 404,
        "ip": "203.0.113.7",
        "error": "not_found",
    }


@pytest.mark.empty_database
def test_no_secret_reaches_the_log_even_at_debug_level(serve, site, settings, clock):
    node = serve(LOG_LEVEL="debug", METRICS_TOKEN=METRICS_TOKEN, BACKGROUND_JOBS="off")
    ada, new_password = RemoteDevice(node.url), "another long passphrase"
    ada.register()
    ada.refresh(key="an-idempotency-key")
    totp = ada.call("POST", "/auth/totp").json()["secret"]
    codes = ada.call("POST", "/auth/totp/confirm", {"code": pyotp.TOTP(totp).now()}).json()["recovery_codes"]
    mfa_token = ada.login().json()["mfa_token"]
    assert outcome(ada.call("POST", "/auth/login/totp", {"mfa_token": mfa_token, "code": codes[0]})) == 200
    secrets = [*ada.http.cookies.values(), totp, *codes, mfa_token, "an-idempotency-key", METRICS_TOKEN]
    scrape(ada)
    ada.call("POST", "/auth/password/forgot", {"email": EMAIL})
    clock.advance(10 * MINUTE)
    link = token_in(site.take_mail()[-1])
    page = f"/account/reset-password?token={link}"
    assert ada.send("GET", page).status_code == 200
    ada.send("GET", page.replace("?", "%3F"), headers={"Referer": node.url + page})
    assert ada.send("POST", page, data={"new_password": new_password}).status_code == 200

    for malformed in (
        f"GET {page} and more\r\n\r\n",
        f"GET / HTTP/1.1\r\nHost: x\r\nAuthorization Bearer {ada.access_token}\r\n\r\n",
    ):
        assert b" 400 " in send_raw(node, malformed)
    send_raw(node, f"GET {page} HTTP/1.1\r\nAuthorization: Bearer {ada.access_token}")
    start = "POST /auth/login HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n"
    for broken_body in (f"{PASSWORD}\r\n", f"2\r\n{{}}{PASSWORD}\r\n", f"ff\r\n{PASSWORD}"):
        assert b" 400 " in send_raw(node, start + broken_body)
    node.stop()

    secrets += [link, PASSWORD, new_password, EMAIL, *(settings[n] for n in settings if "SECRET" in n)]
    assert [secret for secret in secrets if secret in node.log] == []
    assert log_lines(node, message="Invalid request from ip=127.0.0.1: InvalidHeader")
    not_json = [line for line in node.log.splitlines() if not line.startswith("{")]
    assert not_json == [f"Starting authapp at {node.url}"]  # On standard output.
    assert {line["logger"] for line in log_lines(node)} >= {"authapp.access", "gunicorn.error"}


@pytest.mark.long
def test_a_fault_is_logged_whole_under_its_requests_id_with_the_access_log_off(serve, tmp_path):
    (tmp_path / "theme/templates").mkdir(parents=True)
    (tmp_path / "theme/templates/resume.html").write_text("{{ 1 / 0 }}")
    node = serve(THEME_DIR="theme", ACCESS_LOG="off")
    browser = RemoteDevice(node.url)
    browser.register()
    del browser.http.cookies["refresh_token"]

    assert browser.send("GET", "/auth/refresh", headers={"X-Request-Id": "from-proxy"}).status_code == 500

    (line,) = wait_until(lambda: log_lines(node, request_id="from-proxy"))
    assert (line["level"], line["exception"].splitlines()[-1]) == (
        "error",
        "ZeroDivisionError: division by zero",
    )
    assert log_lines(node, logger="authapp.access") == []


@pytest.mark.parametrize("given", ["", 'a","level":"error', "a\\", "\x1b[2J", "é", "a b", "a" * 65])
def test_an_id_that_could_forge_a_line_is_replaced(site, given):
    first, second = (
        site.device().call("GET", "/healthz", headers={"X-Request-Id": given}).headers["X-Request-Id"]
        for _ in range(2)
    )

    assert re.fullmatch("[0-9a-f]{32}", first)
    assert first != second


def test_a_program_that_has_set_up_logging_gets_the_lines_and_their_fields(site, caplog):
    site.device().call('BREW"', "/teapot", headers={"X-Request-Id": "Root=1-abc"})

    line = json.loads(JsonFormatter().format(caplog.records[-1]))
    assert (line["message"], line["request_id"], line["status"]) == ("OTHER unmatched 404", "Root=1-abc", 404)


def test_text_in_a_message_stays_text():
    text = 'one\n{"level":"error"}\x1b[2J\u202e'

    line = JsonFormatter().format(logging.makeLogRecord({"msg": text, "levelname": "INFO"}))

    assert line.isascii()
    assert line.isprintable()
    assert json.loads(line)["message"] == text
