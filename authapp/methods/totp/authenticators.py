"""A user's TOTP secret, sealed at rest. Change it under the user's lock.

Set up an authenticator app, or replace it.
"""

import hmac
from dataclasses import dataclass
from urllib.parse import quote, urlencode

import pyotp
import sqlalchemy as sa

from authapp.domain import limits, users
from authapp.domain.devices import Client
from authapp.domain.tokens.access import Identity
from authapp.domain.users import Profile, User
from authapp.errors import Refusal
from authapp.flows.account import credentials
from authapp.flows.core import Services, Transaction, begin
from authapp.flows.sign_in import pipeline
from authapp.flows.sign_in.pipeline import plain_code
from authapp.infra.database.connections import metadata, upsert
from authapp.infra.vault import Vault
from authapp.methods import recovery_codes

_STEP_SECONDS = 30
VAULT_PURPOSE = "totp"

table = sa.Table(
    "second_factors",
    metadata,
    users.owner_column(primary_key=True),
    sa.Column("sealed_secret", sa.Text),
    # Counts for nothing until a code has confirmed it.
    sa.Column("sealed_pending_secret", sa.Text),
    sa.Column("last_used_step", sa.BigInteger, nullable=False, server_default="0"),
    # The session that began the set-up. Version 0.2 did not record it.
    sa.Column("pending_session_id", sa.Text),
)


@dataclass(frozen=True, slots=True)
class Authenticator:
    sealed_secret: str | None = None
    sealed_pending_secret: str | None = None
    last_used_step: int = 0
    pending_session_id: str | None = None

    def pending_for(self, session_id: str) -> str | None:
        """The sealed secret that this session is setting up. Any other session may be an intruder's."""
        return self.sealed_pending_secret if self.pending_session_id in (session_id, None) else None

    @property
    def is_on(self) -> bool:
        return self.sealed_secret is not None


@dataclass(frozen=True, slots=True, repr=False)
class Enrollment:
    """What an authenticator app needs."""

    secret: str
    otpauth_url: str

    @classmethod
    def of(cls, secret: str, email: str, app_name: str) -> "Enrollment":
        label = f"{quote(app_name.replace(':', ' '), safe='')}:{quote(email, safe='')}"
        query = urlencode({"secret": secret, "issuer": app_name.replace(":", " ")}, quote_via=quote)
        return cls(secret, f"otpauth://totp/{label}?{query}")


def new_secret() -> str:
    return pyotp.random_base32()


def matching_step(secret: str, code: str, now: float, *, after: int = 0) -> int | None:
    """The time step that `code` belongs to, allowing one step of drift and none up to `after`."""
    typed, current = plain_code(code).encode(errors="replace"), int(now // _STEP_SECONDS)
    # The latest first: should two steps share a code, it must not work once for each.
    for step in (current + 1, current, current - 1):
        if step > after and hmac.compare_digest(pyotp.HOTP(secret).at(step).encode(), typed):
            return step
    return None


def of_user(connection: sa.Connection, user_id: str) -> Authenticator:
    columns = (
        table.c.sealed_secret,
        table.c.sealed_pending_secret,
        table.c.last_used_step,
        table.c.pending_session_id,
    )
    return Authenticator(
        *connection.execute(sa.select(*columns).where(table.c.user_id == user_id)).first() or ()
    )


def store(connection: sa.Connection, user_id: str, **values: object) -> None:
    statement = upsert(connection, table).values(user_id=user_id, **values)
    connection.execute(statement.on_conflict_do_update(index_elements=["user_id"], set_=values))


def remove(connection: sa.Connection, user_id: str) -> None:
    connection.execute(table.delete().where(table.c.user_id == user_id))


def vault_of(services: Services) -> Vault:
    return services.vault(VAULT_PURPOSE)


def is_on(services: Services, user_id: str) -> bool:
    with services.database.read() as connection:
        return of_user(connection, user_id).is_on


def start(services: Services, client: Client, identity: Identity) -> Enrollment:
    """A factor that is already on stays in force until the new one is confirmed."""
    with begin(services, client) as tx:
        user, secret = tx.recently_signed_in(identity), new_secret()
        store(
            tx.connection,
            user.id,
            sealed_pending_secret=vault_of(services).seal(secret),
            pending_session_id=identity.session_id,
        )
        return Enrollment.of(secret, user.email, services.settings.app_name)


def pending(services: Services, user: Profile, session_id: str) -> Enrollment | None:
    with services.database.read() as connection:
        sealed = of_user(connection, user.id).pending_for(session_id)
    secret = vault_of(services).unseal(sealed) if sealed else None
    return Enrollment.of(secret, user.email, services.settings.app_name) if secret else None


def confirm(services: Services, client: Client, identity: Identity, code: str) -> tuple[str, ...]:
    """Returns the recovery codes."""
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        sealed = of_user(tx.connection, user.id).pending_for(identity.session_id)
        if not (secret := vault_of(services).unseal(sealed) if sealed else None):
            raise Refusal("mfa_not_set_up", "No set-up is waiting for a code. Start it again.")
        buckets = [limits.CONFIRMATIONS_PER_SESSION.of(identity.session_id)]
        services.limiter.lock_and_check(tx.connection, buckets, tx.now)
        if recovery_codes := turn_on(tx, user, secret, code):
            return recovery_codes
        services.limiter.count(tx.connection, buckets, tx.now)
        raise tx.after_commit(pipeline.wrong_code(status=403))


def turn_on(tx: Transaction, user: User, secret: str, code: str) -> tuple[str, ...]:
    """Returns the recovery codes, or none if `code` does not belong to `secret`."""
    if not (step := matching_step(secret, code, tx.now)):
        return ()
    sealed = vault_of(tx.services).seal(secret)
    store(
        tx.connection,
        user.id,
        sealed_secret=sealed,
        sealed_pending_secret=None,
        pending_session_id=None,
        last_used_step=step,
    )
    credentials.note_second_factor_added(tx, user, "an authenticator app")
    return recovery_codes.issue(tx.connection, user.id)
