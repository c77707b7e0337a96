"""What each event in an account's life ends. docs/security.md has the same table, and `Transaction.end` applies it.

What is ended is deleted, so no later change can bring it back. A new kind of pending thing gets a column here, which
every row then has to fill.
"""

from enum import Enum, auto
from typing import NamedTuple

from authapp.domain.sessions import EndReason
from authapp.domain.users import Profile


class Cause(Enum):
    """An event in an account's life that ends something."""

    PASSWORD_RESET = auto()
    PASSWORD_SET_BY_OPERATOR = auto()
    PASSWORD_CHANGED = auto()
    PASSWORD_ADDED_OR_REMOVED = auto()
    WAY_IN_REMOVED = auto()
    SECOND_FACTOR_CHANGED = auto()
    EMAIL_CHANGE_REQUESTED = auto()
    EMAIL_CHANGED = auto()
    VERIFICATION_LINK_USED = auto()
    MARKED_UNVERIFIED = auto()
    SIGNED_OUT_EVERYWHERE = auto()
    SIGNED_OUT_BY_OPERATOR = auto()
    TOKEN_REUSED_UNDER_REVOKE_ALL = auto()
    ADMIN_ROLE_CHANGED = auto()
    DISABLED = auto()
    DELETED = auto()


class Ends(NamedTuple):
    """One row of the table: whether a cause ends each kind of pending thing."""

    # The first four are one-time tokens, each named for its `one_time.Purpose`.
    verify_email: bool
    change_email: bool
    reset_password: bool
    second_step: bool
    # The set-up of a second factor that has yet to be confirmed.
    set_up: bool
    known_browsers: bool
    invitations_sent: bool
    # An invitation to the account's email address, which cannot be accepted while the account has that.
    invitation_received: bool
    # The reason with which sessions end. What is tied to one, such as a passkey's challenge, ends with it.
    sessions: EndReason | None


X, _ = True, False

# No sign-out ends a reset link, or whoever stole a session could keep the owner from taking the account back.
# fmt: off
RULES = {
    #                                         verify
    #                                         |  change
    #                                         |  |  reset
    #                                         |  |  |  second step
    #                                         |  |  |  |  set-up
    #                                         |  |  |  |  |  known browsers
    #                                         |  |  |  |  |  |  invitations sent
    #                                         |  |  |  |  |  |  |  invitation received
    #                                         |  |  |  |  |  |  |  |  sessions
    Cause.PASSWORD_RESET:                Ends(X, X, X, X, X, X, X, _, EndReason.PASSWORD_RESET),
    Cause.PASSWORD_SET_BY_OPERATOR:      Ends(X, X, X, X, X, X, X, _, EndReason.PASSWORD_CHANGED),
    Cause.PASSWORD_CHANGED:              Ends(X, X, X, X, X, X, X, _, EndReason.PASSWORD_CHANGED),
    Cause.PASSWORD_ADDED_OR_REMOVED:     Ends(_, _, X, _, _, _, _, _, None),
    Cause.WAY_IN_REMOVED:                Ends(_, _, _, X, _, _, _, _, None),
    Cause.SECOND_FACTOR_CHANGED:         Ends(_, _, _, X, _, _, _, _, None),
    Cause.EMAIL_CHANGE_REQUESTED:        Ends(_, X, _, _, _, _, _, _, None),
    Cause.EMAIL_CHANGED:                 Ends(X, X, X, X, X, _, _, X, None),
    Cause.VERIFICATION_LINK_USED:        Ends(X, _, _, _, _, _, _, _, None),
    Cause.MARKED_UNVERIFIED:             Ends(_, _, _, X, _, _, _, _, None),
    Cause.SIGNED_OUT_EVERYWHERE:         Ends(_, _, _, X, X, _, _, _, EndReason.SIGNED_OUT_EVERYWHERE),
    Cause.SIGNED_OUT_BY_OPERATOR:        Ends(_, _, _, X, X, _, _, _, EndReason.REVOKED_BY_ADMIN),
    Cause.TOKEN_REUSED_UNDER_REVOKE_ALL: Ends(_, _, _, X, X, _, _, _, EndReason.TOKEN_REUSED),
    Cause.ADMIN_ROLE_CHANGED:            Ends(_, _, _, _, _, _, X, _, None),
    Cause.DISABLED:                      Ends(X, X, X, X, X, _, X, _, EndReason.USER_DISABLED),
    Cause.DELETED:                       Ends(X, X, X, X, X, X, X, X, EndReason.USER_DELETED),
}
# fmt: on


def causes_in(before: Profile, after: Profile) -> list[Cause]:
    """The events that a change to a user's fields amounts to."""
    happened = {
        Cause.EMAIL_CHANGED: before.email != after.email,
        Cause.MARKED_UNVERIFIED: before.email_verified and not after.email_verified,
        # Gaining it too, since version 0.2 only hid the invitations of someone who had lost it.
        Cause.ADMIN_ROLE_CHANGED: before.is_admin != after.is_admin,
        Cause.DISABLED: before.is_active and not after.is_active,
    }
    return [cause for cause, has_happened in happened.items() if has_happened]
