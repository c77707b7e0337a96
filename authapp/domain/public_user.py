"""A user as the app sees them, in Python and in JSON.

Both forms are public. So is this module's path, which is in any User that a program has pickled.
"""

import copy
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from authapp.domain.users import Profile, keeping_old_pickles
from authapp.infra.clock import as_datetime, rfc3339


@keeping_old_pickles
@dataclass(frozen=True, slots=True, kw_only=True)
class User:
    """An account, as it was when it was read. `update_user` changes one."""

    id: str
    email: str
    name: str | None
    roles: tuple[str, ...]
    is_active: bool
    email_verified: bool
    created_at: datetime
    claims: dict[str, Any]
    external_id: str | None
    username: str | None = None

    def __hash__(self) -> int:
        """The hash of the id, as for the `current_user` that equals it."""
        return hash(self.id)


def public_user(user: Profile) -> User:
    return User(
        id=user.id,
        email=user.email,
        name=user.name,
        roles=user.roles,
        is_active=user.is_active,
        email_verified=user.email_verified,
        created_at=as_datetime(user.created_at),
        claims=copy.deepcopy(user.claims),
        external_id=user.external_id,
        username=user.username,
    )


def user_json(user: Profile) -> dict[str, Any]:
    return {
        "id": user.id,
        "email": user.email,
        "name": user.name,
        "roles": user.roles,
        "is_active": user.is_active,
        "email_verified": user.email_verified,
        "created_at": rfc3339(user.created_at),
        "claims": user.claims,
        "external_id": user.external_id,
        "username": user.username,
    }
