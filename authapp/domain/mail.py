"""Mail: a letter waits in the outbox, and is then made into a message with a plain-text and an HTML part."""

import contextlib
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from email.headerregistry import Address
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime
from urllib.parse import urlsplit

import jinja2
import sqlalchemy as sa

from authapp.domain import ids
from authapp.domain.outbox import table
from authapp.infra import clock, resources
from authapp.infra.vault import Vault, from_json
from authapp.settings import Settings

_MAX_DIGITS_IN_DEVICE = 3


@dataclass(frozen=True, slots=True, repr=False)
class Letter:
    """A message as it is queued: the name of its template, and the variables for it."""

    template: str
    recipient: str
    context: dict[str, str | None]
    written_at: float
    # The same on every retry, so that a mailbox can drop a message it was handed twice.
    id: str


@dataclass(frozen=True, slots=True)
class Queued:
    number: int
    user_id: str | None
    attempts: int
    queued_at: float
    # None if this process cannot unseal it.
    letter: Letter | None


def add(
    connection: sa.Connection,
    vault: Vault,
    template: str,
    recipient: str,
    context: dict[str, str | None],
    *,
    user_id: str | None,
    now: float,
) -> None:
    sealed = vault.seal(json.dumps(asdict(Letter(template, recipient, context, now, ids.new_id()))))
    connection.execute(
        table.insert().values(user_id=user_id, sealed_letter=sealed, queued_at=now, send_after=now)
    )


def next_due(connection: sa.Connection, vault: Vault, now: float) -> Queued | None:
    due = table.select().where(table.c.send_after <= now).order_by(table.c.send_after, table.c.number)
    if not (row := connection.execute(due.limit(1)).first()):
        return None
    letter = from_json(Letter, vault.unseal(row.sealed_letter))
    return Queued(row.number, row.user_id, row.attempts, row.queued_at, letter)


def postpone(connection: sa.Connection, queued: Queued, now: float, *, longest_wait: float) -> None:
    wait = min(2 ** min(queued.attempts, 20), longest_wait)
    values = {"attempts": queued.attempts + 1, "send_after": now + wait}
    connection.execute(table.update().where(table.c.number == queued.number).values(values))


def remove_invitations(connection: sa.Connection, vault: Vault, recipient: str) -> None:
    """Remove the queued invitations to someone. They belong to no account, so they would outlast its deletion."""
    ownerless = sa.select(table.c.number, table.c.sealed_letter).where(
        table.c.user_id.is_(None), table.c.send_after.is_not(None)
    )
    for number, sealed in connection.execute(ownerless).all():
        if json.loads(vault.unseal(sealed) or "{}").get("recipient") == recipient:
            connection.execute(table.delete().where(table.c.number == number))


class Composer:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        # A host that mounts authapp with no PUBLIC_URL puts its own here.
        self.find_public_url: Callable[[], str | None] = lambda: None
        loader = jinja2.FileSystemLoader(resources.search_path("templates", settings.theme_dir))
        self._text = jinja2.Environment(loader=loader, autoescape=False, trim_blocks=True)  # noqa: S701
        self._html = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)

    def public_url(self) -> str:
        return self.find_public_url() or self._settings.public_url

    def public_origin(self) -> str:
        url = self.public_url()
        return url.removesuffix(urlsplit(url).path)

    def compose(self, letter: Letter) -> EmailMessage:
        settings, written_at = self._settings, clock.as_datetime(letter.written_at)
        name = f"mail/{letter.template}.jinja"
        context = {
            **{key: _defused(key, value) for key, value in letter.context.items()},
            "app_name": settings.app_name,
            "public_url": self.public_url(),
            "time": f"{written_at.day} {written_at:%B %Y, %H:%M} UTC",
        }
        if (link := context.get("link")) and link.startswith(f"{settings.public_url}/account/"):
            # A command or a script wrote it, and could not know where the host is.
            context["link"] = self.public_url() + link.removeprefix(settings.public_url)
        subject = self._text.get_template(name).render(context, layout="mail/layouts/subject.txt")
        text = self._text.get_template(name).render(context, layout="mail/layouts/plain.txt")
        html = self._html.get_template(name).render(context, layout="mail/layouts/rich.html")

        message = EmailMessage(SMTP)
        message["Subject"] = " ".join(subject.split())
        message["From"] = settings.mail_from or Address(settings.app_name, "no-reply", "localhost")
        message["To"] = _mailbox(letter.recipient)
        message["Date"] = format_datetime(written_at)
        message["Message-ID"] = f"<{letter.id}@{message['From'].addresses[0].domain}>"
        message["Auto-Submitted"] = "auto-generated"
        message.set_content(text, cte=self._text_encoding(text))
        message.add_alternative(html, subtype="html", cte="quoted-printable")
        return message

    def _text_encoding(self, text: str) -> str:
        """Leave links unbroken wherever that is safe, so that they can be copied out of a file."""
        if text.isascii():
            return "7bit"
        return "quoted-printable" if self._settings.smtp_url else "8bit"


def _defused(key: str, value: str | None) -> str | None:
    """A variable that a stranger can choose, with nothing left that a mail program would make a link of."""
    if value and key in ("device", "session_device"):
        # A model may have a number, as long as it is too short to dial.
        keeps_digits = sum(map(str.isnumeric, value)) <= _MAX_DIGITS_IN_DEVICE
        kept = (each if each.isalpha() or (keeps_digits and each.isdecimal()) else " " for each in value)
        return " ".join("".join(kept).split()) or "Unknown device"
    if value and key == "new_email":
        user, _, domain = value.rpartition("@")
        return f"{user[:2]}***@{domain[:2].rstrip('.')}***"
    return value


def _mailbox(email: str) -> Address:
    """An email address with its domain in ASCII, which every mail server takes."""
    user, _, domain = email.rpartition("@")
    labels = (
        part if part.isascii() else "xn--" + part.encode("punycode").decode() for part in domain.split(".")
    )
    return Address(username=user, domain=".".join(labels))


def spellings_of(recipient: str | None) -> set[str]:
    """The stored email addresses that may have been written as this recipient."""
    if not recipient:
        return set()
    user, _, domain = recipient.rpartition("@")
    found = {recipient}
    with contextlib.suppress(UnicodeError):
        labels = (
            part[4:].encode().decode("punycode") if part.startswith("xn--") else part
            for part in domain.split(".")
        )
        found.add(f"{user}@{'.'.join(labels)}")
    return found
