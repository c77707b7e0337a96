"""The JSON bodies that routes take. These check types; flows check values, for pages and commands too.

The OpenAPI document shows the docstring of any class that a route names.
"""

from typing import Annotated, Literal, Self

from flask import request
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from authapp.domain.email_addresses import MAX_EMAIL_LENGTH
from authapp.domain.passwords import policy
from authapp.domain.sessions import Transport
from authapp.domain.text import MAX_NAME_LENGTH
from authapp.domain.usernames import spelling
from authapp.errors import Refusal
from authapp.flows.sign_in.pipeline import SessionOptions
from authapp.web.context import adopt_next, services

# The limits are only published here. Were pydantic to enforce them, a short password would not be `weak_password`.
Email = Annotated[
    str,
    Field(
        description="An email address. Case and surrounding spaces do not matter.",
        json_schema_extra={"format": "idn-email", "maxLength": MAX_EMAIL_LENGTH},
    ),
]
EmailOrUsername = Annotated[
    str,
    Field(
        description="An email address or, with USERNAMES, a username. Case and surrounding spaces do not matter.",
        json_schema_extra={"maxLength": MAX_EMAIL_LENGTH},
    ),
]
Username = Annotated[
    str,
    Field(
        description="Letters, digits, spaces and `._-'`. One that looks like another user's is `username_taken`.",
        json_schema_extra={"maxLength": spelling.MAX_LENGTH},
    ),
]
# Without USERNAMES it is ignored, whatever it holds, like any member that a route does not know.
OwnUsername = Annotated[
    Username | None, BeforeValidator(lambda value: value if services().settings.usernames else None)
]
Password = Annotated[str, Field(json_schema_extra={"format": "password", "maxLength": policy.MAX_LENGTH})]
NewPassword = Annotated[
    Password,
    Field(
        description="One that is too short or too easy to guess is refused with `weak_password`.",
        json_schema_extra={"minLength": policy.MIN_LENGTH},
    ),
]
Name = Annotated[
    str,
    Field(
        description="One line with no control characters. Surrounding spaces are dropped.",
        json_schema_extra={"maxLength": MAX_NAME_LENGTH},
    ),
]
Code = Annotated[str, Field(description="Six digits from the authenticator app, or a recovery code.")]
LinkToken = Annotated[str, Field(description="The `token` at the end of the link in the mail.")]


class Body(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, hide_input_in_errors=True)

    @classmethod
    def parse(cls) -> Self:
        """Read the request. An empty body stands for `{}`."""
        data = request.get_data()
        if data and not request.is_json:
            raise Refusal("unsupported_media_type")
        try:
            return cls.model_validate_json(data or b"{}")
        except ValidationError as error:
            problems = error.errors(include_url=False, include_input=False)
        fields = {str(problem["loc"][0]): f"{problem['msg']}." for problem in problems if problem["loc"]}
        message = " ".join(f"{name}: {text}" for name, text in fields.items())
        not_an_object = f"The body must be a JSON object. {problems[0]['msg']}."
        raise Refusal("invalid_request", message or not_an_object, fields=fields)


class StrictBody(Body):
    """A body whose unknown members are refused, since a misspelt one would widen what the request does."""

    model_config = ConfigDict(extra="forbid", defer_build=True)


class LeadsBack(Body):
    next: str | None = Field(
        None, description="Where a link that this request mails leads afterwards, as on the sign-in page."
    )

    @classmethod
    def parse(cls) -> Self:
        """Read the request, and take this `next` in place of the query's."""
        body = super().parse()
        adopt_next(body.next)
        return body


class StartsSession(Body):
    device_name: Name | None = Field(None, description="In place of the name taken from the user agent.")
    remember: bool = Field(True, description="If false, a short session whose cookies end with the browser.")
    transport: Literal["cookie", "body"] = Field("cookie", description="How the refresh token travels.")

    def session_options(self) -> SessionOptions:
        return SessionOptions(self.device_name, self.remember, Transport(self.transport))


class Login(StartsSession, LeadsBack):
    email: EmailOrUsername
    password: Password


class AcceptInvitation(StartsSession):
    token: LinkToken
    password: NewPassword
    name: Name | None = Field(None, description="In place of the invitation's.")
    username: OwnUsername = Field(None, description="Ignored without USERNAMES.")


class UpdateProfile(Body):
    name: Name | None = Field(None, description="Blank or null removes it.")
    username: OwnUsername = Field(None, description="Blank or null removes it. Ignored without USERNAMES.")


class Register(Login):
    email: Email
    password: NewPassword
    name: Name | None = None
    username: OwnUsername = Field(None, description="Ignored without USERNAMES.")


class LoginCode(Body):
    mfa_token: str = Field(description="From the 403 `mfa_required` that the password got.")
    code: Code


class Reauthenticate(Body):
    password: Password
    code: Code | None = None


class RefreshTokenInBody(Body):
    refresh_token: str | None = Field(None, description="For a session on body transport.")

    def token(self) -> str | None:
        """The token, or None for a blank one, which is what a front end sends from an empty store."""
        return (self.refresh_token or "").strip() or None


class Refresh(RefreshTokenInBody):
    reauthenticated: str | None = Field(
        None, description="From the latest re-authentication, so that it still counts."
    )


class LogoutAll(StrictBody):
    keep_current: bool = False


class RenameDevice(Body):
    device_name: Name | None = Field(description="Blank or null restores the automatic name.")


class ChangePassword(Body):
    current_password: Password
    new_password: NewPassword


class AddPassword(Body):
    new_password: NewPassword


class EmailOnly(LeadsBack):
    email: Email


class ForgotPassword(LeadsBack):
    email: EmailOrUsername


class ResetPassword(Body):
    token: LinkToken
    new_password: NewPassword


class TokenOnly(Body):
    token: LinkToken


class CodeOnly(Body):
    code: Code
