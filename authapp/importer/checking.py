"""Check the files of an import, count their users and set the new ones aside. Nothing here writes to the database."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO

from authapp.domain import ids
from authapp.domain.email_addresses import clean_email, folded
from authapp.domain.passwords import foreign
from authapp.domain.users import ADMIN_ROLE
from authapp.flows.core import Services
from authapp.importer import Options, values
from authapp.importer.existing import Existing
from authapp.importer.facts import FactReader, Facts, Reading, add_note, has_factor
from authapp.importer.joining import users_of
from authapp.importer.reading import Reader, Summary
from authapp.importer.rows import BadRow, UnreadableFile, line_name
from authapp.importer.staging import Place, Staging
from authapp.importer.table_rows import Table
from authapp.importer.username_clashes import UsernameClashes
from authapp.infra import clock

BATCH = 4000
_ID_IS_TAKEN = "external_id: Another user has this id. If it is the same person, skip this row."


@dataclass(slots=True)
class Tally:
    """The counts of new users that the report shows."""

    users: int = 0
    admins: int = 0
    miscased_admins: int = 0
    with_password: int = 0
    with_second_factor: int = 0
    lost_usernames: int = 0
    shut_out: int = 0
    unverified: int = 0
    notes: Counter[str] = field(default_factory=Counter)
    # These three count users by the column that is the cause.
    lost_factors: Counter[str] = field(default_factory=Counter)
    unread_passwords: Counter[str] = field(default_factory=Counter)
    unread_salts: Counter[str] = field(default_factory=Counter)

    def count(self, batch: Iterable[Facts]) -> None:
        for user in batch:
            self.users += 1
            if roles := user.get("roles"):
                self.admins += ADMIN_ROLE in roles
                self.miscased_admins += ADMIN_ROLE not in roles and ADMIN_ROLE in map(str.lower, roles)
            self.with_password += "password_hash" in user
            self.with_second_factor += "totp_secret" in user
            self.lost_usernames += "lost_username" in user and "username" not in user
            self.shut_out += not user.get("is_active", True)
            self.unverified += not user.get("email_verified")
            if "notes" in user:
                self.notes.update(user["notes"])
            if "lost_factor" in user and "totp_secret" not in user:
                self.lost_factors[user["lost_factor"]] += 1
            if "unread_password" in user:
                self.unread_passwords[user["unread_password"]] += 1
            if "unread_salt" in user:
                self.unread_salts[user["unread_salt"]] += 1


class Check:
    """Run through `read`, then `join`. If there are no `objections`, `staging` then holds the users to add."""

    def __init__(self, services: Services, options: Options, say: Callable[[str], None]) -> None:
        self._services, self._options, self.say = services, options, say
        vault = services.vault(foreign.VAULT_PURPOSE)
        self._facts = FactReader(services.passwords, vault, options, clock.now())
        self._reader = Reader(self._facts, options, usernames=services.settings.usernames)
        self._tried_email = options.trial and folded(clean_email(options.trial[0]))
        self._tried_hash: str | None = None
        self._has_passwords = self._has_unreadable_row = self._has_table = False
        # Bad rows that hold, or may hold, the second factor of a user who would be imported.
        self._ownerless_factors = 0
        self.staging, self.existing, self.tally = Staging(), Existing(services), Tally()
        self.summaries: list[Summary] = []
        self.bad_rows = self.already_there = self.without_email = 0

    def read(self, files: Sequence[tuple[str, BinaryIO | Table]]) -> Iterator[int]:
        """Stage the rows of the files and tables. Yields 1 for each, to count the progress. Raises UnreadableFile."""
        self.summaries, are_several = [Summary(name) for name, _ in files], len(files) > 1
        self._has_table = any(isinstance(file, Table) for _, file in files)
        for number, (name, file) in enumerate(files):
            summary = self.summaries[number]
            try:
                for found in self._reader.read(file, summary, is_one_of_several=are_several):
                    if isinstance(found, BadRow):
                        self._has_unreadable_row = True
                        self._ownerless_factors += summary.system.has_side_rows
                        self._report((number, found.line), found.problem)
                    else:
                        self._stage((number, found.row.line), found)
                    yield 1
            except UnreadableFile as error:
                raise UnreadableFile(f"{name}: {error}" if are_several else str(error)) from None

    def _stage(self, place: Place, reading: Reading) -> None:
        facts, problems = reading.facts, reading.problems
        self.without_email += reading.is_user and not values.word(reading.given["email"])
        if "email" in facts or "external_id" in facts:
            self.staging.add(place, reading)
        else:
            problems = problems or ["This row has neither an email address nor an id."]
            self._ownerless_factors += has_factor(facts) and (len(self.summaries) > 1 or not reading.is_user)
        if problems:
            self._report(place, " ".join(problems))

    def _report(self, place: Place, problem: str) -> None:
        self.bad_rows += 1
        self.say(f"{self._name_of(place)}: {problem}")

    def _name_of(self, place: Place) -> str:
        file = f"{self.summaries[place[0]].name}, " if len(self.summaries) > 1 else ""
        return file + line_name(place[1])

    def join(self) -> Iterator[int]:
        """Join the staged rows into users and keep the new ones. Yields the size of each batch."""
        for part in self.staging.match_ids():
            if part.facts:
                self._report(part.place, "This row has no email address, and no single user has its id.")
        self._ownerless_factors += self.staging.count_ownerless_factors()
        clashes = UsernameClashes(self._services, self.existing, self.staging, self._name_of)
        shared_ids, groups = self.staging.shared_ids(), self.staging.by_user()
        while batch := list(itertools.islice(groups, BATCH)):
            users = [user for parts in batch for user in users_of(parts, self.summaries, self._report)]
            self._note_passwords(users)
            self._keep_new(users, shared_ids, clashes)
            yield len(batch)
            # Or they would stay in memory while the next are read.
            del batch, users

    def _note_passwords(self, users: list[Facts]) -> None:
        for user in users:
            self._has_passwords |= "password_hash" in user
            if self._tried_email and folded(user["email"]) == self._tried_email:
                self._tried_hash = user.get("password_hash")

    def _keep_new(self, users: list[Facts], shared_ids: dict[str, str], clashes: UsernameClashes) -> None:
        """Give each new user an id and keep them. An old id that another user has does not come along."""
        newcomers, kept = self.existing.newcomers(users), []
        self.already_there += len(users) - len(newcomers)
        holders = self.existing.holders_of_ids(newcomers)
        for user in newcomers:
            old_id, place = user.get("external_id"), user["place"]
            if old_id in holders and abs(holders[old_id] - user.get("created_at", -1)) < 0.001:
                # They were imported before, and have changed their email address since.
                self.already_there += 1
                continue
            if old_id in holders or (old_id in shared_ids and shared_ids[old_id] != folded(user["email"])):
                if user["id_is_named"]:
                    self._report(place, _ID_IS_TAKEN)
                    continue
                del user["external_id"]
                add_note(user, "Without their old id, which another user has")
            user["id"] = ids.new_id()
            kept.append(user)
        for place, remark in clashes.settle(kept):
            self.say(f"{self._name_of(place)}: username: {remark}")
        if kept:
            self.tally.count(kept)
            self.staging.keep(kept)

    def objections(self) -> Iterator[str]:
        """Why the import must not go on. With a trial, none means that the password matched."""
        for name in self._reader.unfound.values():
            yield f'No file has a column "{name}". Correct --column.'
        for option in self._facts.unused_secrets.values():
            yield f"No hash in the files needs {option}. Leave it out."
        if self._has_unreadable_row and len(self.summaries) > 1:
            yield "A row that cannot be read may shut out a user of another file, so it cannot be skipped."
        if self._ownerless_factors and not self._options.allow_lost_second_factors:
            yield (
                f"Bad rows that may hold a second factor, and name no user: {self._ownerless_factors:,}. A password "
                "alone would sign their owners in. To accept that, add --allow-lost-second-factors."
            )
        yield from self._incomplete_files()
        yield from self._doubts_about_passwords()
        if (lost := self.tally.lost_factors) and not self._options.allow_lost_second_factors:
            yield (
                f"Users whose second factor cannot be carried over, going by {_named(lost)}: {lost.total():,}. "
                "A password alone would sign them in. To accept that, add --allow-lost-second-factors."
            )

    def _incomplete_files(self) -> Iterator[str]:
        files = self.summaries
        for file in files:
            if len(files) > 1 and file.adds_nothing(is_first=file is files[0]):
                yield (
                    f"Nothing is read from {file.name} but whom its rows are about. Say what it holds with --column, "
                    "such as --column disabled=COLUMN for bans, or leave the file out."
                )
        half = next((file.system for file in files if file.system.other_half), None)
        if half and self.tally.users and not self._options.allow_lost_bans:
            has_bans = any(file.read.keys() & {"disabled", "is_active"} for file in files)
            if not (has_bans or any(it.system.name == half.name and it.system is not half for it in files)):
                yield f"{half.other_half} To let everyone in with a password alone, add --allow-lost-bans."

    def _doubts_about_passwords(self) -> Iterator[str]:
        tally, has_matched = self.tally, False
        if self._options.trial:
            email, password = self._options.trial
            if not self._tried_hash:
                yield f"The files hold no password for {email}, so there is none to try."
            elif not (has_matched := self._services.passwords.verify(password, self._tried_hash).correct):
                yield f"The password does not match the hash of {email}. If it is right, a secret is missing or wrong."
        # A plain list of email addresses is not expected to hold passwords. An export or an app's table is.
        are_expected = self._has_table or any(file.system.name for file in self.summaries)
        are_missing = are_expected and not self._has_passwords
        has_none = tally.users and not tally.with_password
        if has_none and (are_missing or tally.unread_passwords) and not self._options.allow_no_passwords:
            advice = (
                f"If {_named(tally.unread_passwords)} holds the hashes, add --column password_hash=COLUMN."
                if tally.unread_passwords
                else "If the hashes are in another file, name it too."
            )
            yield (
                f"Nobody would be able to sign in, because no password was found. {advice} "
                "To have everyone choose a password by mail, add --allow-no-passwords."
            )
        if tally.unread_salts and not has_matched:
            yield (
                f"The hashes may need {_named(tally.unread_salts)}, which is not read, and then nobody could sign in. "
                "Show that they work with --try-password EMAIL, or add --ignore-column COLUMN."
            )


def _named(columns: Counter[str]) -> str:
    return " and ".join(f'"{name[:60]}"' for name, _ in columns.most_common(3))
