"""Make one user of the rows that are about them. Where rows disagree, the more careful one counts."""

from collections.abc import Callable, Iterator, Sequence

from authapp.domain.email_addresses import is_same_mailbox
from authapp.domain.text import MAX_ROLES
from authapp.importer.facts import Facts, add_note, has_factor, mailbox_of
from authapp.importer.reading import Summary
from authapp.importer.rows import line_name
from authapp.importer.staging import Part, Place
from authapp.importer.systems import OUR_EXPORT

_Report = Callable[[Place, str], None]

# Rows that differ in one of these are about two accounts, or one of them is out of date.
_MUST_AGREE = ("password_hash", "external_id", "claims")


def users_of(parts: list[Part], files: Sequence[Summary], report: _Report) -> Iterator[Facts]:
    """The user whom the rows with one folded email address make, if any, with the `place` of their first row.

    Only in our own export can there be several: email addresses that just look alike are accounts of their own there.
    """
    file, is_one_file = files[parts[0].file], parts[0].file == parts[-1].file
    groups = _by_mailbox(parts) if len(parts) > 1 and is_one_file and file.system is OUR_EXPORT else [parts]
    for group in groups:
        user = group[0].facts if len(group) == 1 else _joined(group, files, report)
        if not user or "email" not in user:
            continue
        if mailbox := user.pop("mailbox", None):
            _settle_email(user, mailbox, is_our_export=file.system is OUR_EXPORT)
        if len(groups) > 1:
            user["has_twin"] = True
        if len(files) > 1 and is_one_file and "password_hash" not in user:
            add_note(user, f"Only in {file.name}, so new users without a password")
        user["place"] = group[0].place
        yield user


def _by_mailbox(parts: list[Part]) -> list[list[Part]]:
    """Group rows by the exact mailbox that they name. With a bad row among them, they stay together."""
    groups: dict[str, list[Part]] = {}
    for part in parts:
        groups.setdefault(mailbox_of(part.facts) if part.facts else "", []).append(part)
    return [parts] if "" in groups else list(groups.values())


def _settle_email(user: Facts, mailbox: str, *, is_our_export: bool) -> None:
    """Keep the email address as the file spells it, or else leave it unverified: a file verifies only that mailbox."""
    if (is_our_export or user.get("email_verified")) and is_same_mailbox(mailbox, mailbox):
        user["email"] = mailbox
        add_note(user, "With unusual characters in their email address, which are kept")
    else:
        user["email_verified"] = False
        add_note(user, "With an email address that was tidied, and is not verified")


def _joined(parts: list[Part], files: Sequence[Summary], report: _Report) -> Facts | None:
    """Join several rows. None if a file has only bad rows about the user, since one may shut them out."""
    user: Facts = {}
    firsts: dict[int, Part] = {}
    good_files = {part.file for part in parts if part.facts and "email" in part.facts}
    is_whole = all(part.facts or part.file in good_files for part in parts)
    elsewhere = f"{files[parts[0].file].name}, {line_name(parts[0].line)}"
    for part in parts:
        if not (facts := part.facts):
            continue
        if "email" in facts and (first := firsts.setdefault(part.file, part)) is not part:
            if _essence(first.facts or {}) != _essence(facts):
                report(part.place, f"{facts['email']} is also on {line_name(first.line)}, with other values.")
                if facts.get("is_active") is False:
                    user["is_active"] = False
        elif "email" in user and "email" in facts and mailbox_of(user) != mailbox_of(facts):
            problem = f"The email address in {elsewhere} looks like this one, but may be someone else's."
            report(part.place, f"{problem} Spell them alike, or remove one.")
            is_whole = False
        elif column := next((each for each in _MUST_AGREE if _differ(user, facts, each)), None):
            report(part.place, f"This user has another {column} in {elsewhere}.")
            is_whole = False
        else:
            _add(user, facts)
    if any(part.has_factor for part in parts) and not has_factor(user):
        user["lost_factor"] = "a bad row"
    if secret := user.pop("secret_if_on", None):
        if "lost_factor" in user:
            user.setdefault("totp_secret", secret)
        elif "factor_is_off" not in user:
            user["lost_factor"] = "AuthenticatorKey"
    if len(user.get("roles", ())) > MAX_ROLES:
        report(parts[0].place, f"roles: A user has at most {MAX_ROLES} roles.")
        return None
    return user if is_whole else None


def _essence(facts: Facts) -> Facts:
    """What a repeated row has to repeat. A row number that was taken for the old id need not be the same."""
    aside = ["notes", "factor_is_off"]
    aside += [] if facts.get("id_is_named") else ["external_id"]
    aside += [] if facts.get("email_verified") else ["mailbox"]
    said = {column: value for column, value in facts.items() if value and column not in aside}
    return said | {"is_active": facts.get("is_active", True)}


def _differ(user: Facts, facts: Facts, column: str) -> bool:
    return column in user and column in facts and user[column] != facts[column]


def _add(user: Facts, facts: Facts) -> None:
    if _differ(user, facts, "totp_secret"):
        facts = facts.copy()
        add_note(facts, "With only one of their authenticator apps")
    if _differ(user, facts, "username_key"):
        add_note(user, "With only the first of the usernames that the files give them")
    for column, value in facts.items():
        if column not in user:
            user[column] = value
        elif column in ("is_active", "email_verified"):
            user[column] &= value
        elif column in ("roles", "notes"):
            user[column] = tuple(sorted({*user[column], *value}))
