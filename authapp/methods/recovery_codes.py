"""Recovery codes, which stand in for whichever second factor an account has. Change them under the user's lock."""

import base64
import re
import secrets

import sqlalchemy as sa
from flask import Blueprint, Response, render_template, url_for
from flask.typing import ResponseReturnValue

from authapp.domain import ids, users
from authapp.domain.audit import EventKind
from authapp.domain.devices import Client
from authapp.domain.tokens.access import Identity
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.core import Authentication, Fields, Services, Transaction, begin, has_second_factor
from authapp.flows.sign_in.pipeline import plain_code
from authapp.infra.database.connections import metadata
from authapp.web import schemas
from authapp.web.account.common import Viewer, form_page, signed_in
from authapp.web.context import client, services
from authapp.web.method import WebMethod
from authapp.web.openapi import Answer, Topic, described
from authapp.web.responses import json_response

_COUNT = 10
# They are copied from paper, and base32 has none of these digits.
_LOOKALIKES = str.maketrans("018", "olb")

# Released endpoint names put every second factor's views under these two.
routes = Blueprint("second_factor", __name__)
pages = Blueprint("second_factor", __name__)


table = sa.Table(
    "recovery_codes",
    metadata,
    users.owner_column(primary_key=True),
    sa.Column("digest", sa.Text, primary_key=True),
)


def issue(connection: sa.Connection, user_id: str) -> tuple[str, ...]:
    """Make and return new codes, which take the place of any earlier ones."""
    # 120 bits each, which is what allows a fast hash.
    codes = [base64.b32encode(secrets.token_bytes(15)).decode().lower() for _ in range(_COUNT)]
    connection.execute(table.delete().where(table.c.user_id == user_id))
    connection.execute(table.insert(), [{"user_id": user_id, "digest": ids.digest(code)} for code in codes])
    return tuple("-".join(re.findall("....", code)) for code in codes)


def count_left(services: Services, user_id: str) -> int | None:
    """How many codes are unused, or None if the user has no second factor."""
    with services.database.read() as connection:
        left = connection.scalar(sa.select(sa.func.count()).where(table.c.user_id == user_id)) or 0
        return left if has_second_factor(services.methods, connection, user_id) else None


def _replace_own(services: Services, client: Client, identity: Identity) -> tuple[str, ...]:
    with begin(services, client) as tx:
        user = tx.recently_signed_in(identity)
        if not has_second_factor(services.methods, tx.connection, user.id):
            raise Refusal("mfa_not_set_up")
        tx.record(EventKind.RECOVERY_CODES_REPLACED, user.id)
        tx.send_mail("second_factor_changed", user, change="codes")
        return issue(tx.connection, user.id)


class RecoveryCodes(WebMethod):
    name, field = "recovery_codes", "code"
    in_words = "a recovery code"
    is_backup = True
    phrases = (("recovery", in_words),)
    routes, pages = (routes,), (pages,)

    def holders(self) -> sa.Select[str]:
        return sa.select(table.c.user_id)

    def remove(self, tx: Transaction, user: User) -> None:
        tx.connection.execute(table.delete().where(table.c.user_id == user.id))

    def check_second_step(self, tx: Transaction, user: User, fields: Fields) -> Authentication | None:
        digest = ids.digest(plain_code(fields["code"]).translate(_LOOKALIKES))
        spending = table.delete().where(table.c.user_id == user.id, table.c.digest == digest)
        if tx.connection.execute(spending).rowcount != 1:
            return None
        tx.record(EventKind.RECOVERY_CODE_USED, user.id)
        return Authentication(user, ("recovery",))

    def page_variables(self, services: Services, user: User) -> dict[str, object]:
        return {"recovery_codes_left": count_left(services, user.id)}


@routes.post("/totp/recovery-codes")
@described(
    Topic.SECOND_FACTOR,
    "replaceRecoveryCodes",
    {200: Answer("The earlier codes no longer work.", schemas.RecoveryCodes)},
    refusals=["reauthentication_required", "mfa_not_set_up"],
)
def replace_recovery_codes(identity: Identity) -> Response:
    """Replace the recovery codes."""
    codes = _replace_own(services(), client(), identity)
    return json_response({"recovery_codes": codes})


@pages.route("/security/recovery-codes", methods=["GET", "POST"])
@signed_in
def replace_codes(viewer: Viewer) -> ResponseReturnValue:
    def submit() -> ResponseReturnValue:
        return show_codes(_replace_own(services(), client(), viewer.identity))

    viewer.require_recent_sign_in()
    return form_page("account/replace_codes.html", submit)


def show_codes(codes: tuple[str, ...], notice: str = "second_factor_changed") -> str:
    afterwards = url_for("account.security.show", notice=notice)
    return render_template("account/recovery_codes.html", codes=codes, next=afterwards)
