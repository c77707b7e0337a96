"""Find users by what an operator types."""

import sys
import unicodedata
from dataclasses import dataclass

import sqlalchemy as sa

from authapp.domain import email_addresses, ids, users
from authapp.domain.email_addresses import MAX_EMAIL_LENGTH
from authapp.domain.text import clean_roles, is_unsafe, visible
from authapp.domain.users import User
from authapp.errors import invalid
from authapp.infra.database.connections import Condition

_user = users.table.c


@dataclass(frozen=True, slots=True)
class UserFilter:
    """`text` is a user's id or external id, or part of an email address or a name, in any case."""

    text: str = ""
    role: str = ""
    is_active: bool | None = None
    # Match only the start of an email address, which needs no scan.
    start_only: bool = False
    email: str | None = None
    external_id: str | None = None
    # The last email address of the page before.
    after: str = ""


def find(connection: sa.Connection, wanted: UserFilter, *, limit: int | None, offset: int) -> list[User]:
    """In order of email address."""
    query = users.table.select().where(*_conditions(connection, wanted))
    rows = connection.execute(query.order_by(_user.email).limit(limit).offset(offset))
    return [users.from_row(row) for row in rows]


def _conditions(connection: sa.Connection, wanted: UserFilter) -> list[Condition]:
    conditions = [users.has_role(role) for role in clean_roles([wanted.role])]
    if wanted.is_active is not None:
        conditions.append(_user.is_active if wanted.is_active else ~_user.is_active)
    if text := _cleaned(wanted.text):
        matching, by_external_id = _matching(text, wanted.start_only), _with_external_id(wanted.text.strip())
        # Asked first, because with an OR the rows no longer come in order from the index of email addresses.
        is_external_id = connection.scalar(sa.select(_user.id).where(by_external_id))
        conditions.append(matching | by_external_id if is_external_id else matching)
    if wanted.email is not None:
        holder = users.by_email(connection, wanted.email)
        is_theirs = holder and email_addresses.is_spelling_of(wanted.email, holder.email)
        conditions.append(_user.id == holder.id if holder and is_theirs else sa.false())
    if wanted.external_id is not None:
        conditions.append(_with_external_id(wanted.external_id))
    if is_unsafe(visible(wanted.after)):
        raise invalid("after", "Give the last email address of the page before.")
    if wanted.after:
        conditions.append(_user.email > wanted.after)
    return conditions


def _with_external_id(text: str) -> Condition:
    return sa.false() if is_unsafe(text) else _user.external_id == text


def _cleaned(text: str) -> str:
    if len(text := text.strip()) > MAX_EMAIL_LENGTH:
        raise invalid("q", f"Search for at most {MAX_EMAIL_LENGTH} characters.")
    return unicodedata.normalize("NFC", text)


def _matching(text: str, start_only: bool) -> Condition:
    # No email address or name holds these. PostgreSQL would refuse a NUL, and SQLite would end the pattern at it.
    if is_unsafe(visible(text)):
        return sa.false()
    if ids.is_id(lowered := text.lower()):
        return (_user.id == lowered) | _starting_with(lowered)
    in_email = email_addresses.search_terms(text)
    if start_only:
        return sa.or_(sa.false(), *map(_starting_with, in_email))
    # SQLite changes the case of ASCII letters alone.
    spellings = [text] if text.isascii() else dict.fromkeys((text, lowered, text.title(), text.upper()))
    in_name = [_user.name.icontains(each, autoescape=True) for each in spellings]
    return sa.or_(*(_user.email.contains(each, autoescape=True) for each in in_email), *in_name)


def _starting_with(text: str) -> Condition:
    return (_user.email >= text) & (_user.email < text + chr(sys.maxunicode))
