"""What the pipeline asks of a way to prove who you are. The ways themselves are in authapp/methods."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import sqlalchemy as sa

from authapp.domain.devices import Client
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.infra.vault import SealedColumn

if TYPE_CHECKING:
    from authapp.flows.operator.check import Finding
    from authapp.flows.services import Services
    from authapp.flows.transaction import Transaction

# What a form or a JSON body sent.
Fields = Mapping[str, str]


@dataclass(frozen=True, slots=True, repr=False)
class Authentication:
    """A method's word that a request is from this user, whose row is locked."""

    user: User
    # The values for the token's `amr` claim.
    amr: tuple[str, ...]
    is_two_factors: bool = False
    # Counts and answers the attempt as a wrong one, where the true reason would tell a guesser too much.
    as_wrong: Callable[[], Refusal] | None = None
    # Set by a second step that also set the factor up.
    recovery_codes: tuple[str, ...] = ()


# The part of a check that runs in the pipeline's transaction. It refuses an attempt that is wrong.
Check = Callable[["Transaction"], Authentication]


@dataclass(frozen=True, slots=True, repr=False)
class Offer:
    """A second factor for someone to set up while signing in, as REQUIRE_MFA makes them."""

    # Kept with the waiting sign-in, so it has to be sealed.
    state: str
    instructions: str


class Method(ABC):
    # Names its folder under templates/methods.
    name: str
    # The field whose presence in a form means that this method is being tried.
    field: str
    # How a sentence names it, as in "Use a passkey".
    in_words = "another method"

    # It can begin a sign-in, by `check`.
    is_first_step = False
    # Whoever has it is asked for a second step, which it answers by `check_second_step`.
    is_second_factor = False
    # It stands in for any second factor, and goes when the last of them does.
    is_backup = False

    # What `authapp keys reseal` has to re-encrypt.
    sealed_columns: Sequence[SealedColumn] = ()
    # The key of each table whose rows the cleanup deletes after their `expires_at`.
    expiring_keys: Sequence[sa.Column[Any]] = ()

    @property
    def is_way_in(self) -> bool:
        """A method that begins sign-ins through routes of its own, and not by `check`, overrides this."""
        return self.is_first_step

    @abstractmethod
    def holders(self) -> sa.Select[str]:
        """A query for the ids of the users who have it."""

    @abstractmethod
    def remove(self, tx: "Transaction", user: User) -> None: ...

    def check(self, services: "Services", client: Client, fields: Fields, identity: Identity | None) -> Check:
        """Slow work, such as hashing, belongs here, before the transaction. A re-authentication has an `identity`."""
        raise NotImplementedError

    def check_second_step(self, tx: "Transaction", user: User, fields: Fields) -> Authentication | None:
        """None if it is wrong. The pipeline limits and records the attempts."""
        return None

    def offer(self, services: "Services") -> Offer | None:
        return None

    def describe_offer(self, services: "Services", user: User, state: str) -> dict[str, str] | None:
        """What the user needs in order to set it up. None for a `state` that is not this method's."""
        return None

    def accept_offer(
        self, tx: "Transaction", user: User, state: str, fields: Fields
    ) -> Authentication | None:
        return None

    def lets_in(self, tx: "Transaction", user: User) -> bool:
        """Whether the user could begin a sign-in with it, as the site is set up today."""
        return self.is_way_in and self.is_held_by(tx.connection, user.id)

    def can_answer(self, tx: "Transaction", user: User) -> bool:
        """Whether a user who has it could pass a second step with it, as the site is set up today."""
        return True

    def cancel_set_up(self, connection: sa.Connection, user_id: str | None) -> None:  # noqa: B027
        """Forget what is stored but not yet confirmed: one user's, or with no `user_id` everyone's."""

    def withdraw(self, tx: "Transaction", user: User) -> None:
        """Stop it from being a way in, since it may be a squatter's. A second factor has to stay one."""
        self.remove(tx, user)

    def check_settings(self, services: "Services") -> "Sequence[Finding]":
        """For `authapp check`."""
        return ()

    def adopt(self, tx: "Transaction", secrets: Mapping[str, str]) -> None:
        """Give new users the secrets that they had in another system, by user id."""
        raise NotImplementedError

    def is_held_by(self, connection: sa.Connection, user_id: str) -> bool:
        holders = self.holders()
        return bool(
            connection.scalar(sa.select(holders.where(holders.selected_columns[0] == user_id).exists()))
        )


def first_step_for(methods: Sequence[Method], fields: Fields) -> Method:
    """A form with no method's field goes to the first, which says what is missing."""
    able = [method for method in methods if method.is_first_step]
    return next((method for method in able if method.field in fields), able[0])


def has_second_factor(methods: Sequence[Method], connection: sa.Connection, user_id: str) -> bool:
    return any(method.is_second_factor and method.is_held_by(connection, user_id) for method in methods)


def second_steps(methods: Sequence[Method], connection: sa.Connection, user_id: str) -> list[Method]:
    """What the user can answer a second step with. Empty if they are not asked for one."""
    factors = [each for each in methods if each.is_second_factor and each.is_held_by(connection, user_id)]
    backups = (each for each in methods if each.is_backup and each.is_held_by(connection, user_id))
    return [*factors, *backups] if factors else []
