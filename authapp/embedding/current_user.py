"""`current_user`: whoever is asking for this page."""

from dataclasses import fields
from datetime import datetime
from typing import Any

from flask import has_request_context

from authapp.domain import public_user
from authapp.domain.users import User
from authapp.infra.clock import as_datetime
from authapp.page_session.guard import whoever_is_signed_in
from authapp.page_session.identity import SignedIn, user_of
from authapp.web.context import ready_services

_FIELDS = ("is_authenticated", "is_anonymous", *(each.name for each in fields(public_user.User)))


class _Person:
    """Compares, hashes and prints as the user's id, because caches make their keys in those ways."""

    __slots__ = ()
    id: Any

    def __bool__(self) -> bool:
        return self.id is not None

    def __eq__(self, other: object) -> bool:
        return bool(self.id == other.id) if isinstance(other, _Person | public_user.User) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        return f"<authapp.current_user {self.id or 'visitor'}>"


class CopiedUser(_Person):
    """The fields of `current_user` when it was copied or pickled. Apps' caches hold this class's name."""


class CurrentUser(_Person):
    """`User`'s fields, which are empty for someone who is not signed in.

    `id`, `email` and `name` come with the cookie. The first use of any other field in a request costs one query.
    """

    __slots__ = ()

    @property
    def is_authenticated(self) -> bool:
        return _signed_in() is not None

    @property
    def is_anonymous(self) -> bool:
        """True for a visitor. Without it, a template written for Flask-Login would take everyone as signed in."""
        return _signed_in() is None

    @property
    def id(self) -> str | None:
        return person.identity.user_id if (person := _signed_in()) else None

    @property
    def email(self) -> str | None:
        return person.identity.email if (person := _signed_in()) else None

    @property
    def name(self) -> str | None:
        return person.name if (person := _signed_in()) else None

    @property
    def is_active(self) -> bool:
        return self.is_authenticated

    @property
    def roles(self) -> tuple[str, ...]:
        return user.roles if (user := _user()) else ()

    @property
    def email_verified(self) -> bool:
        return user.email_verified if (user := _user()) else False

    @property
    def created_at(self) -> datetime | None:
        return as_datetime(user.created_at) if (user := _user()) else None

    @property
    def claims(self) -> dict[str, Any]:
        return dict(user.claims) if (user := _user()) else {}

    @property
    def external_id(self) -> str | None:
        return user.external_id if (user := _user()) else None

    def __reduce__(self) -> tuple[type[CopiedUser], tuple[()], dict[str, Any]]:
        """Copy the fields, so that a copy stays this person. Another CurrentUser would be whoever reads it later."""
        return CopiedUser, (), {name: getattr(self, name) for name in _FIELDS}


current_user = CurrentUser()


def _signed_in() -> SignedIn | None:
    return whoever_is_signed_in() if has_request_context() else None


def _user() -> User | None:
    if not (person := _signed_in()):
        return None
    with ready_services() as services:
        return user_of(services, person)
