"""What the app that is built on authapp is told of a change: by a signal in its process, or by a webhook's JSON.

The signals' arguments and the JSON are public: a field may be added, but none may change or go.
"""

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from flask import Flask

from authapp.domain.public_user import User, public_user, user_json
from authapp.domain.sessions import Session
from authapp.domain.users import Profile
from authapp.infra.clock import rfc3339
from authapp.signals import session_ended, signed_in, user_deleted, user_registered, user_updated

logger = logging.getLogger(__name__)


class Change(StrEnum):
    # By themselves, through an invitation or by an operator. Imported users are not new, and are not announced.
    USER_REGISTERED = "user.registered"
    # Any field of their Profile.
    USER_UPDATED = "user.updated"
    USER_DELETED = "user.deleted"
    SESSION_STARTED = "session.started"
    SESSION_ENDED = "session.ended"


_SIGNALS = {
    Change.USER_REGISTERED: user_registered,
    Change.USER_UPDATED: user_updated,
    Change.USER_DELETED: user_deleted,
    Change.SESSION_STARTED: signed_in,
    Change.SESSION_ENDED: session_ended,
}


@dataclass(frozen=True, slots=True)
class Announcement:
    type: Change
    # As the change left them, or as they were before their deletion.
    user: Profile
    session: Session | None = None


def payload(announcement: Announcement, now: float) -> str:
    """A webhook's JSON as it is queued."""
    data = {"user": user_json(announcement.user)}
    if announcement.session:
        data["session"] = _session_json(announcement.session)
    return json.dumps({"type": announcement.type.value, "timestamp": rfc3339(now), "data": data})


def body(payload: str, sequence: int) -> bytes:
    """A webhook's JSON as it is sent. `sequence` is the number of its row, which is not known when that is written."""
    return json.dumps({**json.loads(payload), "sequence": sequence}, separators=(",", ":")).encode()


def _session_json(session: Session) -> dict[str, Any]:
    return {
        "id": session.id,
        "device_name": session.device_name,
        "ip": session.ip,
        "created_at": rfc3339(session.created_at),
        "ended_at": rfc3339(session.ended_at) if session.ended_at else None,
        "end_reason": session.end_reason,
    }


@dataclass(slots=True)
class Callbacks:
    """The functions that an `Authapp` was given by its decorators. All of its apps share them."""

    user_loader: Callable[[User], Any] | None = None
    registration_checks: list[Callable[[str, str | None], object]] = field(default_factory=list)


class HostApp:
    """Calls the app's own code: its signal receivers, and its checks on a registration.

    Never use it inside a transaction, since that code may be slow and may call authapp in turn. Each call gets an app
    context of its own, and so a database session that is not the view's.
    """

    def __init__(self, app: Flask) -> None:
        self.app = app
        self.callbacks = Callbacks()
        self.registration_checks: list[Callable[[str, str | None], object]] = []

    def check_registration(self, email: str, name: str | None) -> None:
        for check in (*self.callbacks.registration_checks, *self.registration_checks):
            with self.app.app_context():
                self.app.ensure_sync(check)(email, name)

    def listens_for(self, change: Change) -> bool:
        return _SIGNALS[change].has_receivers_for(self.app)

    def send_signals(self, announcements: Sequence[Announcement]) -> None:
        for announcement in announcements:
            signal = _SIGNALS[announcement.type]
            # Not `signal.send`, where one receiver's error keeps the news from the rest.
            for receiver in () if signal.is_muted else signal.receivers_for(self.app):
                try:
                    with self.app.app_context():
                        self.app.ensure_sync(receiver)(self.app, **_arguments(announcement))
                except Exception:
                    logger.exception("A receiver of the signal %s failed", signal.name)


def _arguments(announcement: Announcement) -> dict[str, object]:
    arguments: dict[str, object] = {"user": public_user(announcement.user)}
    if session := announcement.session:
        arguments["session_id"] = session.id
        if announcement.type is Change.SESSION_ENDED:
            arguments["reason"] = session.end_reason
    return arguments
