"""A whole sign-in method, as small as one can be: a random key that signs in, or serves as a second step."""

import sqlalchemy as sa
from flask import Blueprint

from authapp.domain import ids, users
from authapp.domain.audit import EventKind
from authapp.errors import Refusal
from authapp.flows.account import credentials
from authapp.flows.core import Authentication, begin
from authapp.web.account.common import signed_in
from authapp.web.context import client, services
from authapp.web.method import WebMethod

table = sa.Table("door_keys", sa.MetaData(), sa.Column("user_id", sa.Text), sa.Column("digest", sa.Text))
pages = Blueprint("door_key", __name__)


@pages.post("/door-key")
@signed_in
def cut(viewer):
    key = ids.new_secret()
    with begin(services(), client()) as tx:
        user = tx.recently_signed_in(viewer.identity)
        tx.connection.execute(table.insert().values(user_id=user.id, digest=ids.digest(key)))
        credentials.note_second_factor_added(tx, user, "a door key")
    return key


class DoorKey(WebMethod):
    name = field = "door_key"
    is_first_step = is_second_factor = True
    phrases = (("key", "a door key"),)
    pages = (pages,)

    def __init__(self, is_two_factors):
        self._is_two_factors = is_two_factors

    def holders(self):
        return sa.select(table.c.user_id)

    def remove(self, tx, user):
        tx.connection.execute(table.delete().where(table.c.user_id == user.id))

    def check(self, services, client, fields, identity):
        def settle(tx):
            if user := users.by_id(tx.connection, self._owner(tx, fields) or "", lock=True):
                return Authentication(user, ("key",), self._is_two_factors)
            if identity:
                tx.record(EventKind.CONFIRMATION_FAILED, identity.user_id, detail="door key")
            raise tx.after_commit(Refusal("invalid_credentials", "That key fits no door."))

        return settle

    def check_second_step(self, tx, user, fields):
        return Authentication(user, ("key",)) if self._owner(tx, fields) == user.id else None

    def _owner(self, tx, fields):
        return tx.connection.scalar(self.holders().where(table.c.digest == ids.digest(fields["door_key"])))
