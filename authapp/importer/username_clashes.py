"""Settle who gets a username that several users want. The others are imported without one, and each is named.

Usernames that only look alike all come along, since their owners sign in with them. They are named too.
"""

from collections.abc import Callable, Iterator
from typing import get_args

import sqlalchemy as sa

from authapp.domain import usernames
from authapp.domain.email_addresses import folded
from authapp.flows.core import Services
from authapp.importer.existing import Existing
from authapp.importer.facts import Facts, add_note
from authapp.importer.staging import Place, Staging, UsernameForm

_stored = usernames.table.c


class UsernameClashes:
    """Made once all rows are staged. An account keeps its username, and among the rows the first one wins."""

    def __init__(
        self, services: Services, existing: Existing, staging: Staging, name_of: Callable[[Place], str]
    ) -> None:
        self._database, self._name_of = services.database, name_of
        self._may_be_stored = existing.has_table(usernames.table)
        self._firsts = {form: staging.shared_usernames(form) for form in get_args(UsernameForm)}

    def settle(self, batch: list[Facts]) -> Iterator[tuple[Place, str]]:
        """Take from new users the usernames that they cannot have. Yields what to tell the operator of a row."""
        named = [user for user in batch if "username" in user]
        keys = self._in_use(_stored.key, [user["username_key"] for user in named])
        skeletons = self._in_use(_stored.skeleton, [user["skeleton"] for user in named])
        for user in batch:
            if "username" in user:
                if owner := self._rival(user, "username_key", keys):
                    user["lost_username"] = f'"{user.pop("username")}" belongs to {owner}.'
                elif owner := self._rival(user, "skeleton", skeletons):
                    add_note(user, "With a username that looks like another user's")
                    yield user["place"], f'"{user["username"]}" looks like that of {owner}. Both are kept.'
            if "lost_username" in user and "username" not in user:
                yield user["place"], f"{user['lost_username']} {user['email']} gets no username."

    def _rival(self, user: Facts, form: UsernameForm, in_use: set[str]) -> str | None:
        """Who else has the user's username in this form: an account, or an earlier row."""
        if user[form] in in_use:
            return "an account"
        first = self._firsts[form].get(user[form])
        return self._name_of(first[1]) if first and first[0] != folded(user["email"]) else None

    def _in_use(self, column: sa.Column[str], wanted: list[str]) -> set[str]:
        if not (wanted and self._may_be_stored):
            return set()
        with self._database.read() as connection:
            return set(connection.scalars(sa.select(column).where(column.in_(wanted))))
