"""Users who were already there, and whose accounts lack a ban or a second factor that the files give them.

Which of the users in a file have an account already.

Read the files, join their rows into users, and set the new ones aside. Nothing here writes to the database.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO

import sqlalchemy as sa

from authapp.domain import ids, users
from authapp.domain.email_addresses import clean_email, folded
from authapp.domain.passwords import foreign
from authapp.flows.core import Services
from authapp.importer.columns import Choices
from authapp.importer.fields import Facts, Fields, OldSecrets, Reading, has_factor
from authapp.importer.reading import Reader, Summary
from authapp.importer.rows import BadRow, UnreadableFile
from authapp.importer.staging import Part, Problem, Staging, by_mailbox, joined, settle_email
from authapp.importer.systems import OUR_EXPORT, SYSTEMS
from authapp.importer.systems.flask_security import OLD_FLASK_SECURITY
from authapp.importer.tally import Accepted, Tally, objections
from authapp.importer.values import DateOrder
from authapp.infra import clock
from authapp.infra.database.connections import Database
from authapp.infra.database.long_jobs import rows_by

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


BATCH = 4000


@dataclass(frozen=True, slots=True, repr=False)
class Options:
    encoding: str | None = None
    date_order: DateOrder | None = None
    choices: Choices = field(default_factory=Choices)
    # By the scheme in `keyed` that needs it.
    secrets: dict[str, str] = field(default_factory=dict)
    accepted: Accepted = field(default_factory=Accepted)
    # An email address and its password, to try against the files.
    trial: tuple[str, str] | None = None


class Check:
    """`read`, then `join`. If there are no `objections`, `staging` then holds the users to add."""

    def __init__(self, services: Services, options: Options) -> None:
        self._services, self._options = services, options
        self._secrets = OldSecrets(services.vault(foreign.VAULT_PURPOSE), options.secrets)
        fields = Fields(
            services.passwords,
            self._secrets,
            options.date_order,
            clock.now(),
            lifts_locks=options.accepted.lifted_locks,
        )
        more = (OLD_FLASK_SECURITY,) if self._secrets.has(foreign.FLASK_SECURITY) else ()
        self._reader = Reader(fields, options.choices, SYSTEMS + more)
        self._tried_email = options.trial and folded(clean_email(options.trial[0]))
        self._tried_hash: str | None = None
        self._has_passwords = self._has_nameless_row = False
        # Bad rows that hold, or may hold, the second factor of a user who would be imported.
        self._ownerless_factors = 0
        self.staging, self.existing = Staging(), Existing(services.database)
        self.summaries: list[Summary] = []
        self.tally, self.already_there = Tally(), 0
        self.left_behind = LeftBehind(services)

    def read(self, files: Sequence[tuple[str, BinaryIO]]) -> Iterator[Problem | None]:
        """Yields once for each row: what is wrong with it, if anything. Raises UnreadableFile."""
        for number, (name, file) in enumerate(files):
            self.summaries.append(summary := Summary(name))
            try:
                for found in self._reader.read(
                    file, self._options.encoding, summary, is_one_of_several=len(files) > 1
                ):
                    if isinstance(found, BadRow):
                        self._has_nameless_row = True
                        self._ownerless_factors += summary.system.has_side_rows
                        yield Problem(number, found.line, found.problem)
                    else:
                        yield self._stage(number, *found, is_one_of_several=len(files) > 1)
            except UnreadableFile as error:
                raise UnreadableFile(f"{name}: {error}" if len(files) > 1 else str(error)) from None

    def join(self) -> Iterator[Problem | int]:
        """Yields what is wrong, and the size of each batch that is done."""
        for part in self.staging.match_ids():
            if part.facts:
                yield Problem(
                    part.file, part.line, "This row has no email address, and no single user has its id."
                )
        self._ownerless_factors += self.staging.count_ownerless_factors()
        shared_ids, groups = self.staging.shared_ids(), self.staging.by_user()
        while batch := list(itertools.islice(groups, BATCH)):
            problems: list[Problem] = []
            self._keep_new(self._joined(batch, problems), shared_ids, problems)
            yield from problems
            yield len(batch)
            # Or it would stay in memory while the next is read.
            batch.clear()

    def objections(self) -> list[str]:
        """Why the import must not go on. With a trial, none means that the password matched."""
        found = [
            f'No file has a column "{name}". Correct --column.' for name in self._reader.unfound.values()
        ]
        found += [
            f"No hash in the files needs {flag}. Leave it out." for flag in self._secrets.unused_flags()
        ]
        if self._has_nameless_row and len(self.summaries) > 1:
            found.append(
                "A row that cannot be read may shut out a user of another file, so it cannot be skipped."
            )
        if self._ownerless_factors and not self._options.accepted.lost_second_factors:
            found.append(
                f"Bad rows that may hold a second factor, and name no user: {self._ownerless_factors:,}. A password "
                "alone would sign their owners in. To accept that, add --allow-lost-second-factors."
            )
        found += self._incomplete_files()
        failed_trial = self._failed_trial()
        found += [failed_trial] if failed_trial else []
        return found + objections(
            self.tally,
            self._options.accepted,
            expects_passwords=not self._has_passwords and any(each.system.name for each in self.summaries),
            password_matched=bool(self._options.trial) and not failed_trial,
        )

    def close(self) -> None:
        self.staging.close()

    def _incomplete_files(self) -> Iterator[str]:
        files = self.summaries
        for number, file in enumerate(files):
            if len(files) > 1 and file.adds_nothing(is_first=not number):
                yield (
                    f"Nothing is read from {file.name} but whom its rows are about. Say what it holds with --column, "
                    "such as --column disabled=COLUMN for bans, or leave the file out."
                )
        half = next((file.system for file in files if file.system.other_half), None)
        if not half or not self.tally.users or self._options.accepted.lost_bans:
            return
        if not any(
            file.read.keys() & {"disabled", "is_active"}
            or (file.system.name == half.name and file.system is not half)
            for file in files
        ):
            yield f"{half.other_half} To let everyone in with a password alone, add --allow-lost-bans."

    def _stage(self, file: int, line: int, reading: Reading, *, is_one_of_several: bool) -> Problem | None:
        facts, problems = reading.facts, reading.problems
        if "email" in facts or "external_id" in facts:
            self.staging.add(file, line, reading)
        else:
            problems = problems or ["This row has neither an email address nor an id."]
            self._ownerless_factors += has_factor(facts) and (is_one_of_several or not reading.is_user)
        return Problem(file, line, " ".join(problems)) if problems else None

    def _joined(self, batch: list[list[Part]], problems: list[Problem]) -> list[Facts]:
        names, found = [summary.name for summary in self.summaries], []
        ours = {number for number, summary in enumerate(self.summaries) if summary.system is OUR_EXPORT}
        for parts, has_twin in _accounts(batch, ours):
            user, contradictions = joined(parts, names)
            problems += contradictions
            if user and "email" in user:
                settle_email(user, is_our_export=parts[0].file in ours)
                if has_twin:
                    user["has_twin"] = True
                user["place"] = parts[0][:2]
                if len(names) > 1 and "password_hash" not in user and parts[0].file == parts[-1].file:
                    note = f"Only in {names[parts[0].file]}, so new users without a password"
                    user["notes"] = (*user.get("notes", ()), note)
                found.append(user)
                self._has_passwords |= "password_hash" in user
                if self._tried_email and folded(user["email"]) == self._tried_email:
                    self._tried_hash = user.get("password_hash")
        return found

    def _keep_new(self, batch: list[Facts], shared_ids: dict[str, str], problems: list[Problem]) -> None:
        newcomers = self.existing.newcomers(batch)
        self.already_there += len(batch) - len(newcomers)
        if len(newcomers) < len(batch):
            new = {user["email"] for user in newcomers}
            self.left_behind.look_at([user for user in batch if user["email"] not in new])
        holders, kept = self.existing.holders_of_ids(newcomers), []
        for user in newcomers:
            external_id, (file, line) = user.get("external_id"), user.pop("place")
            if external_id in holders and abs(holders[external_id] - user.get("created_at", -1)) < 0.001:
                # They were imported before, and have changed their email address since.
                self.already_there += 1
                continue
            if external_id in holders or (
                external_id in shared_ids and shared_ids[external_id] != folded(user["email"])
            ):
                if user["id_is_named"]:
                    problems.append(Problem(file, line, "external_id: Another user has this id."))
                    continue
                del user["external_id"]
                user["notes"] = (*user.get("notes", ()), "Without their old id, which another user has")
            user["id"] = ids.new_id()
            kept.append(user)
        if kept:
            self.tally.count(kept)
            self.staging.keep(kept)

    def _failed_trial(self) -> str | None:
        if not self._options.trial:
            return None
        email, password = self._options.trial
        if not self._tried_hash:
            return f"The files hold no password for {email}, so there is none to try."
        if self._services.passwords.verify(password, self._tried_hash).correct:
            return None
        return (
            f"The password does not match the hash of {email}. If it is right, a secret is missing or wrong."
        )


def _accounts(batch: list[list[Part]], our_exports: set[int]) -> Iterator[tuple[list[Part], bool]]:
    """Each account's rows, and whether it has a twin: an account whose email address looks the same."""
    for parts in batch:
        is_one_export = len(parts) > 1 and parts[0].file == parts[-1].file and parts[0].file in our_exports
        groups = by_mailbox(parts) if is_one_export else [parts]
        for group in groups:
            yield group, len(groups) > 1
