"""Hand a message to the SMTP server or, while there is none, write it to a folder."""

import contextlib
import email.policy
import ipaddress
import logging
import os
import re
import secrets
import smtplib
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from email.message import EmailMessage
from email.parser import HeaderParser
from email.utils import parseaddr
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from authapp.errors import AuthappError
from authapp.infra import clock
from authapp.private_files import create_private, ensure_private_folder

logger = logging.getLogger(__name__)

_DEFAULT_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}
CONNECT_SECONDS = 10
# RFC 5321, 4.5.3.2. A server may delay its greeting to put off spammers, and scan a message before it answers.
_REPLY_SECONDS = 300
_ACCEPTANCE_SECONDS = 600
_GOODBYE_SECONDS = 2
_LOOK_SECONDS = 0.1

# RFC 3463 and RFC 7505: no such mailbox or domain, bad syntax, moved, takes no mail, disabled.
_RECIPIENT_STATUSES = ("5.1.1", "5.1.2", "5.1.3", "5.1.6", "5.1.10", "5.2.1")
# These say no more than a reply without a status.
_VAGUE_STATUSES = ("5.0.0", "5.1.0", "5.3.0", "5.5.0")
_NO_SUCH_RECIPIENT = re.compile(
    r"(no such|unknown|invalid|bad|not a valid) (local )?(user|mailbox|recipient|account|address)"
    r"|(user|mailbox|recipient|account|address) (is )?(unknown|unavailable|not found|disabled|does ?n.t exist)"
    r"|unroute?able address|no mailbox"
)
_OUR_SET_UP = re.compile(r"relay|sender|\bauth|rcpthosts|\bhelo|\behlo|client host|\bspf|block|blacklist")


# An invitation has no user id in its name, nor has a file of version 0.1. A file of any other name is not ours.
_FILE_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}-[0-9a-f]{8}(?:-(?P<user_id>\w+))?\.(?:eml|tmp)")


class MailServerDown(AuthappError):
    """Nothing can be sent at the moment."""


class MessageDeferred(AuthappError):
    """The server is up, but wants this message later."""


class MessageRejected(AuthappError):
    """The server will never take this message."""


class SmtpTransport:
    def __init__(self, url: str, own_host: str) -> None:
        self._url = urlsplit(url)
        self._own_host = own_host

    def send(self, message: EmailMessage, give_up: Callable[[], bool]) -> None:
        with self.connect(give_up) as server:
            try:
                server.send_message(message)
            except smtplib.SMTPRecipientsRefused as error:
                (reply,) = (Reply(*each) for each in error.recipients.values())
                failure = MessageRejected if reply.blames_recipient else MessageDeferred
                raise failure(f"the server answered {reply}") from None
            except smtplib.SMTPDataError as error:
                # Not its words: a filter may quote the message, and with it a link.
                raise MessageDeferred(f"the server answered {error.smtp_code}") from None
            except smtplib.SMTPNotSupportedError:
                raise MessageRejected("the server cannot deliver to non-ASCII email addresses") from None

    @contextlib.contextmanager
    def connect(self, give_up: Callable[[], bool]) -> Iterator[smtplib.SMTP]:
        """Connect and log in. A wait for the server ends with MailServerDown as soon as `give_up` returns True."""
        url = self._url
        host, port = url.hostname or "", url.port or _DEFAULT_PORTS[url.scheme]
        try:
            with _connection(
                host, port, self._own_host, tls=url.scheme == "smtps", give_up=give_up
            ) as server:
                if url.scheme == "smtp+starttls":
                    server.starttls(context=ssl.create_default_context())
                if url.username:
                    _log_in(server, unquote(url.username), unquote(url.password or ""))
                yield server
        except (OSError, UnicodeError) as error:
            raise MailServerDown(f"{type(error).__name__}: {error}") from None


def _log_in(server: smtplib.SMTP, user: str, password: str) -> None:
    # smtplib's own error would quote the character, and so put a part of the password in the log.
    if not (user + password).isascii():
        raise MailServerDown("the user name and password in SMTP_URL must be ASCII")
    server.login(user, password)


class Reply(NamedTuple):
    """An SMTP server's answer. Servers say 550 both of an unknown recipient and of a sender who may not relay."""

    code: int
    text: bytes

    def __str__(self) -> str:
        return f"{self.code} {self._words}"[:300]

    @property
    def is_success(self) -> bool:
        return 200 <= self.code < 300

    @property
    def blames_recipient(self) -> bool:
        """Whether it plainly says that the recipient does not exist. In doubt a message is kept, and tried again."""
        words = self._words.lower()
        if self.code < 500 or "sender" in words:
            return False
        status = re.match(r"#?(5\.\d+\.\d+)", words)
        if status and status[1] not in _VAGUE_STATUSES:
            return status[1] in _RECIPIENT_STATUSES
        return not self.blames_set_up and bool(_NO_SUCH_RECIPIENT.search(words))

    @property
    def blames_set_up(self) -> bool:
        return bool(_OUR_SET_UP.search(self._words.lower()))

    @property
    def _words(self) -> str:
        """One line for a log or a terminal, without the email addresses and links that the server repeats."""
        words = self.text.decode(errors="replace").split()
        return " ".join("..." if re.search("@|=", word) or not word.isprintable() else word for word in words)


class _Wait:
    """How long to wait for the server's next reply, and a way for another thread to cut that short."""

    def __init__(self) -> None:
        self.socket: socket.socket | None = None
        self.seconds: float = _REPLY_SECONDS
        # Hanging up once the message is on its way could get it delivered twice.
        self.may_hang_up = True
        self.is_over = threading.Event()

    def hang_up_when(self, give_up: Callable[[], bool]) -> None:
        while not self.is_over.wait(_LOOK_SECONDS):
            if self.socket and self.may_hang_up and give_up():
                with contextlib.suppress(OSError):
                    # The plain socket's method, which leaves the TLS state to the thread that is reading.
                    socket.socket.shutdown(self.socket, socket.SHUT_RDWR)


class _Plain(smtplib.SMTP):
    def __init__(self, wait: _Wait, host: str, port: int, own_host: str, **options: Any) -> None:
        self._wait = wait
        super().__init__(host, port, own_host, timeout=CONNECT_SECONDS, **options)

    def getreply(self) -> tuple[int, bytes]:
        self._wait.socket = self.sock
        if self.sock:
            self.sock.settimeout(self._wait.seconds)
        reply = super().getreply()
        if self.sock:
            # What comes next is a write, or the handshake of STARTTLS, which no one can interrupt.
            self.sock.settimeout(CONNECT_SECONDS if self._wait.may_hang_up else _REPLY_SECONDS)
        if reply[0] == 354:
            self._wait.seconds, self._wait.may_hang_up = _ACCEPTANCE_SECONDS, False
        return reply


class _Encrypted(_Plain, smtplib.SMTP_SSL):
    pass


@contextlib.contextmanager
def _connection(
    host: str, port: int, own_host: str, *, tls: bool, give_up: Callable[[], bool]
) -> Iterator[smtplib.SMTP]:
    wait = _Wait()
    threading.Thread(target=wait.hang_up_when, args=[give_up], name="authapp-smtp", daemon=True).start()
    try:
        kind, options = (_Encrypted, {"context": ssl.create_default_context()}) if tls else (_Plain, {})
        with contextlib.closing(kind(wait, host, port, own_host, **options)) as server:
            if server.sock:
                server.local_hostname = greeting_name(own_host, server.sock.getsockname()[0])
            yield server
            # The message is accepted by now; a failed goodbye must not send it twice.
            wait.seconds = _GOODBYE_SECONDS
            with contextlib.suppress(OSError):
                server.quit()
    finally:
        wait.is_over.set()


def greeting_name(own_host: str, own_ip: str) -> str:
    """The name for EHLO: a full domain name, or else our IP address in brackets (RFC 5321, 4.1.4)."""
    name = own_host.removesuffix(".")
    if re.fullmatch(r"([a-z0-9-]+\.)+(?!localhost$)[a-z][a-z0-9-]*", name):
        return name
    ip = ipaddress.ip_address(own_ip.partition("%")[0])
    return f"[IPv6:{ip}]" if ip.version == 6 else f"[{ip}]"


@dataclass(frozen=True, slots=True)
class MailFile:
    path: Path
    user_id: str | None

    def is_older_than(self, moment: float) -> bool:
        try:
            return self.path.stat().st_mtime <= moment
        except OSError:
            return False

    def recipient(self) -> str | None:
        try:
            with self.path.open(encoding="utf-8", errors="replace") as file:
                headers = HeaderParser(policy=email.policy.compat32).parsestr(file.read(4096))
        except OSError:
            return None
        return parseaddr(headers.get("To", ""))[1] or None

    def delete(self) -> bool:
        try:
            self.path.unlink(missing_ok=True)
        except OSError as error:
            logger.warning("A message could not be deleted: %s", error)
            return False
        return True


class MailFolder:
    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / "mail"

    def write(self, message: EmailMessage, user_id: str | None) -> None:
        stamp, now = datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%f"), clock.now()
        owner = f"-{user_id}" if user_id else ""
        path = self.path / f"{stamp}-{secrets.token_hex(4)}{owner}.eml"
        draft = path.with_suffix(".tmp")
        try:
            ensure_private_folder(self.path)
            with create_private(draft) as file:
                file.write(message.as_bytes(policy=message.policy.clone(utf8=True)))  # type: ignore[call-arg]
                file.flush()
                os.fsync(file.fileno())
            os.utime(draft, (now, now))
            draft.rename(path)
        except OSError as error:
            raise MailServerDown(str(error)) from None
        logger.info("SMTP_URL is not set, so a message was written to %s", path)

    def files(self) -> Iterator[MailFile]:
        try:
            with os.scandir(self.path) as entries:
                for entry in entries:
                    if name := _FILE_NAME.fullmatch(entry.name):
                        yield MailFile(self.path / entry.name, name["user_id"])
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError as error:
            logger.warning("Messages could not be listed for deletion: %s", error)
