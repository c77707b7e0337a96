"""What an app is told about, by signals and by webhooks.

The JSON of a webhook. This is public: a field may be added, but none may change or go.
"""

import json
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from authapp.domain.public_user import user_json
from authapp.domain.sessions.model import Session
from authapp.domain.users import Profile
from authapp.infra.clock import rfc3339


class Change(StrEnum):
    # By themselves, through an invitation or by an operator. Imported users are not new, and are not announced.
    USER_REGISTERED = "user.registered"
    # Any field of their Profile.
    USER_UPDATED = "user.updated"
    USER_DELETED = "user.deleted"
    SESSION_STARTED = "session.started"
    SESSION_ENDED = "session.ended"


@dataclass(frozen=True, slots=True)
class Announcement:
    type: Change
    # As the change left them, or as they were before their deletion.
    user: Profile
    session: Session | None = None


def payload(announcement: Announcement, now: float) -> str:
    data = {"user": user_json(announcement.user)}
    if announcement.session:
        data["session"] = _session(announcement.session)
    return json.dumps({"type": announcement.type.value, "timestamp": rfc3339(now), "data": data})


def body(payload: str, sequence: int) -> bytes:
    """The sequence is the number of the webhook's row, which is not known until the row is written."""
    return json.dumps({**json.loads(payload), "sequence": sequence}, separators=(",", ":")).encode()


def _session(session: Session) -> dict[str, Any]:
    return {
        "id": session.id,
        "device_name": session.device_name,
        "ip": session.ip,
        "created_at": rfc3339(session.created_at),
        "ended_at": rfc3339(session.ended_at) if session.ended_at else None,
        "end_reason": session.end_reason,
    }
