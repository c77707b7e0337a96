"""The JSON bodies of the admin API."""

from typing import Annotated, Any

from pydantic import Field

from authapp.domain.claims import MAX_BYTES
from authapp.web.auth.bodies import Email, Name, NewPassword, StrictBody

Claims = Annotated[
    dict[str, Any], Field(description=f"Up to {MAX_BYTES} bytes, which go into the user's access tokens.")
]


def _unchanged() -> Any:
    """A member that may be left out, but may not be null."""
    return Field(default_factory=lambda: None)


class NewUser(StrictBody):
    email: Email
    name: Name | None = None
    roles: list[str] = Field(default_factory=list)
    claims: Claims | None = None


class CreateUser(NewUser):
    password: NewPassword | None = None
    email_verified: bool = False
    external_id: str | None = None


class InviteUser(NewUser):
    next: str | None = Field(None, description="Where they go once they have accepted.")


class UpdateUser(StrictBody):
    """`roles` and `claims` are replaced whole. A new `password` ends the user's sessions."""

    email: Email = _unchanged()
    name: Name | None = None
    roles: list[str] = _unchanged()
    is_active: bool = _unchanged()
    email_verified: bool = _unchanged()
    claims: Claims | None = None
    external_id: str | None = None
    password: NewPassword = _unchanged()
