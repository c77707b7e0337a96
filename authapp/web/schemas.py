"""The schemas of the JSON that routes answer with, for the OpenAPI document, which shows their docstrings too.

Routes build plain dicts, for speed, and tests check those against these.
"""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Id = Annotated[str, Field(description="Random, and never reused.")]
Seconds = Annotated[int, Field(description="Seconds since the epoch.")]


def optional(description: str | None = None) -> Any:
    """Declare a member that may be left out, but is never null."""
    # A description of None would hide the one that the member's type has.
    facts: dict[str, Any] = {"description": description} if description else {}
    return Field(default_factory=lambda: None, **facts)


class Reply(BaseModel):
    model_config = ConfigDict(defer_build=True)


class User(Reply):
    id: Id
    email: str
    name: str | None
    roles: list[str]
    is_active: bool
    email_verified: bool
    created_at: datetime
    claims: dict[str, Any] = Field(
        description="What the app keeps on the user. It is in their access tokens too."
    )
    external_id: str | None = Field(description="The id that another system knows them by.")
    username: str | None = Field(description="What they can sign in with besides the email address.")


class Users(Reply):
    users: list[User]
    next: str | None = Field(description="Send it as `after` for the next page. Null on the last.")


class Invitation(Reply):
    email: str
    name: str | None
    roles: list[str]
    claims: dict[str, Any]
    expires_at: datetime


class Tokens(Reply):
    access_token: str
    token_type: Literal["Bearer"]
    expires_in: int = Field(ge=0, description="Seconds until the access token expires.")
    session_id: Id
    user: User
    refresh_token: str = optional("On body transport alone. It replaces the one that was sent.")
    reauthenticated: str = optional(
        "From a re-authentication on body transport. Send it with later refreshes."
    )
    recovery_codes: list[str] = optional("When this sign-in also set up the second factor. Shown only once.")


class Claims(Reply):
    """The user's own claims stand beside these."""

    model_config = ConfigDict(extra="allow")

    iss: str
    aud: str
    sub: str = Field(description="The user's id.")
    sid: str = Field(description="The session's id.")
    client_id: str = Field("authapp", description="Always `authapp`. Tokens from version 0.1 lack it.")
    jti: Id
    iat: Seconds
    exp: Seconds
    email: str
    roles: list[str] = Field(description="As they were when the token was issued.")
    auth_time: Seconds
    amr: list[str] = Field(
        description="How the user signed in: `pwd`, `passkey`, `otp`, `recovery` or `app`."
    )


class Session(Reply):
    id: Id
    current: bool
    device_name: str
    ip: str | None
    location: str | None
    amr: list[str] = Field(description="How the session began, as in the access token's claim.")
    created_at: datetime
    last_used_at: datetime
    expires_at: datetime
    bound: bool = Field(description="Whether it is tied to a key that cannot leave its device.")


class Sessions(Reply):
    sessions: list[Session] = Field(description="The current one first, then by last use.")


class Notice(Reply):
    message: str


class Enrollment(Reply):
    secret: str = Field(description="In base 32, for typing into an authenticator app.")
    otpauth_url: str = Field(description="The same, for a QR code.")


class RecoveryCodes(Reply):
    recovery_codes: list[str] = Field(description="Each works once. They are shown only now.")


class PasswordStatus(Reply):
    is_set: bool


class SecondFactor(Reply):
    enabled: bool = Field(description="Whether an authenticator app is set up.")
    recovery_codes_left: int = Field(ge=0)


class PublicKey(Reply):
    kty: Literal["OKP", "EC", "RSA"]
    kid: str = Field(description="The key's RFC 7638 thumbprint.")
    alg: Literal["EdDSA", "ES256", "RS256"]
    use: Literal["sig"]
    crv: str = optional("For OKP and EC.")
    x: str = optional("For OKP and EC.")
    y: str = optional("For EC.")
    n: str = optional("For RSA.")
    e: str = optional("For RSA.")


class KeySet(Reply):
    keys: list[PublicKey] = Field(description="Empty unless JWT_PRIVATE_KEY_FILE is set.")


class Health(Reply):
    status: Literal["ok"]


class Readiness(Reply):
    status: Literal["ok", "degraded"]
    database: Literal["ok"]
    redis: Literal["ok", "degraded", "off"]


class Document(Reply):
    model_config = ConfigDict(extra="allow")

    openapi: str


class Error(Reply):
    error: str = Field(description="A stable code.")
    message: str = Field(description="What is wrong and what to do. The wording may change.")
    fields: dict[str, str] = optional("What is wrong with each input, by name.")
    reason: str = optional("With `session_revoked` from a refresh: why the session ended.")
    location: str = optional("With `sign_in_required`: where to send the person.")
    mfa_token: str = optional("With `mfa_required` from a sign-in: send it to /auth/login/totp.")
    second_steps: list[str] = optional(
        "With `mfa_required`: which of `totp`, `passkeys` and `recovery_codes` the account has."
    )
    credential_id: str = optional("With `passkey_unknown`: the passkey that the browser may forget.")
    enrollment: Enrollment = optional("With `mfa_token`, when the user has yet to set up a second factor.")
