"""From the outbox to a real SMTP server."""

import logging
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from authapp.flows.jobs import deliver_mail
from authapp.flows.jobs.deliver_mail import deliver_due_mail
from authapp.infra.database.long_jobs import Lease
from tests.support.backends import sqlite_only
from tests.support.devices import EMAIL, RemoteDevice, outcome
from tests.support.servers import wait_until
from tests.support.site import DAY, HOUR, MINUTE, at_once, link_in, token_in
from tests.support.smtp import SENDER, MailServer
from tests.support.steps import forgot, reset

LOGIN = ("mailer@example.com", "p:ss/w@rd 100%")

pytestmark = pytest.mark.filterwarnings("ignore:Requiring AUTH while not requiring TLS")


@pytest.fixture
def smtp():
    with MailServer() as server:
        yield server


def queued(site):
    return site.sql("SELECT count(*) FROM outbox")[0][0]


@sqlite_only
@pytest.mark.parametrize("scheme", ["smtp", "smtp+starttls", "smtps"])
def test_message_arrives_in_plain_text_and_html(make_site, scheme, monkeypatch, tmp_path):
    with MailServer(scheme, LOGIN) as server:
        monkeypatch.setenv("SSL_CERT_FILE", server.authority_file(tmp_path))
        site = make_site(**server.settings, APP_NAME="Café & Co")
        site.registered()
        assert server.messages == []
        deliver_due_mail(site.services)

    (message,) = server.messages
    assert (server.recipients, message["To"], message["From"], queued(site)) == ([EMAIL], EMAIL, SENDER, 0)
    assert message["Date"].datetime and message["Message-ID"].endswith("@example.com>")
    assert [part.get_content_type() for part in message.iter_parts()] == ["text/plain", "text/html"]
    html = message.get_body(["html"]).get_content()
    assert f'href="{link_in(message)}"' in html and "Café &amp; Co" in html
    assert outcome(site.device().call("POST", "/auth/email/verify", {"token": token_in(message)})) == 204


@sqlite_only
@pytest.mark.parametrize("scheme", ["smtp+starttls", "smtps"])
@pytest.mark.parametrize("fault", ["unknown authority", "another host's name"])
def test_bad_certificate_gets_nothing(make_site, scheme, fault, monkeypatch, tmp_path, caplog):
    name = "127.0.0.1" if fault == "unknown authority" else "elsewhere.test"
    with MailServer(scheme, LOGIN, certified_for=name) as server:
        if fault != "unknown authority":
            monkeypatch.setenv("SSL_CERT_FILE", server.authority_file(tmp_path))
        site = make_site(**server.settings)
        site.registered()
        deliver_due_mail(site.services)

    assert (server.messages, queued(site)) == ([], 1)
    assert "CERTIFICATE_VERIFY_FAILED" in caplog.text


@sqlite_only
def test_starttls_is_not_dropped_when_the_server_lacks_it(make_site, smtp, caplog):
    site = make_site(SMTP_URL=f"smtp+starttls://127.0.0.1:{smtp.port}", MAIL_FROM=SENDER)
    site.registered()
    deliver_due_mail(site.services)
    assert (smtp.messages, queued(site)) == ([], 1)
    assert "STARTTLS" in caplog.text


@sqlite_only
@pytest.mark.parametrize(("password", "logged"), [("hunter22", "535"), ("hünter22", "must be ASCII")])
def test_refused_login_keeps_the_mail_and_logs_no_password(make_site, caplog, password, logged):
    with MailServer(login=LOGIN) as server:
        site = make_site(SMTP_URL=f"smtp://mailer:{password}@127.0.0.1:{server.port}", MAIL_FROM=SENDER)
        site.registered()
        deliver_due_mail(site.services)
    assert queued(site) == 1
    assert logged in caplog.text and "nter22" not in caplog.text


def test_long_outage_and_a_restart_lose_nothing(make_site, smtp, clock):
    smtp.stop()
    site = make_site(**smtp.settings)
    emails = [f"user{number}@example.com" for number in range(3)]
    for email in emails:
        site.registered(email)
    for _ in range(30):
        deliver_due_mail(site.services)
        clock.advance(DAY / 4)
    deliver_due_mail(site.services)
    site.close()

    smtp.start()
    clock.advance(MINUTE)
    restarted = make_site(**smtp.settings)
    for _ in range(2):
        deliver_due_mail(restarted.services)

    assert (sorted(smtp.recipients), queued(restarted)) == (emails, 0)


@sqlite_only
def test_refused_messages_do_not_hold_up_the_rest(make_site, smtp, clock):
    site = make_site(**smtp.settings)
    smtp.recipient_replies = {
        "gone@example.com": "550 5.1.1 No such user",
        "grey@example.com": "450 4.2.0 Greylisted",
        "relay@example.com": "550 5.7.1 Relaying denied",
        "full@example.com": "452 4.2.2 Mailbox full",
    }
    for email in [*smtp.recipient_replies, EMAIL]:
        site.registered(email)
    deliver_due_mail(site.services)
    assert (smtp.recipients, queued(site)) == ([EMAIL], 3)

    smtp.recipient_replies = {"full@example.com": "452 4.2.2 Mailbox full"}
    clock.advance(5 * DAY - HOUR)
    deliver_due_mail(site.services)
    assert (smtp.recipients, queued(site)) == ([EMAIL, "grey@example.com", "relay@example.com"], 1)

    clock.advance(HOUR)
    deliver_due_mail(site.services)
    assert queued(site) == 0


@sqlite_only
def test_retries_wait_longer_each_time(make_site, smtp, clock):
    site, waits = make_site(**smtp.settings), []
    site.registered()
    smtp.data_reply = "451 4.3.0 Try later"
    for _ in range(12):
        deliver_due_mail(site.services)
        waits.append(site.sql("SELECT send_after FROM outbox")[0][0] - clock.now)
        clock.advance(waits[-1])
    assert waits == [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 900, 900]


@sqlite_only
@pytest.mark.parametrize("takes_utf8", [True, False])
def test_email_addresses_outside_ascii(make_site, takes_utf8):
    with MailServer(enable_SMTPUTF8=takes_utf8) as server:
        site = make_site(**server.settings)
        for email in ("zoë@example.com", "bo@bücher.example", "o'neil+{x}@example.com"):
            site.registered(email)
        deliver_due_mail(site.services)
    in_ascii = ["bo@xn--bcher-kva.example", "o'neil+{x}@example.com"]
    assert (server.recipients, queued(site)) == (["zoë@example.com"] * takes_utf8 + in_ascii, 0)


@sqlite_only
def test_broken_template_waits_while_other_mail_goes(make_site, tmp_path, clock, caplog):
    broken = tmp_path / "theme/templates/mail/verify_email.jinja"
    broken.parent.mkdir(parents=True)
    broken.write_text("{% oops %}")
    site = make_site(THEME_DIR=tmp_path / "theme")
    forgot(site.registered())
    assert [message["Subject"] for message in site.take_mail()] == ["Reset your password"]
    assert "verify_email could not be put together" in caplog.text

    broken.unlink()
    clock.advance(1)
    assert [message["Subject"] for message in site.take_mail()] == ["Confirm your email address"]


@sqlite_only
def test_queued_mail_survives_a_change_of_secret_key(site, make_site, settings, clock):
    forgot(site.registered())
    site.accept_secret_key("n" * 32)
    assert make_site(SECRET_KEY="n" * 32).take_mail() == []
    clock.advance(1)
    rotated = make_site(SECRET_KEY=["n" * 32, settings["SECRET_KEY"]])
    assert outcome(reset(rotated.device(), token_in(rotated.take_mail()[-1]))) == 204


def test_mail_is_queued_in_the_transaction_that_causes_it(site):
    site.sql("ALTER TABLE outbox RENAME TO mislaid")
    assert outcome(site.device().register()) == (503, "unavailable")
    assert site.sql("SELECT * FROM users") == []

    site.sql("ALTER TABLE mislaid RENAME TO outbox")
    site.sql("ALTER TABLE sessions RENAME TO mislaid")
    assert outcome(site.device().register()) == (503, "unavailable")
    assert queued(site) == 0


@sqlite_only
def test_without_a_server_mail_goes_to_private_files_and_the_log_says_where(site, caplog):
    site.registered()
    with caplog.at_level(logging.INFO):
        deliver_due_mail(site.services)
    (path,) = (site.services.settings.data_dir / "mail").iterdir()
    assert (path.suffix, stat.S_IMODE(path.stat().st_mode)) == (".eml", 0o600)
    assert str(path) in caplog.text
    written = path.read_text()
    link = link_in(*site.take_mail())
    assert link in written and link.partition("=")[2] not in caplog.text


def test_senders_that_start_together_take_turns(make_site, smtp):
    sites = [make_site(**smtp.settings) for _ in range(3)]
    emails = [f"user{number}@example.com" for number in range(8)]
    for email in emails:
        sites[0].registered(email)
    at_once([lambda site=site: deliver_due_mail(site.services) for site in sites])
    assert (smtp.recipients, smtp.most_at_once) == (emails, 1)


@sqlite_only
def test_slow_server_does_not_cost_the_sender_its_turn(make_site, smtp, clock, monkeypatch):
    monkeypatch.setattr(deliver_mail, "_LEASE_SECONDS", 0.2)
    site = make_site(**smtp.settings)
    site.registered()
    smtp.answering.clear()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(deliver_due_mail, site.services)
        try:
            wait_until(lambda: smtp.sending_now)
            clock.advance(MINUTE)
            wait_until(lambda: site.sql("SELECT held_until FROM leases")[0][0] > clock.now)
            deliver_due_mail(site.services)
        finally:
            smtp.answering.set()
    assert smtp.recipients == [EMAIL]


def test_dead_senders_turn_runs_out(site, clock):
    site.registered()
    assert Lease(site.services.database, "mail", 20).hold()
    assert site.take_mail() == []
    clock.advance(20)
    assert len(site.take_mail()) == 1


@sqlite_only
def test_stopping_process_leaves_the_rest_to_the_next(make_site, smtp):
    site = make_site(**smtp.settings)
    forgot(site.registered())
    deliver_due_mail(site.services, stopping=lambda: bool(smtp.messages))
    assert (len(smtp.messages), queued(site)) == (1, 1)
    deliver_due_mail(site.services)
    assert (len(smtp.messages), queued(site)) == (2, 0)


@pytest.mark.long
@sqlite_only
def test_workers_send_in_the_background_one_at_a_time_across_a_restart(serve, smtp):
    emails = [f"user{number}@example.com" for number in range(10)]
    smtp.stop()
    node = serve(WEB_CONCURRENCY=3, **smtp.settings)
    assert {outcome(RemoteDevice(node.url).register(email)) for email in emails[:5]} == {201}
    wait_until(lambda: "will be tried again" in node.log)
    node.stop()

    smtp.answering.clear()
    smtp.start()
    node.start()
    wait_until(lambda: smtp.sending_now)
    assert {outcome(RemoteDevice(node.url).register(email)) for email in emails[5:]} == {201}
    assert smtp.messages == []

    smtp.answering.set()
    wait_until(lambda: len(smtp.messages) >= len(emails))
    node.stop()
    assert (sorted(smtp.recipients), smtp.most_at_once) == (emails, 1)
    assert not any(token_in(message) in node.log for message in smtp.messages)
