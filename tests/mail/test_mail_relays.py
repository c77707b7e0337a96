"""Relays that are strict, slow or wrongly set up, as delivery and `authapp check` meet them."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from authapp.flows.jobs.deliver_mail import deliver_due_mail
from authapp.flows.operator.check import delivery as mail_check
from authapp.flows.operator.check.delivery import check_mail
from authapp.infra import mail
from authapp.infra.mail import Reply, greeting_name
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL
from tests.support.servers import wait_until
from tests.support.smtp import SENDER, MailServer

NO_RELAY = "550 relay not permitted"


@pytest.fixture
def smtp():
    with MailServer() as server:
        yield server


@pytest.mark.parametrize(
    ("reply", "is_dropped"),
    [
        (NO_RELAY, False),
        ("550 Administrative prohibition", False),
        ("550 Unrouteable address\nSender verify failed", False),
        ("550 5.1.0 <a@example.com>: Sender address rejected: User unknown", False),
        ("553 5.1.8 <a@example.com>: Domain not found", False),
        ("553 sorry, that domain isn't in my list of allowed rcpthosts", False),
        ("550 Mailbox unavailable: unable to relay", False),
        ("501 Invalid HELO name", False),
        ("450 4.1.1 User unknown", False),
        ("550 5.1.1 <sender@example.com>: User unknown in relay recipient table", True),
        ("550 No such user here", True),
        ("550 Requested action not taken: mailbox unavailable", True),
        ("556 5.1.10 Domain does not accept mail", True),
    ],
)
def test_only_a_refused_recipient_drops_a_message(reply, is_dropped):
    assert Reply(int(reply[:3]), reply[4:].encode()).blames_recipient == is_dropped


@sqlite_only
def test_mail_waits_for_the_operator_to_repair_the_relay(make_site, smtp, clock, caplog):
    site, smtp.recipient_reply = make_site(**smtp.settings), f"{NO_RELAY} for <{EMAIL}>"
    site.registered()
    deliver_due_mail(site.services)
    assert NO_RELAY in caplog.text and EMAIL not in caplog.text

    smtp.recipient_reply = None
    clock.advance(1)
    deliver_due_mail(site.services)
    assert (smtp.recipients, smtp.greeted_as[-1]) == ([EMAIL], "[127.0.0.1]")


@pytest.mark.parametrize(
    ("host", "own_ip", "name"),
    [
        ("id.example.com.", "10.0.0.2", "id.example.com"),
        *(
            (host, "10.0.0.2", "[10.0.0.2]")
            for host in ("127.0.0.1", "::1", "auth", "a.localhost", "a_b.example")
        ),
        ("localhost", "fe80::1%eth0", "[IPv6:fe80::1]"),
    ],
)
def test_greeting_is_a_full_name_or_an_ip_address_in_brackets(host, own_ip, name):
    assert greeting_name(host, own_ip) == name


@sqlite_only
def test_greeting_may_take_longer_than_a_connection(make_site, monkeypatch):
    monkeypatch.setattr(mail, "CONNECT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        site = make_site(SMTP_URL=f"smtp://127.0.0.1:{listener.getsockname()[1]}", MAIL_FROM=SENDER)
        site.registered()
        pool.submit(deliver_due_mail, site.services)
        listener.settimeout(30)
        with listener.accept()[0] as client:
            time.sleep(0.5)
            client.sendall(b"220 at last\r\n")
            assert client.recv(100).lower() == b"ehlo [127.0.0.1]\r\n"


@sqlite_only
@pytest.mark.parametrize("scheme", ["smtp", "smtps"])
def test_stopping_worker_hangs_up_on_a_slow_server_and_keeps_the_message(
    make_site, scheme, clock, monkeypatch, tmp_path
):
    with MailServer(scheme) as smtp:
        monkeypatch.setenv("SSL_CERT_FILE", smtp.authority_file(tmp_path))
        site = make_site(**smtp.settings)
        site.registered()
        smtp.greeting.clear()
        deliver_due_mail(site.services, stopping=lambda: bool(smtp.greeted_as))
        assert (len(smtp.greeted_as), smtp.recipients) == (1, [])

        smtp.greeting.set()
        clock.advance(1)
        deliver_due_mail(site.services)
    assert smtp.recipients == [EMAIL]


@sqlite_only
def test_stopping_worker_waits_for_a_message_that_is_on_its_way(make_site, smtp):
    site = make_site(**smtp.settings)
    site.registered()
    smtp.answering.clear()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(deliver_due_mail, site.services, lambda: bool(smtp.most_at_once))
        try:
            wait_until(lambda: smtp.sending_now)
            time.sleep(0.3)
        finally:
            smtp.answering.set()
    assert (smtp.recipients, site.sql("SELECT * FROM outbox")) == ([EMAIL], [])


@sqlite_only
@pytest.mark.parametrize(
    ("reply", "takes_own_domain", "status", "words"),
    [
        (NO_RELAY, False, "failed", "relay not permitted. Give SMTP_URL a user"),
        ("454 4.7.1 Relay access denied", False, "failed", "refused every recipient"),
        ("550 5.1.1 No such user", False, "failed", "refused every recipient"),
        (NO_RELAY, True, "warning", "refused a recipient elsewhere"),
        ("450 4.2.0 Greylisted", False, "warning", "may be late"),
        ("556 5.1.10 Domain does not accept mail", True, "ok", "accepts mail"),
    ],
)
def test_check_tries_recipients_and_sends_nothing(make_site, smtp, reply, takes_own_domain, status, words):
    smtp.recipient_reply = reply
    smtp.recipient_replies = {"postmaster@example.com": None} if takes_own_domain else {}
    finding = check_mail(make_site(**smtp.settings).services)
    assert (finding.status, words in finding.message, smtp.most_at_once) == (status, True, 0)


@sqlite_only
def test_check_does_not_hang_on_a_silent_server(make_site, monkeypatch):
    monkeypatch.setattr(mail_check, "_PATIENCE_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        site = make_site(SMTP_URL=f"smtp://127.0.0.1:{listener.getsockname()[1]}", MAIL_FROM=SENDER)
        finding = check_mail(site.services)
    assert finding.status == "failed" and "did not answer" in finding.message


@sqlite_only
def test_check_fails_if_mail_can_be_neither_sent_nor_written(site):
    (site.services.settings.data_dir / "mail").touch()
    assert check_mail(site.services).status == "failed"
