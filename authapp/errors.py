"""authapp's exceptions, and the closed list of codes that its refusals carry."""

import math
from collections.abc import Callable, Mapping
from typing import Any

# code: (HTTP status, what is wrong and what to do)
REFUSALS: dict[str, tuple[int, str]] = {
    "invalid_request": (400, "The request is not valid."),
    "weak_password": (400, "Choose a stronger password."),
    "link_invalid": (400, "This link has expired or was already used. Ask for a new one."),
    "challenge_invalid": (400, "That took too long, or was already sent. Try the passkey again."),
    "passkey_invalid": (401, "That passkey was not accepted."),
    "passkey_unknown": (401, "That passkey was removed from its account. Use another way to sign in."),
    "invalid_credentials": (401, "The email address or password is not right."),
    "invalid_code": (401, "That code is not right, or was already used. Try the next one."),
    "mfa_token_invalid": (401, "This sign-in took too long or was already finished. Sign in again."),
    "access_token_missing": (401, "Send an access token in the Authorization header, as 'Bearer <token>'."),
    "access_token_invalid": (401, "The access token is not valid here. Refresh it, or sign in again."),
    "access_token_expired": (401, "The access token has expired. Refresh it."),
    "refresh_token_missing": (401, "No refresh token came with the request. Sign in."),
    "refresh_token_invalid": (401, "The refresh token is not valid here. Sign in again."),
    "refresh_token_reused": (
        401,
        "This refresh token was already used, so its session ended. Sign in again.",
    ),
    "session_expired": (401, "The session has expired. Sign in again."),
    "session_revoked": (401, "The session was signed out. Sign in again."),
    "session_proof_missing": (401, "This session is bound to a device that did not prove itself. Sign in."),
    "sign_in_required": (401, "Send the person to the URL in `location` to sign in."),
    "origin_not_allowed": (403, "Requests from this origin are not allowed. Add it to ALLOWED_ORIGINS."),
    "forbidden": (403, "Your account is not allowed to do this."),
    "mfa_required": (403, "A code from your authenticator app is needed."),
    "reauthentication_required": (403, "Confirm that it is you first, then try again."),
    "email_not_verified": (403, "Confirm your email address first. Use the link we sent you."),
    "registration_closed": (403, "New accounts cannot be created here. Ask an administrator."),
    "signature_required": (403, "Sign the challenge in Secure-Session-Challenge with the session's key."),
    "not_found": (404, "There is nothing at this URL."),
    "method_not_allowed": (405, "This URL does not take that method. See the Allow header."),
    "email_taken": (409, "An account with this email address already exists. Sign in instead."),
    "username_taken": (409, "That username is taken, or looks too much like one that is. Choose another."),
    "external_id_taken": (409, "Another user already has this external id."),
    "last_admin": (409, "This is the last administrator. Give someone else the admin role first."),
    "passkey_exists": (409, "That passkey has already been added."),
    "too_many_passkeys": (409, "This account has as many passkeys as it may. Remove one first."),
    "last_way_in": (409, "This is your only way to sign in. Add another one first."),
    "password_already_set": (409, "This account has a password. Change it with the current one."),
    "user_in_use": (409, "This account cannot be deleted while the app has records that belong to it."),
    "mfa_not_set_up": (409, "No authenticator app is set up. Start by adding one."),
    "request_too_large": (413, "The request body is over the limit of 64 KiB."),
    "unsupported_media_type": (415, "Send the body as JSON, with 'Content-Type: application/json'."),
    "rate_limited": (429, "Too many attempts. Wait a while, then try again."),
    "internal_error": (500, "Something went wrong on our side. Try again."),
    "session_proof_delayed": (503, "This browser cannot prove its device just now. You are still signed in."),
    "unavailable": (503, "The service is unavailable for a moment. Nobody was signed out; try again."),
}


class _FullNames:
    """Rewrites a message to name each setting as its reader has to write it: with AUTHAPP_ in front, or without.

    The code always gives the bare name. Like the log level, the rule follows the settings that were loaded last.
    """

    def __init__(self) -> None:
        self.rule: Callable[[str], str] = str

    def __call__(self, text: str) -> str:
        # An app may pass a lazy translation, which is left as it is.
        return self.rule(text) if type(text) is str else text


full_names = _FullNames()


class AuthappError(Exception):
    """The root of every error that authapp raises on purpose."""


class SettingsError(AuthappError):
    """A setting is missing or not allowed. The message names it."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*map(full_names, args))


class Refusal(AuthappError):
    """A request was turned down, for the reason that `code` names.

    An app can give a sentence alone, which is then a 403 `forbidden`, or a code of its own with a message.
    """

    def __init__(
        self,
        code: str = "forbidden",
        message: str | None = None,
        *,
        status: int | None = None,
        fields: Mapping[str, str] | None = None,
        details: Mapping[str, Any] | None = None,
        retry_after: float | None = None,
    ) -> None:
        if code not in REFUSALS and not message:
            code, message = "forbidden", code
        usual_status, usual_message = REFUSALS.get(code, REFUSALS["forbidden"])
        self.code = code
        self.status = status or usual_status
        # A given message may be the app's, whose words in capitals are no settings.
        self.message = message or full_names(usual_message)
        self.fields = dict(fields or {})
        self.details = dict(details or {})
        self.retry_after = None if retry_after is None else max(1, math.ceil(retry_after))
        super().__init__(self.message)


class DatabaseUnusable(Refusal):
    """The database cannot be used until the operator acts.

    `str()` says how, for the log and the terminal. A client is told only to wait.
    """

    def __init__(self, problem: str) -> None:
        super().__init__(
            "unavailable", full_names("The database is not ready. `authapp check` says why."), retry_after=30
        )
        self.args = (full_names(problem),)


def invalid(field: str, message: str, code: str = "invalid_request") -> Refusal:
    """A refusal that is about one field of a form or a JSON body."""
    return Refusal(code, message, fields={field: message})
