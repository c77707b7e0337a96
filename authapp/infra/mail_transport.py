"""Hand a message to the SMTP server, or write it to a folder while there is none."""

import contextlib
import logging
import os
import secrets
import smtplib
import ssl
from collections.abc import Iterator
from datetime import UTC, datetime
from email.message import EmailMessage
from pathlib import Path
from urllib.parse import unquote, urlsplit

from authapp.errors import AuthappError

logger = logging.getLogger(__name__)

TIMEOUT_SECONDS = 10
# A server may scan a message before it answers. Giving up on it then would send the message again and again.
_ACCEPTANCE_SECONDS = 120
_DEFAULT_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}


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

    def send(self, message: EmailMessage) -> None:
        with self.connect() as server:
            if server.sock:
                server.sock.settimeout(_ACCEPTANCE_SECONDS)
            try:
                server.send_message(message)
            except smtplib.SMTPRecipientsRefused as error:
                ((code, text),) = error.recipients.values()
                raise _failure(code, text) from None
            except smtplib.SMTPDataError as error:
                raise MessageDeferred(f"the server answered {error.smtp_code}") from None
            except smtplib.SMTPNotSupportedError:
                raise MessageRejected("the server cannot deliver to non-ASCII addresses") from None

    @contextlib.contextmanager
    def connect(self) -> Iterator[smtplib.SMTP]:
        try:
            with contextlib.closing(self._open()) as server:
                if self._url.scheme == "smtp+starttls":
                    server.starttls(context=ssl.create_default_context())
                if self._url.username:
                    _log_in(server, unquote(self._url.username), unquote(self._url.password or ""))
                yield server
                # The message is accepted by now; a failed goodbye must not send it twice.
                with contextlib.suppress(OSError):
                    server.quit()
        except (OSError, UnicodeError) as error:
            raise MailServerDown(f"{type(error).__name__}: {error}") from None

    def _open(self) -> smtplib.SMTP:
        host, port = self._url.hostname or "", self._url.port or _DEFAULT_PORTS[self._url.scheme]
        if self._url.scheme == "smtps":
            context = ssl.create_default_context()
            return smtplib.SMTP_SSL(host, port, self._own_host, timeout=TIMEOUT_SECONDS, context=context)
        return smtplib.SMTP(host, port, self._own_host, timeout=TIMEOUT_SECONDS)


def _log_in(server: smtplib.SMTP, user: str, password: str) -> None:
    # smtplib's own error would quote the character, and so put a part of the password in the log.
    if not (user + password).isascii():
        raise MailServerDown("the user name and password in SMTP_URL must be ASCII")
    server.login(user, password)


def _failure(code: int, text: bytes) -> AuthappError:
    # 5.7.x is a refusal by policy, such as "relaying denied": our set-up is wrong, not the address.
    is_bad_address = code in (501, 550, 551, 553) and b"5.7." not in text
    return (MessageRejected if is_bad_address else MessageDeferred)(f"the server answered {code}")


class FolderTransport:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def send(self, message: EmailMessage) -> None:
        stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%f")
        path = self._folder / f"{stamp}-{secrets.token_hex(4)}.eml"
        draft = path.with_suffix(".tmp")
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with os.fdopen(os.open(draft, os.O_CREAT | os.O_WRONLY, 0o600), "wb") as file:
                file.write(message.as_bytes(policy=message.policy.clone(utf8=True)))  # type: ignore[call-arg]
                file.flush()
                os.fsync(file.fileno())
            draft.rename(path)
        except OSError as error:
            raise MailServerDown(str(error)) from None
        logger.info("SMTP_URL is not set, so a message was written to %s", path)
