"""Users who were already there, and whose accounts lack a ban or a second factor that the files give them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import sqlalchemy as sa

from authapp.domain import users
from authapp.flows.operator.user_files.fields import Facts, has_factor
from authapp.flows.services import Services

_user = users.table.c
_MAX_NAMED = 20


@dataclass(slots=True)
class NamedUsers:
    count: int = 0
    first_emails: list[str] = field(default_factory=list)

    def add(self, email: str) -> None:
        self.count += 1
        if self.count <= _MAX_NAMED:
            self.first_emails.append(email)


class LeftBehind:
    def __init__(self, services: Services) -> None:
        self._services = services
        self.not_shut_out, self.without_factor = NamedUsers(), NamedUsers()

    def look_at(self, existing: Sequence[Facts]) -> None:
        wanted = [user for user in existing if user.get("is_active") is False or has_factor(user)]
        if not wanted:
            return
        with self._services.database.read() as connection:
            query = sa.select(_user.email, _user.is_active, self._holds_factor(connection))
            rows = connection.execute(query.where(_user.email.in_([user["email"] for user in wanted])))
            accounts = {row[0]: row for row in rows}
            for user in wanted:
                account = accounts.get(user["email"])
                if account is None and (respelt := users.by_email(connection, user["email"])):
                    account = connection.execute(query.where(_user.id == respelt.id)).first()
                if account is None:
                    continue
                email, is_active, holds_factor = account
                if is_active and user.get("is_active") is False:
                    self.not_shut_out.add(email)
                if has_factor(user) and not holds_factor:
                    self.without_factor.add(email)

    def _holds_factor(self, connection: sa.Connection) -> sa.ColumnElement[bool]:
        """A dry run may meet a database that lacks a method's table."""
        tables = {*sa.inspect(connection).get_table_names(self._services.database.schema)}
        queries = [method.holders() for method in self._services.methods if method.is_second_factor]
        usable = [
            each for each in queries if {table.description for table in each.get_final_froms()} <= tables
        ]
        return sa.or_(sa.false(), *(_user.id.in_(each.correlate(None)) for each in usable))
