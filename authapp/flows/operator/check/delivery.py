"""Check the mail server and the webhooks' receiver, each up to the point where something would be sent."""

import contextlib
import ipaddress
import os
import smtplib
import time
from collections.abc import Iterator
from email.utils import parseaddr

import sqlalchemy as sa

from authapp.errors import DatabaseUnusable
from authapp.flows.core import Services
from authapp.flows.operator import webhooks
from authapp.flows.operator.check import Finding, sentence
from authapp.infra import clock
from authapp.infra.http import HttpError
from authapp.infra.mail import MailFolder, MailServerDown, Reply
from authapp.infra.webhooks import Receiver

# Delivery waits for minutes, but here a person is waiting.
_PATIENCE_SECONDS = 30
_LATE_SECONDS = 300
# Nobody's mailbox, in a domain that is nobody's own (RFC 2606).
_OUTSIDER = "authapp-check@example.org"
_LET_US_RELAY = (
    "Give SMTP_URL a user and password that may send, or let this host relay, and check MAIL_FROM."
)


def check_mail(services: Services) -> Finding:
    if not services.mail_transport:
        return _check_folder(MailFolder(services.settings.data_dir))
    deadline = time.monotonic() + _PATIENCE_SECONDS
    try:
        with services.mail_transport.connect(lambda: time.monotonic() > deadline) as server:
            return _check_envelope(server, parseaddr(services.settings.mail_from or "")[1])
    except MailServerDown as error:
        problem = sentence(str(error))
        if time.monotonic() > deadline:
            problem = (
                f"The server did not answer within {_PATIENCE_SECONDS} seconds. Port 465 needs smtps://."
            )
        advice = "Check the scheme, host, port, user and password in SMTP_URL, and the server's certificate."
        return Finding("mail", "failed", f"{problem} {advice}")


def _check_folder(folder: MailFolder) -> Finding:
    nearest = next(path for path in (folder.path, *folder.path.parents) if os.path.exists(path))  # noqa: PTH110
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        return Finding("mail", "warning", f"SMTP_URL is not set, so mail is only written to {folder.path}.")
    return Finding("mail", "failed", f"Mail cannot be written to {folder.path}. Allow that, or set SMTP_URL.")


def _check_envelope(server: smtplib.SMTP, sender: str) -> Finding:
    server.ehlo_or_helo_if_needed()
    if not (reply := Reply(*server.mail(sender))).is_success:
        answer = sentence(f"The server answered {reply}")
        return Finding("mail", "failed", f"{answer} Check MAIL_FROM, and the user and password in SMTP_URL.")
    reply = Reply(*server.rcpt(_OUTSIDER))
    insiders = (sender, f"postmaster@{sender.rpartition('@')[2]}")
    takes_any = reply.is_success or any(_takes(server, each) for each in insiders)
    # A server that looks recipients up is right to refuse our outsider.
    if reply.is_success or (takes_any and reply.blames_recipient):
        return Finding("mail", "ok", "The server accepts mail from MAIL_FROM.")
    answer = sentence(f"It answered {reply}")
    if reply.code < 500 and not reply.blames_set_up:
        return Finding("mail", "warning", f"The server put off a recipient, so mail may be late. {answer}")
    if takes_any:
        problem = "The server takes mail for MAIL_FROM's domain, but refused a recipient elsewhere."
        return Finding("mail", "warning", f"{problem} {answer} {_LET_US_RELAY}")
    return Finding("mail", "failed", f"The server refused every recipient. {answer} {_LET_US_RELAY}")


def _takes(server: smtplib.SMTP, recipient: str) -> bool:
    try:
        return Reply(*server.rcpt(recipient)).is_success
    except smtplib.SMTPServerDisconnected:
        # Some hang up after a refusal, which says more than the hanging up does.
        return False


def check_webhooks(services: Services) -> Iterator[Finding]:
    """Check the receiver and the backlog. At worst it warns: webhooks wait, so an outage need not hold up a reload."""
    if receiver := services.webhook_receiver:
        yield _connection(receiver)
    # The findings about the database say what is wrong with it.
    with contextlib.suppress(sa.exc.DBAPIError, sa.exc.TimeoutError, DatabaseUnusable):
        if problem := _backlog_problem(webhooks.status(services), is_on=bool(receiver)):
            yield Finding("webhooks", "warning", problem)


def _connection(receiver: Receiver) -> Finding:
    try:
        peer = ipaddress.ip_address(receiver.peer_address())
    except HttpError as error:
        advice = "Check WEBHOOK_URL, and that the receiver is running."
        return Finding("webhooks", "warning", f"The receiver cannot be reached. {error}. {advice}")
    if peer.is_global and not receiver.uses_tls:
        problem = "WEBHOOK_URL is plain http, so users' data crosses the internet unencrypted. Use https."
        return Finding("webhooks", "warning", problem)
    return Finding("webhooks", "ok", "The receiver accepts connections.")


def _backlog_problem(status: webhooks.Status, *, is_on: bool) -> str | None:
    if status.oldest_queued_at is None:
        return None
    waiting = (
        f"Not delivered: {status.undelivered:,}, the oldest from {clock.rfc3339(status.oldest_queued_at)}."
    )
    if not is_on:
        return f"{waiting} Set WEBHOOK_URL, or run `authapp webhooks discard --all`."
    if status.failed:
        return f"{waiting} `authapp webhooks list --failed` says why."
    if clock.now() - status.oldest_queued_at > _LATE_SECONDS:
        return f"{waiting} Check that a server is running with WEBHOOK_URL and BACKGROUND_JOBS."
    return None
