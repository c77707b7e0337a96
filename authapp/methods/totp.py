"""Codes from an authenticator app (RFC 6238), as a second factor. Change a user's secret under the user's lock."""

import hmac
import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from urllib.parse import quote, urlencode

import pyotp
import sqlalchemy as sa
from flask import Response
from flask.typing import ResponseReturnValue

from authapp.domain import limits, users
from authapp.domain.devices import Client
from authapp.domain.tokens.access import Identity
from authapp.domain.users import Profile, User
from authapp.errors import Refusal
from authapp.flows.account import credentials
from authapp.flows.core import Authentication, Fields, Offer, Services, Transaction, begin
from authapp.flows.sign_in import pipeline
from authapp.flows.sign_in.pipeline import plain_code
from authapp.infra.database.connections import metadata, upsert
from authapp.infra.vault import SealedColumn, Vault
from authapp.methods import recovery_codes
from authapp.methods.recovery_codes import pages, routes
from authapp.web import bodies, method, openapi, schemas
from authapp.web.account.common import Viewer, done, form_page, signed_in, typed
from authapp.web.context import client, services
from authapp.web.method import WebMethod
from authapp.web.openapi import Answer, Topic, described
from authapp.web.responses import json_response, no_content

logger = logging.getLogger(__name__)

_AMR = ("otp",)
_STEP_SECONDS = 30
_VAULT_PURPOSE = "totp"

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
_row = table.c


@dataclass(frozen=True, slots=True)
class Authenticator:
    """What is stored for one user."""

    sealed_secret: str | None = None
    sealed_pending_secret: str | None = None
    last_used_step: int = 0
    pending_session_id: str | None = None

    def pending_for(self, session_id: str) -> str | None:
        """The sealed secret that this session is setting up. Any other session may be an intruder's."""
        return self.sealed_pending_secret if self.pending_session_id in (session_id, None) else None


@dataclass(frozen=True, slots=True, repr=False)
class Enrollment:
    """What an authenticator app needs in order to be set up."""

    secret: str
    otpauth_url: str

    @classmethod
    def of(cls, secret: str, account: str, app_name: str) -> "Enrollment":
        label = f"{quote(app_name.replace(':', ' '), safe='')}:{quote(account.replace(':', ' '), safe='')}"
        query = urlencode({"secret": secret, "issuer": app_name.replace(":", " ")}, quote_via=quote)
        return cls(secret, f"otpauth://totp/{label}?{query}")


def matching_step(secret: str, code: str, now: float, *, after: int = 0) -> int | None:
    """The time step that `code` belongs to, allowing one step of drift and none up to `after`."""
    entered, current = plain_code(code).encode(errors="replace"), int(now // _STEP_SECONDS)
    # The latest first: should two steps share a code, it must not work once for each.
    for step in (current + 1, current, current - 1):
        if step > after and hmac.compare_digest(pyotp.HOTP(secret).at(step).encode(), entered):
            return step
    return None


def _of_user(connection: sa.Connection, user_id: str) -> Authenticator:
    columns = _row["sealed_secret", "sealed_pending_secret", "last_used_step", "pending_session_id"]
    row = connection.execute(sa.select(*columns).where(_row.user_id == user_id)).first()
    return Authenticator(*row or ())


def _store(connection: sa.Connection, user_id: str, **values: object) -> None:
    statement = upsert(connection, table).values(user_id=user_id, **values)
    connection.execute(statement.on_conflict_do_update(index_elements=["user_id"], set_=values))


def _vault_of(services: Services) -> Vault:
    return services.vault(_VAULT_PURPOSE)


def _is_on(services: Services, user_id: str) -> bool:
    with services.database.read() as connection:
        return _of_user(connection, user_id).sealed_secret is not None


def _start_set_up(services: Services, client: Client, identity: Identity) -> Enrollment:
    """Make a new secret. An app that is already set up stays in force until the new one is confirmed."""
    with begin(services, client) as tx:
        user, secret = tx.recently_signed_in(identity), pyotp.random_base32()
        sealed = _vault_of(services).seal(secret)
        _store(tx.connection, user.id, sealed_pending_secret=sealed, pending_session_id=identity.session_id)
        return Enrollment.of(secret, user.email, services.settings.app_name)


def _pending_set_up(services: Services, user: Profile, session_id: str) -> Enrollment | None:
    with services.database.read() as connection:
        sealed = _of_user(connection, user.id).pending_for(session_id)
    secret = _vault_of(services).unseal(sealed) if sealed else None
    return Enrollment.of(secret, user.email, services.settings.app_name) if secret else None


def _confirm_set_up(services: Services, client: Client, identity: Identity, code: str) -> tuple[str, ...]:
    """Finish this session's set-up with a first code, and return the recovery codes."""
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        sealed = _of_user(tx.connection, user.id).pending_for(identity.session_id)
        if not (secret := _vault_of(services).unseal(sealed) if sealed else None):
            raise Refusal("mfa_not_set_up", "No set-up is waiting for a code. Start it again.")
        buckets = [limits.CONFIRMATIONS_PER_SESSION.of(identity.session_id)]
        services.limiter.lock_and_check(tx.connection, buckets, tx.now)
        if codes := _turn_on(tx, user, secret, code):
            return codes
        services.limiter.count(tx.connection, buckets, tx.now)
        raise tx.after_commit(pipeline.wrong_code(status=403))


def _turn_on(tx: Transaction, user: User, secret: str, code: str) -> tuple[str, ...]:
    """Make `secret` the user's if `code` belongs to it. Returns new recovery codes, or none for a wrong code."""
    if not (step := matching_step(secret, code, tx.now)):
        return ()
    sealed = _vault_of(tx.services).seal(secret)
    nothing_pending = {"sealed_pending_secret": None, "pending_session_id": None}
    _store(tx.connection, user.id, sealed_secret=sealed, last_used_step=step, **nothing_pending)
    credentials.note_second_factor_added(tx, user, "an authenticator app")
    return recovery_codes.issue(tx.connection, user.id)


class Totp(WebMethod):
    """The authenticator app as a method. Its views are on the blueprints of recovery_codes.py."""

    name, field = "totp", "code"
    in_words = "a code from your authenticator app"
    is_second_factor = True
    phrases = (("otp", "a code"),)
    sealed_columns = (
        SealedColumn(_row.user_id, _row.sealed_secret, _VAULT_PURPOSE),
        SealedColumn(_row.user_id, _row.sealed_pending_secret, _VAULT_PURPOSE),
    )

    def holders(self) -> sa.Select[str]:
        return sa.select(_row.user_id).where(_row.sealed_secret.is_not(None))

    def remove(self, tx: Transaction, user: User) -> None:
        tx.connection.execute(table.delete().where(_row.user_id == user.id))

    def cancel_set_up(self, connection: sa.Connection, user_id: str | None) -> None:
        pending = table.update().where(_row.sealed_pending_secret.is_not(None))
        theirs = pending.where(_row.user_id == user_id) if user_id else pending
        connection.execute(theirs.values(sealed_pending_secret=None, pending_session_id=None))

    def adopt(self, tx: Transaction, secrets: Mapping[str, str]) -> None:
        seal = _vault_of(tx.services).seal
        rows = [{"user_id": user_id, "sealed_secret": seal(secret)} for user_id, secret in secrets.items()]
        tx.connection.execute(table.insert(), rows)

    def check_second_step(self, tx: Transaction, user: User, fields: Fields) -> Authentication | None:
        stored, vault = _of_user(tx.connection, user.id), _vault_of(tx.services)
        if not (secret := vault.unseal(stored.sealed_secret or "")):
            if stored.sealed_secret is not None:
                logger.error(
                    "The second factor of user %s was sealed under a SECRET_KEY that is not listed", user.id
                )
            return None
        if not (step := matching_step(secret, fields["code"], tx.now, after=stored.last_used_step)):
            return None
        _store(tx.connection, user.id, last_used_step=step, sealed_secret=vault.seal(secret))
        return Authentication(user, _AMR)

    def offer(self, services: Services) -> Offer:
        sealed = _vault_of(services).seal(pyotp.random_base32())
        return Offer(sealed, "Add the secret to an authenticator app, and send its code.")

    def describe_offer(self, services: Services, user: User, state: str) -> dict[str, str] | None:
        secret = _vault_of(services).unseal(state)
        # They have not signed in yet, and may know only the username.
        account = (services.settings.usernames and user.username) or user.email
        return asdict(Enrollment.of(secret, account, services.settings.app_name)) if secret else None

    def accept_offer(self, tx: Transaction, user: User, state: str, fields: Fields) -> Authentication | None:
        secret = _vault_of(tx.services).unseal(state)
        codes = _turn_on(tx, user, secret, fields["code"]) if secret else ()
        return Authentication(user, _AMR, recovery_codes=codes) if codes else None


_described = partial(described, Topic.SECOND_FACTOR)


@routes.get("/totp")
@_described("getSecondFactor", {200: Answer("Its state.", schemas.SecondFactor)})
def status(identity: Identity) -> Response:
    """See whether an authenticator app is set up."""
    user_id = identity.user_id
    left = recovery_codes.count_left(services(), user_id)
    return json_response({"enabled": _is_on(services(), user_id), "recovery_codes_left": left or 0})


@routes.post("/totp")
@_described(
    "enrollSecondFactor",
    {200: Answer("A secret, which counts once it is confirmed.", schemas.Enrollment)},
    refusals=["reauthentication_required"],
)
def enroll(identity: Identity) -> Response:
    """Begin to set up an authenticator app."""
    return json_response(asdict(_start_set_up(services(), client(), identity)))


@routes.post("/totp/confirm")
@_described(
    "confirmSecondFactor",
    {200: Answer("It is on.", schemas.RecoveryCodes)},
    refusals=["reauthentication_required", openapi.WRONG_CODE, "mfa_not_set_up", "rate_limited"],
)
def confirm(identity: Identity, body: bodies.CodeOnly) -> Response:
    """Turn the second factor on with a first code."""
    return json_response({"recovery_codes": _confirm_set_up(services(), client(), identity, body.code)})


@routes.delete("/totp")
@_described(
    "removeSecondFactor", openapi.DONE, refusals=["reauthentication_required", "forbidden", "last_way_in"]
)
def remove(identity: Identity) -> Response:
    """Turn the second factor off."""
    credentials.remove_second_factor(services(), client(), identity, "totp")
    return no_content()


@pages.route("/security/totp", methods=["GET", "POST"])
@signed_in
def start(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        _start_set_up(services(), client(), viewer.identity)
        return done(".confirm", None)

    viewer.require_recent_sign_in()
    return form_page("account/totp_start.html", submit)


@pages.route("/security/totp/confirm", methods=["GET", "POST"], endpoint="confirm")
@signed_in
def confirm_page(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        codes = _confirm_set_up(services(), client(), viewer.identity, typed("code"))
        return recovery_codes.show_codes(codes)

    viewer.require_recent_sign_in()
    if not (enrollment := _pending_set_up(services(), viewer.user, viewer.identity.session_id)):
        return done("account.security.show", None)
    return form_page("account/totp_confirm.html", submit, enrollment=enrollment)


@pages.route("/security/totp/remove", methods=["GET", "POST"], endpoint="remove")
@signed_in
def remove_page(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        credentials.remove_second_factor(services(), client(), viewer.identity, "totp")
        return done("account.security.show", "second_factor_changed")

    viewer.require_recent_sign_in()
    return form_page("account/totp_remove.html", submit, **method.variables_for(viewer.user))
