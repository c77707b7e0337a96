"""Set up an authenticator app, or replace it."""

from authapp.domain import limits
from authapp.domain.devices import Client
from authapp.domain.tokens.access import Identity
from authapp.domain.users import Profile, User
from authapp.errors import Refusal
from authapp.flows.account import second_factor
from authapp.flows.services import Services
from authapp.flows.sign_in import attempts
from authapp.flows.transaction import Transaction, begin
from authapp.infra.vault import Vault
from authapp.methods.recovery_codes import codes
from authapp.methods.totp import authenticators
from authapp.methods.totp.authenticators import Enrollment


def vault_of(services: Services) -> Vault:
    return services.vault(authenticators.VAULT_PURPOSE)


def is_on(services: Services, user_id: str) -> bool:
    with services.database.read() as connection:
        return authenticators.of_user(connection, user_id).is_on


def start(services: Services, client: Client, identity: Identity) -> Enrollment:
    """A factor that is already on stays in force until the new one is confirmed."""
    with begin(services, client) as tx:
        user, secret = tx.recently_signed_in(identity), authenticators.new_secret()
        authenticators.store(
            tx.connection,
            user.id,
            sealed_pending_secret=vault_of(services).seal(secret),
            pending_session_id=identity.session_id,
        )
        return Enrollment.of(secret, user.email, services.settings.app_name)


def pending(services: Services, user: Profile, session_id: str) -> Enrollment | None:
    with services.database.read() as connection:
        sealed = authenticators.of_user(connection, user.id).pending_for(session_id)
    secret = vault_of(services).unseal(sealed) if sealed else None
    return Enrollment.of(secret, user.email, services.settings.app_name) if secret else None


def confirm(services: Services, client: Client, identity: Identity, code: str) -> tuple[str, ...]:
    """Returns the recovery codes."""
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        sealed = authenticators.of_user(tx.connection, user.id).pending_for(identity.session_id)
        if not (secret := vault_of(services).unseal(sealed) if sealed else None):
            raise Refusal("mfa_not_set_up", "No set-up is waiting for a code. Start it again.")
        buckets = [limits.CONFIRMATIONS_PER_SESSION.of(identity.session_id)]
        services.limiter.lock_and_check(tx.connection, buckets, tx.now)
        if recovery_codes := turn_on(tx, user, secret, code):
            return recovery_codes
        services.limiter.count(tx.connection, buckets, tx.now)
        raise tx.after_commit(attempts.wrong_code(status=403))


def turn_on(tx: Transaction, user: User, secret: str, code: str) -> tuple[str, ...]:
    """Returns the recovery codes, or none if `code` does not belong to `secret`."""
    if not (step := authenticators.matching_step(secret, code, tx.now)):
        return ()
    sealed = vault_of(tx.services).seal(secret)
    authenticators.store(
        tx.connection,
        user.id,
        sealed_secret=sealed,
        sealed_pending_secret=None,
        pending_session_id=None,
        last_used_step=step,
    )
    second_factor.note_added(tx, user, "an authenticator app")
    return codes.issue(tx.connection, user.id)
