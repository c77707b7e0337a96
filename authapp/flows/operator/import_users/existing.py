"""Which of the users in a file have an account already."""

from collections.abc import Sequence

import sqlalchemy as sa

from authapp.domain import users
from authapp.domain.email_addresses import folded
from authapp.flows.operator.import_users.left_behind import NamedUsers
from authapp.flows.operator.user_files.fields import Facts
from authapp.infra.database.batches import rows_by
from authapp.infra.database.connections import Database

_user = users.table.c


class Existing:
    """Asks for few columns, since a dry run may meet a database that is not migrated yet."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._is_empty = True
        # Those who are left out for an account under another spelling, which may be someone else's.
        self.respelt = NamedUsers()
        # The folded form of each stored email address that differs from it. There are few.
        self._lookalikes: set[str] = set()
        for (email,) in rows_by(database, _user.email, sa.select(_user.email)):
            self._is_empty = False
            if folded(email) != email:
                self._lookalikes.add(folded(email))
        schema = database.schema
        with database.read() as connection:
            columns = sa.inspect(connection).get_columns(users.table.name, schema)
        self._has_ids = any(column["name"] == _user.external_id.name for column in columns)

    def newcomers(self, batch: Sequence[Facts]) -> list[Facts]:
        """Those with no account under any spelling of their email address."""
        if self._is_empty:
            return list(batch)
        with self._database.read() as connection:
            emails = [user["email"] for user in batch]
            taken = set(connection.scalars(sa.select(_user.email).where(_user.email.in_(emails))))
            newcomers = []
            for user in (each for each in batch if each["email"] not in taken):
                if self._is_respelt(connection, user["email"]):
                    self.respelt.add(user["email"])
                else:
                    newcomers.append(user)
            return newcomers

    def without_respelt(self, connection: sa.Connection, batch: Sequence[Facts]) -> list[Facts]:
        """For the moment of adding. The account that a user with a twin would find is the twin's, just added."""
        return [
            user for user in batch if "has_twin" in user or not self._is_respelt(connection, user["email"])
        ]

    def _is_respelt(self, connection: sa.Connection, email: str) -> bool:
        may_be_respelt = email in self._lookalikes or folded(email) != email
        return may_be_respelt and users.by_email(connection, email) is not None

    def holders_of_ids(self, batch: Sequence[Facts]) -> dict[str, float]:
        """The external ids that are taken, each with the time at which its user was created."""
        wanted = [user["external_id"] for user in batch if "external_id" in user]
        if self._is_empty or not (wanted and self._has_ids):
            return {}
        with self._database.read() as connection:
            query = sa.select(_user.external_id, _user.created_at).where(_user.external_id.in_(wanted))
            return {row.external_id: row.created_at for row in connection.execute(query)}
