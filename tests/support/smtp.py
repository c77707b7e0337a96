"""A real SMTP server on loopback, which keeps what it is sent."""

import asyncio
import email
import email.policy
import ssl
import threading
from urllib.parse import quote

import trustme
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests.support.servers import free_port

SENDER = "Example <no-reply@example.com>"


class MailServer:
    """`scheme` is that of SMTP_URL, and `login` a user name and password that the server insists on.

    Its certificate is trusted by a process whose SSL_CERT_FILE is `authority_file(folder)`.
    """

    def __init__(self, scheme="smtp", login=None, certified_for="127.0.0.1", **options):
        self.scheme, self.login, self.port = scheme, login, free_port()
        self.messages, self.recipients = [], []
        # Replies that take the place of "250 OK": by recipient, and to every message's content.
        self.recipient_replies, self.data_reply = {}, None
        # While this is cleared, the server keeps a sender waiting for its last reply.
        self.answering = threading.Event()
        self.answering.set()
        # The reply to every other recipient, and the names that clients gave in EHLO.
        self.recipient_reply, self.greeted_as = None, []
        # While this is cleared, the server does not answer EHLO.
        self.greeting = threading.Event()
        self.greeting.set()
        self.sending_now = self.most_at_once = 0
        self._authority, self._certified_for = trustme.CA(), certified_for
        self._options, self._controller = options, None

    @property
    def settings(self):
        user = ":".join(quote(part, safe="") for part in self.login) + "@" if self.login else ""
        return {"SMTP_URL": f"{self.scheme}://{user}127.0.0.1:{self.port}", "MAIL_FROM": SENDER}

    def authority_file(self, folder):
        path = folder / f"authority-{self.port}.pem"
        self._authority.cert_pem.write_to_path(path)
        return str(path)

    def start(self):
        options = {"server_hostname": "mail.test", "ready_timeout": 60, **self._options}
        if self.scheme != "smtp":
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            self._authority.issue_cert(self._certified_for).configure_cert(context)
            is_implicit = self.scheme == "smtps"
            options |= {"ssl_context": context} if is_implicit else {"tls_context": context}
        if self.login:
            options |= {"authenticator": self._authenticate, "auth_require_tls": "tls_context" in options}
        self._controller = Controller(self, hostname="127.0.0.1", port=self.port, **options)
        self._controller.start()
        return self

    def stop(self):
        self.greeting.set()
        self.answering.set()
        if self._controller:
            self._controller.stop()
            self._controller = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_error):
        self.stop()

    def _authenticate(self, _server, _session, _envelope, _mechanism, given):
        return AuthResult(
            success=(given.login.decode(), given.password.decode()) == self.login, handled=False
        )

    async def handle_EHLO(self, _server, session, _envelope, hostname, responses):
        session.host_name = hostname
        self.greeted_as.append(hostname)
        while not self.greeting.is_set():
            await asyncio.sleep(0.01)
        return responses

    async def handle_RCPT(self, _server, session, envelope, recipient, _options):
        if self.login and not session.authenticated:
            return "530 5.7.0 Authentication required"
        if reply := self.recipient_replies.get(recipient, self.recipient_reply):
            return reply
        envelope.rcpt_tos.append(recipient)
        return "250 OK"

    async def handle_DATA(self, _server, _session, envelope):
        self.sending_now += 1
        self.most_at_once = max(self.most_at_once, self.sending_now)
        try:
            # Long enough for a second sender, if there is one, to overlap.
            await asyncio.sleep(0.01)
            while not self.answering.is_set():
                await asyncio.sleep(0.01)
        finally:
            self.sending_now -= 1
        if not self.data_reply:
            self.recipients.extend(envelope.rcpt_tos)
            self.messages.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return self.data_reply or "250 OK"
