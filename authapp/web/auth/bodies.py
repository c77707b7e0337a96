"""The JSON bodies that routes take. These check types; flows check values, for pages and commands too."""

from typing import Annotated, Literal, Self

from flask import request
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from authapp.domain.sessions.model import Transport
from authapp.errors import Refusal
from authapp.flows.start_session import SessionOptions

Email = Annotated[str, Field(description="An email address. Case and surrounding spaces do not matter.")]
NewPassword = Annotated[str, Field(description="8 to 1,024 characters, and not a common password.")]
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
            raise _refusal(error) from None


def _refusal(error: ValidationError) -> Refusal:
    problems = error.errors(include_url=False, include_input=False)
    fields = {str(problem["loc"][0]): f"{problem['msg']}." for problem in problems if problem["loc"]}
    if not fields:
        return Refusal("invalid_request", f"The body must be a JSON object. {problems[0]['msg']}.")
    return Refusal(
        "invalid_request", " ".join(f"{name}: {text}" for name, text in fields.items()), fields=fields
    )


class Login(Body):
    email: Email
    password: str
    device_name: str | None = Field(
        None, description="Up to 100 characters, in place of the user agent's name."
    )
    remember: bool = Field(True, description="If false, a short session whose cookies end with the browser.")
    transport: Literal["cookie", "body"] = Field("cookie", description="How the refresh token travels.")

    def session_options(self) -> SessionOptions:
        return SessionOptions(self.device_name, self.remember, Transport(self.transport))


class Register(Login):
    password: NewPassword
    name: str | None = Field(None, description="Up to 100 characters.")


class LoginCode(Body):
    mfa_token: str = Field(description="From the 403 `mfa_required` that the password got.")
    code: Code


class Reauthenticate(Body):
    password: str
    code: Code | None = None


class RefreshTokenInBody(Body):
    refresh_token: str | None = Field(None, description="For a session on body transport.")


class LogoutAll(Body):
    keep_current: bool = False


class RenameDevice(Body):
    device_name: str | None = Field(
        description="Up to 100 characters. Blank or null restores the automatic name."
    )


class ChangePassword(Body):
    current_password: str
    new_password: NewPassword


class EmailOnly(Body):
    email: Email


class ResetPassword(Body):
    token: LinkToken
    new_password: NewPassword


class TokenOnly(Body):
    token: LinkToken


class CodeOnly(Body):
    code: Code
