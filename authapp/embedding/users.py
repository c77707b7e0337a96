"""Manage users and their sessions. Each function needs an app context, and names its user by id or email address.

With USERNAMES, all but `start_session` take a username too.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypedDict, TypeVar, Unpack

from flask import current_app, has_app_context, has_request_context

from authapp.domain import ids
from authapp.domain.audit import APPLICATION
from authapp.domain.devices import Client
from authapp.domain.public_user import User, public_user
from authapp.domain.sessions import Transport
from authapp.domain.users import Profile
from authapp.embedding.current_user import current_account, current_user
from authapp.embedding.guards import Duration, seconds_in
from authapp.embedding.results import NewSession, Session
from authapp.errors import Refusal
from authapp.flows.account import invitations, own_account
from authapp.flows.core import Services
from authapp.flows.operator import administer, lookup
from authapp.flows.operator.administer import Operator
from authapp.flows.operator.lookup import UserFilter
from authapp.flows.sign_in.pipeline import SessionOptions
from authapp.infra.clock import as_datetime
from authapp.web.context import client, installation, ready_services
from authapp.web.next_urls import checked_next

Check = TypeVar("Check", bound=Callable[[str, str | None], object])


class _Fields(TypedDict, total=False):
    email: str
    name: str | None
    roles: Iterable[str]
    is_active: bool
    email_verified: bool
    claims: Mapping[str, Any] | None
    external_id: str | None
    username: str | None
    password: str


def create_user(
    email: str,
    *,
    password: str | None = None,
    name: str | None = None,
    roles: Iterable[str] = (),
    email_verified: bool = False,
    claims: Mapping[str, Any] | None = None,
    external_id: str | None = None,
    username: str | None = None,
) -> User:
    """Create a user, and send no mail. One with no password chooses one through "Forgot your password?"."""
    _check_types(roles=roles, email_verified=email_verified)
    with ready_services() as services:
        created = administer.create_user(
            services,
            _the_app(),
            email,
            password,
            name=name,
            roles=roles,
            email_verified=email_verified,
            claims=claims,
            external_id=external_id,
            username=username,
        )
    return public_user(created)


def get_user(user: str | User | None) -> User | None:
    """The user, or None if there is none."""
    with ready_services() as services:
        try:
            return public_user(_find(services, user or ""))
        except Refusal as refusal:
            # Nobody has a malformed email address.
            if refusal.code == "not_found" or "email" in refusal.fields:
                return None
            raise


def list_users(
    *,
    search: str = "",
    role: str = "",
    is_active: bool | None = None,
    external_id: str | None = None,
    username: str | None = None,
    after: str = "",
    limit: int | None = None,
) -> list[User]:
    """The users who match, in order of email address. For the next page, pass the last email address as `after`."""
    if limit is not None and limit < 1:
        raise ValueError("limit must be at least 1.")
    if is_active is not None:
        _check_types(is_active=is_active)
    wanted = UserFilter(
        search or "", role or "", is_active, external_id=external_id, username=username, after=after or ""
    )
    with ready_services() as services:
        return [public_user(user) for user in lookup.find_users(services, wanted, limit=limit)]


def update_user(user: str | User, **fields: Unpack[_Fields]) -> User:
    """Change the fields that are given: all of them, or none. `roles` and `claims` are replaced whole."""
    if unknown := sorted(fields.keys() - _Fields.__annotations__.keys()):
        raise TypeError(f"update_user() takes {', '.join(_Fields.__annotations__)}, but not {unknown[0]}.")
    _check_types(**fields)
    with ready_services() as services:
        user_id = _id_of(services, user)
        return public_user(administer.update_user(services, _the_app(), user_id, fields))


def delete_user(user: str | User) -> None:
    """End the user's sessions and delete their account."""
    with ready_services() as services:
        administer.delete_user(services, _the_app(), _id_of(services, user))


def invite_user(
    email: str,
    *,
    name: str | None = None,
    roles: Iterable[str] = (),
    claims: Mapping[str, Any] | None = None,
    next: str | None = None,
) -> None:
    """Mail a link that creates the account, even if registration is closed. `next` is where it leads afterwards."""
    _check_types(roles=roles)
    with ready_services() as services:
        url = checked_next(next, services.settings)
        invitations.invite(services, _the_app(), email, name=name, roles=roles, claims=claims, next_url=url)


def before_registration(function: Check) -> Check:
    """Call `function(email, name)` before anyone registers. It turns them away by raising Refusal("Why not.")."""
    if not (has_app_context() and "authapp" in current_app.extensions):
        raise RuntimeError(
            "Call before_registration after authapp.mount(app), inside `with app.app_context():`. "
            "With the extension, use `@auth.before_registration`, which needs neither."
        )
    installation().services.host_app.registration_checks.append(function)
    return function


def start_session(
    user: str | User,
    *,
    lifetime: Duration | None = None,
    transport: Literal["cookie", "body"] = "cookie",
    device_name: str | None = None,
    remember: bool = True,
) -> NewSession:
    """Sign in a user whom you have authenticated yourself: no password or second factor is asked for.

    `lifetime` takes the place of SESSION_MAX_TTL. Raises Refusal if the user is unknown or disabled.
    """
    if transport not in tuple(Transport):
        raise ValueError('transport must be "cookie" or "body".')
    if remember not in (True, False):
        raise ValueError("remember must be True or False.")
    seconds = None if lifetime is None else seconds_in(lifetime, "lifetime")
    options = SessionOptions(device_name, remember, Transport(transport), seconds)
    with ready_services() as services:
        return NewSession(administer.vouch_for(services, _caller(), _name_of(user), options))


def list_sessions(user: str | User) -> list[Session]:
    """The user's live sessions, most recently used first."""
    with ready_services() as services:
        return [
            Session(
                id=row.id,
                user_id=row.user_id,
                device_name=row.device_name,
                ip=row.ip,
                location=services.geoip.locate(row.ip),
                created_at=as_datetime(row.created_at),
                last_used_at=as_datetime(row.last_used_at),
                expires_at=as_datetime(row.expires_at),
                bound=services.binding.shows_as_bound(row),
            )
            for row in own_account.live_sessions(services, _id_of(services, user))
        ]


def revoke_session(user: str | User, session_id: str) -> bool:
    """End one session at once. False if the user has no such live session, so an id from a request is safe to pass."""
    with ready_services() as services:
        return administer.sign_out_session_of(services, _the_app(), _id_of(services, user), session_id)


def revoke_sessions(user: str | User, *, keep: str | None = None) -> int:
    """End all of the user's sessions at once, except the one whose id is `keep`. Returns how many ended."""
    if keep and not (isinstance(keep, str) and ids.is_id(keep)):
        # Or the session that was meant would end with the rest.
        raise ValueError("keep is a session's id, such as current_identity().session_id.")
    with ready_services() as services:
        return administer.sign_out_user(services, _the_app(), _id_of(services, user), keep=keep)


def _name_of(user: object) -> str:
    # With a user loader, `current_user.id` is the app's own. Copying reads the whole account, which the loader can
    # then still be given if this call deletes it.
    name = getattr(copy.copy(current_account) if user is current_user else user, "id", user)
    if not isinstance(name, str):
        raise TypeError("user is an id, an email address or a User.")
    return name


def _find(services: Services, user: str | User) -> Profile:
    # Never an object's id, which may be the app's own "42", and someone else's username.
    if isinstance(user, str) and lookup.is_username(services, user):
        return administer.user_named(services, user)
    return lookup.user_by_id_or_email(services, _name_of(user))


def _id_of(services: Services, user: str | User) -> str:
    return _find(services, user).id


def _caller() -> Client:
    return client() if has_request_context() else Client()


def _the_app() -> Operator:
    return Operator(APPLICATION, _caller())


def _check_types(**fields: object) -> None:
    """Catch the slips that would pass unnoticed: "admin" is five roles, and "false" is true."""
    if isinstance(fields.get("roles"), str):
        raise TypeError('roles is a list, as in roles=["editor"].')
    for name in ("is_active", "email_verified"):
        if not isinstance(fields.get(name, False), bool):
            raise TypeError(f"{name} is True or False.")
    for name in ("email", "password"):
        if not isinstance(fields.get(name, ""), str):
            raise TypeError(f"{name} is a string.")
