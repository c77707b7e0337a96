"""Pages that set up and remove an authenticator app.

What the sign-in pipeline and the pages know of this method.
"""

import logging
from collections.abc import Mapping
from dataclasses import asdict

import sqlalchemy as sa
from flask.typing import ResponseReturnValue

from authapp.domain.users import User
from authapp.flows.account import credentials
from authapp.flows.core import Authentication, Fields, Offer, Services, Transaction
from authapp.infra.vault import SealedColumn
from authapp.methods.recovery_codes import pages, show_codes
from authapp.methods.totp import (
    authenticators,
    routes,  # noqa: F401 (they add their views)
)
from authapp.methods.totp import authenticators as set_up
from authapp.methods.totp.authenticators import Enrollment, turn_on, vault_of
from authapp.web import method
from authapp.web.account.common import done, form_page, typed
from authapp.web.account.viewer import Viewer, signed_in
from authapp.web.context import client, services
from authapp.web.method import WebMethod


@pages.route("/security/totp", methods=["GET", "POST"])
@signed_in
def start(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        set_up.start(services(), client(), viewer.identity)
        return done(".confirm", None)

    viewer.require_recent_sign_in()
    return form_page("account/totp_start.html", submit)


@pages.route("/security/totp/confirm", methods=["GET", "POST"])
@signed_in
def confirm(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        return show_codes(set_up.confirm(services(), client(), viewer.identity, typed("code")))

    viewer.require_recent_sign_in()
    if not (enrollment := set_up.pending(services(), viewer.user, viewer.identity.session_id)):
        return done("account.security.show", None)
    return form_page("account/totp_confirm.html", submit, enrollment=enrollment)


@pages.route("/security/totp/remove", methods=["GET", "POST"])
@signed_in
def remove(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        credentials.remove_second_factor(services(), client(), viewer.identity, "totp")
        return done("account.security.show", "second_factor_changed")

    viewer.require_recent_sign_in()
    return form_page("account/totp_remove.html", submit, **method.variables_for(viewer.user))


logger = logging.getLogger(__name__)

_AMR = ("otp",)
_row = authenticators.table.c


class Totp(WebMethod):
    name, field = "totp", "code"
    in_words = "a code from your authenticator app"
    is_second_factor = True
    phrases = (("otp", "a code"),)
    sealed_columns = (
        SealedColumn(_row.user_id, _row.sealed_secret, authenticators.VAULT_PURPOSE),
        SealedColumn(_row.user_id, _row.sealed_pending_secret, authenticators.VAULT_PURPOSE),
    )

    def holders(self) -> sa.Select[str]:
        return sa.select(_row.user_id).where(_row.sealed_secret.is_not(None))

    def remove(self, tx: Transaction, user: User) -> None:
        authenticators.remove(tx.connection, user.id)

    def cancel_set_up(self, connection: sa.Connection, user_id: str | None) -> None:
        pending = authenticators.table.update().where(_row.sealed_pending_secret.is_not(None))
        theirs = pending.where(_row.user_id == user_id) if user_id else pending
        connection.execute(theirs.values(sealed_pending_secret=None, pending_session_id=None))

    def adopt(self, tx: Transaction, secrets: Mapping[str, str]) -> None:
        seal = vault_of(tx.services).seal
        rows = [{"user_id": user_id, "sealed_secret": seal(secret)} for user_id, secret in secrets.items()]
        tx.connection.execute(authenticators.table.insert(), rows)

    def check_second_step(self, tx: Transaction, user: User, fields: Fields) -> Authentication | None:
        stored, vault = authenticators.of_user(tx.connection, user.id), vault_of(tx.services)
        if not (secret := vault.unseal(stored.sealed_secret or "")):
            if stored.is_on:
                logger.error(
                    "The second factor of user %s was sealed under a SECRET_KEY that is not listed", user.id
                )
            return None
        if not (
            step := authenticators.matching_step(secret, fields["code"], tx.now, after=stored.last_used_step)
        ):
            return None
        authenticators.store(tx.connection, user.id, last_used_step=step, sealed_secret=vault.seal(secret))
        return Authentication(user, _AMR)

    def offer(self, services: Services) -> Offer:
        sealed = vault_of(services).seal(authenticators.new_secret())
        return Offer(sealed, "Add the secret to an authenticator app, and send its code.")

    def describe_offer(self, services: Services, user: User, state: str) -> dict[str, str] | None:
        secret = vault_of(services).unseal(state)
        return asdict(Enrollment.of(secret, user.email, services.settings.app_name)) if secret else None

    def accept_offer(self, tx: Transaction, user: User, state: str, fields: Fields) -> Authentication | None:
        secret = vault_of(tx.services).unseal(state)
        recovery_codes = turn_on(tx, user, secret, fields["code"]) if secret else ()
        return Authentication(user, _AMR, recovery_codes=recovery_codes) if recovery_codes else None
