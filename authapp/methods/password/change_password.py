"""Change one's password, knowing the present one."""

from authapp.domain import users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.endings import Cause
from authapp.domain.passwords import policy
from authapp.domain.tokens.access import Identity
from authapp.flows.services import Services
from authapp.flows.transaction import begin
from authapp.methods.password import checks


def change_password(services: Services, client: Client, identity: Identity, current: str, new: str) -> None:
    policy.refuse_if_weak(new, "new_password", email=identity.email, app_name=services.settings.app_name)
    check = checks.while_signed_in(services, identity, current, "current_password")
    # Hashed even after a wrong password: were it not, the time taken would tell what a 429 hides.
    password_hash = services.passwords.hash(new, owner=identity.user_id)
    with begin(services, client) as tx:
        user, session = tx.signed_in(identity)
        check(tx)
        users.set_password(tx.connection, user, password_hash)
        tx.record(EventKind.PASSWORD_CHANGED, user.id, session=session)
        tx.send_mail("password_changed", user)
        tx.end(Cause.PASSWORD_CHANGED, user, keep_session=session.id, keep_browser=session.device_digest)
