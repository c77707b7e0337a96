"""Add the checked users in short transactions, so that sign-ins go on, and take them out again if that fails."""

import itertools
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from authapp.domain import audit, usernames, users
from authapp.domain.audit import EventKind
from authapp.errors import AuthappError
from authapp.flows.account import squatting
from authapp.flows.account.squatting import CONTESTED_DETAIL, CONTESTED_KIND
from authapp.flows.core import Services, Transaction, begin
from authapp.flows.operator.administer import Operator
from authapp.importer.checking import Check, Tally
from authapp.importer.facts import Facts
from authapp.infra import clock
from authapp.infra.database.connections import OUTAGES, upsert

# The seconds to wait for the database between tries at taking the users out again.
_UNDO_PAUSES = (1, 4, 10)
_user, _event = users.table.c, audit.table.c


class Adding:
    """Adds the users whom a check has set aside, and counts them in `tally`."""

    def __init__(self, services: Services, operator: Operator, check: Check) -> None:
        self._database, self._now = services.database, clock.now()
        self._staging, self._existing, self._say = check.staging, check.existing, check.say
        self._begin = partial(begin, services, operator.client, actor=operator.actor, now=self._now)
        self._batches_begun = self._last_earlier_event = 0
        self.tally = Tally()

    def batches(self) -> Iterator[int]:
        """Add the users a batch at a time, and yield the size of each. Run it within `all_or_nothing`."""
        with self._database.read() as connection:
            self._last_earlier_event = connection.scalar(sa.select(sa.func.max(_event.number))) or 0
        for batch in self._staging.kept():
            if self._batches_begun:
                self._database.let_others_write()
            self._batches_begun += 1
            with self._begin() as tx:
                added = _insert(tx, [user for user in batch if not self._is_respelt(tx, user)])
                self._give_usernames(tx, [user for user in added if "username" in user])
            self.tally.count(added)
            yield len(batch)
            # Or they would stay in memory while the next are read.
            del batch, added

    def _give_usernames(self, tx: Transaction, added: list[Facts]) -> None:
        given = usernames.add_imported(tx.connection, {user["id"]: user["username"] for user in added})
        for user in added:
            if user["id"] not in given:
                user["lost_username"] = f'"{user.pop("username")}" has been taken since the check.'
                self._say(f"{user['lost_username']} {user['email']} gets no username.")

    def _is_respelt(self, tx: Transaction, user: Facts) -> bool:
        """Whether an account has been made since the check under another spelling, and not by this very import."""
        return "has_twin" not in user and bool(self._existing.other_spelling(tx.connection, user["email"]))

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Take the added users out again after any failure, Ctrl-C included. Those who have signed in stay."""
        try:
            yield
        except BaseException as failure:
            try:
                staying = self._undo_patiently() if self._batches_begun else 0
            except (sa.exc.SQLAlchemyError, KeyboardInterrupt):
                raise AuthappError(
                    "The import broke off, and the users that it had added could not be taken out again. "
                    "Each of them is whole. Run the same command again to add the rest."
                ) from failure
            if staying:
                raise AuthappError(
                    f"The import broke off and was undone, but for the users who had signed in by then: {staying:,}."
                ) from failure
            raise

    def _undo_patiently(self) -> int:
        for pause in _UNDO_PAUSES:
            try:
                return self._undo()
            except OUTAGES:
                time.sleep(pause)
        return self._undo()

    def _undo(self) -> int:
        """Delete the users and count those who stay. Their ids are new, so it is safe after an unanswered commit."""
        staying = 0
        for batch in itertools.islice(self._staging.kept(), self._batches_begun):
            is_ours = _user.id.in_([user["id"] for user in batch])
            with self._database.transaction() as connection:
                connection.execute(users.table.delete().where(is_ours, _user.last_sign_in_at.is_(None)))
                staying += connection.scalar(sa.select(sa.func.count()).where(is_ours)) or 0
            self._database.let_others_write()
        with self._begin() as tx:
            imports = audit.table.delete().where(_event.kind == EventKind.USERS_IMPORTED.value)
            is_new = _event.number > self._last_earlier_event
            tx.connection.execute(imports.where(is_new, _event.occurred_at == self._now))
            if staying:
                tx.record(EventKind.USERS_IMPORTED, None, detail=str(staying))
        return staying


def _insert(tx: Transaction, batch: list[Facts]) -> list[Facts]:
    """Insert a batch, and return the users who were added. Someone may have registered since the check."""
    if not batch:
        return []
    new_ids = _insert_rows(tx.connection, [_row(user, tx.now) for user in batch])
    added = [user for user in batch if user["id"] in new_ids]
    if secrets := {user["id"]: user["totp_secret"] for user in added if "totp_secret" in user}:
        next(method for method in tx.services.methods if method.name == "totp").adopt(tx, secrets)
    if unproven := [user for user in added if "email_unproven" in user and user.get("email_verified")]:
        addresses = [{"user_id": user["id"], "email": user["email"]} for user in unproven]
        tx.connection.execute(squatting.unproven_emails.insert(), addresses)
    for user in added:
        if "email_contested" in user and not user.get("email_verified"):
            tx.record(CONTESTED_KIND, user["id"], detail=CONTESTED_DETAIL)
    if added:
        tx.record(EventKind.USERS_IMPORTED, None, detail=str(len(added)))
    return added


def _row(user: Facts, now: float) -> dict[str, Any]:
    return {
        "id": user["id"],
        "email": user["email"],
        "name": user.get("name"),
        "roles": ",".join(user.get("roles", ())),
        "is_active": user.get("is_active", True),
        "email_verified": user.get("email_verified", False),
        "created_at": user.get("created_at", now),
        "password_hash": user.get("password_hash"),
        "claims": user.get("claims"),
        "external_id": user.get("external_id"),
    }


def _insert_rows(connection: sa.Connection, rows: list[dict[str, Any]]) -> set[str]:
    """Insert users in order, leaving out any that would break a unique index, and return the new ids.

    They go as one JSON parameter, which spares the work that SQLAlchemy does for each value.
    """
    names = list(rows[0])
    document = sa.literal(json.dumps([list(row.values()) for row in rows], ensure_ascii=False), sa.Text)
    values: list[sa.ColumnElement[Any]]
    if connection.dialect.name == "sqlite":
        row = sa.func.json_each(document).table_valued("value").c.value
        values = [sa.func.json_extract(row, f"$[{at}]") for at in range(len(names))]
    else:
        row = sa.func.jsonb_array_elements(sa.cast(document, JSONB)).table_valued("value").c.value
        texts = (row.op("->>")(sa.literal_column(str(at))) for at in range(len(names)))
        # Text needs no cast, and early SQLAlchemy would write a column's collation into one.
        values = [
            text if isinstance(kind := _user[name].type, sa.Text) else sa.cast(text, kind)
            for name, text in zip(names, texts, strict=True)
        ]
    # Without a WHERE, SQLite would take the ON of ON CONFLICT for a join's.
    insert = upsert(connection, users.table).from_select(names, sa.select(*values).where(sa.true()))
    return set(connection.scalars(insert.on_conflict_do_nothing().returning(_user.id)))
