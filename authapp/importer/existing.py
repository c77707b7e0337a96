"""Find which users of the files have an account already, and what the files say that those accounts lack."""

from dataclasses import dataclass, field

import sqlalchemy as sa

from authapp.domain import users
from authapp.domain.email_addresses import folded
from authapp.flows.core import Services
from authapp.importer.facts import Facts, has_factor
from authapp.infra.database.long_jobs import rows_by

_user = users.table.c
_MAX_NAMED = 20


@dataclass(slots=True)
class NamedUsers:
    """A count of users, with the email addresses of the first few."""

    count: int = 0
    first_emails: list[str] = field(default_factory=list)

    def add(self, email: str) -> None:
        self.count += 1
        if self.count <= _MAX_NAMED:
            self.first_emails.append(email)


class Existing:
    """The accounts from before the import. It asks for few columns, since a dry run may meet an older schema."""

    def __init__(self, services: Services) -> None:
        self._methods, self._database = services.methods, services.database
        # Users who are left out for an account under another spelling, which may be someone else's.
        self.respelt = NamedUsers()
        # Accounts that lack the ban, or the second factor, that the files give their user.
        self.not_shut_out, self.without_factor = NamedUsers(), NamedUsers()
        # The folded form of each stored email address that differs from it. There are few.
        self._lookalikes: set[str] = set()
        self._is_empty = True
        for (email,) in rows_by(self._database, _user.email, sa.select(_user.email)):
            self._is_empty = False
            if folded(email) != email:
                self._lookalikes.add(folded(email))
        schema = self._database.schema
        with self._database.read() as connection:
            columns = sa.inspect(connection).get_columns(users.table.name, schema)
            self._tables = {*sa.inspect(connection).get_table_names(schema)}
        self._has_ids = any(column["name"] == _user.external_id.name for column in columns)

    def has_table(self, table: sa.Table) -> bool:
        return table.name in self._tables

    def newcomers(self, batch: list[Facts]) -> list[Facts]:
        """The users who have no account under any spelling of their email address. It takes note of the others."""
        if self._is_empty:
            return batch
        newcomers, known = [], []
        with self._database.read() as connection:
            emails = [user["email"] for user in batch]
            taken = set(connection.scalars(sa.select(_user.email).where(_user.email.in_(emails))))
            for email, user in zip(emails, batch, strict=True):
                if email in taken:
                    known.append((email, user))
                elif stored := self.other_spelling(connection, email):
                    self.respelt.add(email)
                    known.append((stored, user))
                else:
                    newcomers.append(user)
            self._note_what_accounts_lack(connection, known)
        return newcomers

    def other_spelling(self, connection: sa.Connection, email: str) -> str | None:
        """The stored email address that `email` finds, in the few cases where it may be spelt another way."""
        may_be_respelt = email in self._lookalikes or folded(email) != email
        return found.email if may_be_respelt and (found := users.by_email(connection, email)) else None

    def holders_of_ids(self, batch: list[Facts]) -> dict[str, float]:
        """The external ids that are taken, each with the time at which its user was created."""
        wanted = [user["external_id"] for user in batch if "external_id" in user]
        if self._is_empty or not (wanted and self._has_ids):
            return {}
        with self._database.read() as connection:
            query = sa.select(_user.external_id, _user.created_at).where(_user.external_id.in_(wanted))
            return {row.external_id: row.created_at for row in connection.execute(query)}

    def _note_what_accounts_lack(self, connection: sa.Connection, known: list[tuple[str, Facts]]) -> None:
        known = [(email, user) for email, user in known if user.get("is_active") is False or has_factor(user)]
        if not known:
            return
        accounts = sa.select(_user.email).where(_user.email.in_([email for email, _ in known]))
        active = set(connection.scalars(accounts.where(_user.is_active)))
        for query in (method.holders() for method in self._methods if method.is_second_factor):
            if {table.description for table in query.get_final_froms()} <= self._tables:
                accounts = accounts.where(~_user.id.in_(query.correlate(None)))
        without_factor = set(connection.scalars(accounts))
        for email, user in known:
            if email in active and user.get("is_active") is False:
                self.not_shut_out.add(email)
            if email in without_factor and has_factor(user):
                self.without_factor.add(email)
