"""Keep every process on the database's secrets, and move what is sealed to the first SECRET_KEY.

A process with other secrets is refused before it seals or signs anything. The database's record holds the values that
have been first in each setting's list, and a process has to list one of them. As a server starts, it adds its own first
value and drops those that it no longer lists, so the record follows a rotation step by step. A script or a command may
have been run with anyone's environment, and changes no record.

A secret is recorded as a key check value, or *check*: the setting's name, encrypted under that secret. So guessing
SECRET_KEY from its check is as hard as from any sealed value. The checks of the other settings are sealed under
SECRET_KEY as well, so that a dump alone gives no way to test a guess at those.
"""

import os
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice
from pathlib import Path

import sqlalchemy as sa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from authapp.domain import outbox, users
from authapp.domain.tokens.access import signing_keys
from authapp.errors import DatabaseUnusable
from authapp.flows.core import Services
from authapp.infra.database import schema
from authapp.infra.database.connections import lock, metadata
from authapp.infra.database.long_jobs import key_ranges
from authapp.infra.vault import SealedColumn, Vault
from authapp.settings import Settings, generated_secrets
from authapp.settings.env_file import read_env_file
from authapp.settings.model import SECRET_NAMES

SECRET_KEY, KEY_FILE = "SECRET_KEY", "JWT_PRIVATE_KEY_FILE"
SETTINGS = (*SECRET_NAMES, KEY_FILE)
_VAULT_PURPOSE = "known secrets"

# The checks of each setting.
Record = dict[str, list[str]]

table = sa.Table(
    "known_secrets",
    metadata,
    sa.Column("setting", sa.Text, primary_key=True),
    sa.Column("checks", sa.Text, nullable=False),
)


# Few enough for a process that is starting.
_SAMPLE_BATCHES = 5
# Mail and webhooks alike.
_OUTBOX = SealedColumn(outbox.table.c.number, outbox.table.c.sealed_letter, "mail")

Listed = Mapping[str, Sequence[str]]


class Process(Enum):
    SERVER = auto()
    # The Python API outside a request. Unlike a command, it has the settings that the app gives to `mount`.
    SCRIPT = auto()
    COMMAND = auto()


def admit(services: Services, process: Process) -> None:
    """Let a process start, and bring the record up to date. Raises DatabaseUnusable if it has other secrets."""
    listed = _listed_in(services.settings)
    while True:
        record = _read(services)
        held_to = _held_to(services, record, process)
        _refuse_others(services, listed, held_to, process)
        # A test suite may draw new secrets for each app.
        if services.database.placement.is_testing():
            return
        if process is Process.SERVER:
            updated = held_to | {
                name: _followed(name, listed[name], held_to.get(name, [])) for name in listed
            }
        elif record or _has_users(services):
            return
        else:
            # A new installation. What this process seals has to be readable to the first server.
            updated = {SECRET_KEY: [_new_check(SECRET_KEY, listed[SECRET_KEY])]}
        if updated == record or _replace_record(services, record, updated):
            return


def problem(services: Services) -> str | None:
    """Why a command or a server with these settings would be refused. It writes nothing."""
    listed, record = _listed_in(services.settings), _read(services)
    try:
        for process in (Process.COMMAND, Process.SERVER):
            _refuse_others(services, listed, _held_to(services, record, process), process)
    except DatabaseUnusable as refusal:
        return str(refusal)
    return None


def accept(services: Services, names: Collection[str]) -> None:
    """Record the first value of each of these settings as the only one in use."""
    listed = _listed_in(services.settings)
    _rewrite(services, names, {name: [_new_check(name, listed[name])] for name in names if name in listed})


def forget_token_secrets(services: Services) -> None:
    """Let the next server choose the token secrets that differ. Call it once everyone is signed out."""
    differing = _differing(_listed_in(services.settings), _read(services))
    _rewrite(services, {*differing} - {SECRET_KEY}, {})


def _rewrite(services: Services, without: Collection[str], added: Record) -> None:
    listed = _listed_in(services.settings)
    while True:
        record = _read(services)
        updated = {name: checks for name, checks in record.items() if name not in without} | added
        # The other settings still have to match.
        _refuse_others(services, listed, updated, Process.COMMAND)
        if updated == record or _replace_record(services, record, updated):
            return


def _held_to(services: Services, record: Record, process: Process) -> Record:
    """The record that this process is held to. One that only a command has made binds no server until it has a use."""
    is_from_a_command = record.keys() == {SECRET_KEY} and bool(record[SECRET_KEY])
    return (
        {}
        if process is Process.SERVER and is_from_a_command and not survey(services, _SAMPLE_BATCHES)
        else record
    )


def _differing(listed: Listed, record: Record) -> list[str]:
    return [name for name in listed if name in record and not checks_of(listed[name], record[name])]


def _refuse_others(services: Services, listed: Listed, record: Record, process: Process) -> None:
    if others := _differing(listed, record):
        raise _refusal(others, "This database is used with another " + " and another ".join(others) + ".")
    # A command signs no token, so it may lack the key file that an app gives to `mount`.
    if KEY_FILE in record and KEY_FILE not in listed and process is not Process.COMMAND:
        raise DatabaseUnusable(
            f"This database is used with a {KEY_FILE}, and none is set. Set it, or to go back to "
            f"JWT_ACCESS_SECRET, run `authapp keys accept {KEY_FILE}`."
        )
    if checks := record.get(SECRET_KEY):
        is_dropping_one = checks_of(listed[SECRET_KEY], checks) != checks
        if is_dropping_one and survey(services, _SAMPLE_BATCHES)[SealedUnder.NO_LISTED_KEY]:
            raise DatabaseUnusable(
                "Stored values are still sealed under a SECRET_KEY that is not listed. Put the old key back at the "
                "end of SECRET_KEY, and run `authapp keys reseal` before you drop it. If it is lost, run "
                "`authapp keys accept SECRET_KEY`."
            )
    elif not services.database.placement.is_testing():
        _refuse_by_evidence(services, listed, process)


def _refuse_by_evidence(services: Services, listed: Listed, process: Process) -> None:
    """Judge by what is sealed and by the generated secrets, where versions 0.1 and 0.2 left no record."""
    found = survey(services, _SAMPLE_BATCHES)
    path = services.settings.data_dir / generated_secrets.FILE_NAME
    generated = read_env_file(path) if os.access(path, os.R_OK) else {}
    in_use = {name for name in listed if any(each in generated.get(name, "") for each in listed[name])}
    # A server on the key that was generated beside the database must keep serving, whatever a stray command sealed.
    is_beside = Path(services.database.engine.url.database or "").resolve().parent == path.resolve().parent
    is_at_home = process is Process.SERVER and SECRET_KEY in in_use and is_beside
    if found.keys() == {SealedUnder.NO_LISTED_KEY} and not is_at_home:
        raise _refusal([SECRET_KEY], "What this database holds is sealed under another SECRET_KEY.")
    if process is not Process.COMMAND or (found and SealedUnder.NO_LISTED_KEY not in found):
        return
    # The file has a SECRET_KEY even where the server was given its own, so only a server can settle which is in use.
    if in_use and SECRET_KEY not in in_use and _has_users(services):
        raise DatabaseUnusable(
            f"SECRET_KEY is set, but the server may be using the one in {path}. If so, put `SECRET_KEY=` before "
            "this command. If the server has this SECRET_KEY too, run `authapp keys accept SECRET_KEY` once."
        )


def _refusal(names: Sequence[str], problem: str) -> DatabaseUnusable:
    return DatabaseUnusable(
        f"{problem} Give every node, mounted app and command the same secrets; generated ones are in "
        "DATA_DIR/secrets.env. Are you changing one? Put the old key back after the new, as in NAME=new,old. "
        f"If it is lost or must stop working at once, run `authapp keys accept {' '.join(names)}` with the server's "
        "values in the environment, where an empty one stands for the generated one."
    )


def _followed(name: str, secrets: Sequence[str], checks: list[str]) -> list[str]:
    """A setting's checks once a server has started with `secrets`."""
    kept = checks_of(secrets, checks)
    return kept if checks_of(secrets[:1], kept) else [*kept, _new_check(name, secrets)]


def _listed_in(settings: Settings) -> dict[str, Sequence[str]]:
    """The values of each setting that is in use. Key files take the place of JWT_ACCESS_SECRET."""
    listed: dict[str, Sequence[str]] = {name: getattr(settings, name.lower()) for name in SECRET_NAMES}
    if settings.jwt_private_key_file:
        del listed["JWT_ACCESS_SECRET"]
        listed[KEY_FILE] = [
            key.private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
            for key in signing_keys(settings)
        ]
    return listed


def _new_check(setting: str, secrets: Sequence[str]) -> str:
    """A check of the first secret, which is the one that signs and seals."""
    return Vault(secrets, _VAULT_PURPOSE).seal(setting)


def checks_of(secrets: Sequence[str], checks: Sequence[str]) -> list[str]:
    """Those of `checks` that stand for one of `secrets`."""
    vault = Vault(secrets, _VAULT_PURPOSE)
    return [check for check in checks if vault.unseal(check)]


def _read_record(connection: sa.Connection, settings: Settings) -> Record:
    """The record. If it was written under a SECRET_KEY that is not listed, no SECRET_KEY matches what is returned."""
    vault = Vault(settings.secret_key, _VAULT_PURPOSE)
    opened = {
        setting: stored if setting == SECRET_KEY else vault.unseal(stored)
        for setting, stored in connection.execute(table.select())
    }
    record = {setting: checks.split() for setting, checks in opened.items() if checks}
    return record if len(record) == len(opened) else {SECRET_KEY: []}


def _write_record(connection: sa.Connection, settings: Settings, record: Mapping[str, Sequence[str]]) -> None:
    vault = Vault(settings.secret_key, _VAULT_PURPOSE)
    connection.execute(table.delete())
    for setting, checks in record.items():
        text = " ".join(checks)
        stored = text if setting == SECRET_KEY else vault.seal(text)
        connection.execute(table.insert().values(setting=setting, checks=stored))


def _read(services: Services) -> Record:
    with services.database.read() as connection:
        # `authapp check` does not migrate.
        has_table = table.name in schema.tables_present(connection)
        return _read_record(connection, services.settings) if has_table else {}


def _replace_record(services: Services, record: Record, updated: Record) -> bool:
    """Write `updated`, unless another process has changed the record since it was read. Returns whether it did."""
    with services.database.transaction() as connection:
        lock(connection, "known secrets")
        if _read_record(connection, services.settings) != record:
            return False
        _write_record(connection, services.settings, updated)
    return True


def _has_users(services: Services) -> bool:
    with services.database.read() as connection:
        return connection.scalar(sa.select(users.table.c.id).limit(1)) is not None


class SealedUnder(Enum):
    FIRST_KEY = auto()
    OLDER_KEY = auto()
    NO_LISTED_KEY = auto()


@dataclass(frozen=True, slots=True, repr=False)
class _Value:
    key: object
    sealed: str
    under: SealedUnder
    resealed: str | None = None


def survey(services: Services, batches: int | None = None) -> Counter[SealedUnder]:
    """Count the stored values by the key that sealed them: in all rows, or in the first `batches` of each table."""
    return Counter(value.under for _, batch in _batches(services, batches) for value in batch)


def reseal(services: Services) -> Iterator[SealedUnder]:
    """Seal every value under the first key, and yield how each was found. One that no listed key opens is left."""
    for store, batch in _batches(services):
        if stale := [value for value in batch if value.resealed]:
            _store_resealed(services, store, stale)
            services.database.let_others_write()
        yield from (value.under for value in batch)


def lost_key_advice(count: int) -> str:
    return (
        f"TOTP secrets, imported passwords or queued messages sealed under a key that is not listed: {count:,}. "
        "Put the old key back at the end of SECRET_KEY. If it is lost, those users need a recovery code or "
        "`authapp users reset-mfa`, or a new password."
    )


def _batches(services: Services, at_most: int | None = None) -> Iterator[tuple[SealedColumn, list[_Value]]]:
    secrets = services.settings.secret_key
    for store in (*(each for method in services.methods for each in method.sealed_columns), _OUTBOX):
        first, listed = Vault(secrets[:1], store.purpose), Vault(secrets, store.purpose)
        query = sa.select(store.key, store.column).where(store.column.contains(store.after))
        for in_range in islice(key_ranges(services.database, store.key), at_most):
            with services.database.read() as connection:
                rows = connection.execute(query.where(in_range)).all()
            yield store, [_examine(key, sealed, store.after, first, listed) for key, sealed in rows]


def _examine(key: object, sealed: str, after: str, first: Vault, listed: Vault) -> _Value:
    start = sealed.index(after) + len(after)
    if first.unseal(sealed[start:]) is not None:
        return _Value(key, sealed, SealedUnder.FIRST_KEY)
    if (text := listed.unseal(sealed[start:])) is not None:
        return _Value(key, sealed, SealedUnder.OLDER_KEY, sealed[:start] + first.seal(text))
    return _Value(key, sealed, SealedUnder.NO_LISTED_KEY)


def _store_resealed(services: Services, store: SealedColumn, stale: list[_Value]) -> None:
    table = store.key.table
    owner = table.c.id if table is users.table else table.c.user_id
    # Only if unchanged: the user may have replaced their second factor since it was read.
    unchanged = table.update().where(store.key == sa.bindparam("key"), store.column == sa.bindparam("old"))
    with services.database.transaction() as connection:
        users.lock_all(connection, sa.select(owner).where(store.key.in_([v.key for v in stale])))
        connection.execute(
            unchanged.values({store.column: sa.bindparam("new")}),
            [{"key": value.key, "old": value.sealed, "new": value.resealed} for value in stale],
        )
