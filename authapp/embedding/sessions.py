"""Start, list and revoke sessions. Each needs an app context, and names its user by id or email address."""

from typing import Literal

from authapp.domain import ids
from authapp.domain.public_user import User
from authapp.domain.sessions.model import Transport
from authapp.embedding.calls import Duration, ready_services, seconds_in
from authapp.embedding.results import NewSession, Session
from authapp.embedding.users import caller, name_of
from authapp.flows.operator import host_sessions
from authapp.flows.sessions.start import SessionOptions
from authapp.infra.clock import as_datetime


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
        return NewSession(host_sessions.vouch_for(services, caller(), name_of(user), options))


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
            for row in host_sessions.live_sessions(services, name_of(user))
        ]


def revoke_session(user: str | User, session_id: str) -> bool:
    """End one session at once. False if the user has no such live session, so an id from a request is safe to pass."""
    with ready_services() as services:
        return host_sessions.end_session(services, caller(), name_of(user), session_id)


def revoke_sessions(user: str | User, *, keep: str | None = None) -> int:
    """End all of the user's sessions at once, except the one whose id is `keep`. Returns how many ended."""
    if keep and not (isinstance(keep, str) and ids.is_id(keep)):
        # Or the session that was meant would end with the rest.
        raise ValueError("keep is a session's id, such as current_identity().session_id.")
    with ready_services() as services:
        return host_sessions.end_sessions(services, caller(), name_of(user), keep)
