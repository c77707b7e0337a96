"""What is asked of a provider, and what comes of it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

from authapp.errors import AuthappError


class Prompt(StrEnum):
    """What the provider should ask of someone who is signed in there already."""

    NOTHING = "nothing"
    WHICH_ACCOUNT = "which_account"
    SIGN_IN_AGAIN = "sign_in_again"


@dataclass(frozen=True, slots=True, repr=False)
class AuthorizationParameters:
    redirect_uri: str
    state: str
    nonce: str
    # PKCE's code verifier.
    verifier: str
    prompt: Prompt
    asked_at: float


@dataclass(frozen=True, slots=True)
class Person:
    """Known by `issuer` and `subject`. The rest is what the provider says today, in its own spelling."""

    issuer: str
    subject: str
    email: str | None
    email_verified: bool
    name: str | None


class ProviderError(AuthappError):
    """Its text is for the operator, and holds no secret."""


class Unreachable(ProviderError):
    """It is slow, down or busy, so the same request may work later."""


class BadAnswer(ProviderError):
    """It refused, or said something that cannot be accepted."""


class NotFresh(BadAnswer):
    """It was asked to make the person sign in again, and did not."""


def error_code(value: object) -> str:
    """Only a code is repeated. A description could quote a secret, or be a stranger's words."""
    return value if isinstance(value, str) and re.fullmatch(r"[a-z_]{1,40}", value) else "an error"


def error_in(answer: Mapping[str, object]) -> str:
    """Name an OAuth error for the log, with the numbers by which Microsoft tells one cause from another."""
    listed = answer.get("error_codes")
    numbers = [str(each) for each in listed if type(each) is int] if isinstance(listed, list) else []
    numbers = numbers or re.findall(r"^(?:AADSTS|MSIS)[0-9]+", str(answer.get("error_description")))
    return error_code(answer.get("error")) + (f" ({', '.join(numbers):.40})" if numbers else "")
