"""Try each part that an installation depends on, and say what to fix. It changes no data and sends no mail."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from email.utils import parseaddr
from pathlib import Path
from typing import Literal

import redis
import sqlalchemy as sa

from authapp.domain import ids, users
from authapp.flows import reseal
from authapp.flows.reseal import SealedUnder
from authapp.flows.services import Services
from authapp.infra import schema
from authapp.infra.database import describe_outage, metadata
from authapp.infra.mail_transport import MailServerDown, SmtpTransport
from authapp.infra.redis_link import REDIS_ERRORS, RedisConnection
from authapp.settings import Settings
from authapp.settings.env_file import assignments_in
from authapp.settings.load import SETTING_NAMES

# ZMSCORE and SET's PXAT came with it.
_OLDEST_REDIS = (6, 2)


@dataclass(frozen=True, slots=True)
class Finding:
    part: str
    status: Literal["ok", "warning", "failed"]
    message: str


def check_installation(services: Services) -> Iterator[Finding]:
    warnings = [*services.settings.warnings(), *_env_file_warnings()]
    yield from [Finding("settings", "warning", each) for each in warnings] or [
        Finding("settings", "ok", "Valid.")
    ]
    yield from _storage(services)
    yield _redis(services)
    yield _mail(services)


def _env_file_warnings() -> Iterator[str]:
    if Path(".env.txt").is_file() and not Path(".env").exists():
        yield ".env.txt is not read. Rename it to .env."
    earlier: dict[str, str] = {}
    for name, value in assignments_in(Path(".env")):
        if name not in SETTING_NAMES:
            for meant in difflib.get_close_matches(name.upper(), SETTING_NAMES, n=1, cutoff=0.85):
                yield f"{name} in .env is not a setting. Did you mean {meant}?"
        elif earlier.setdefault(name, value) != value:
            yield f"{name} is in .env more than once, and only the last counts. Keep one."
        elif "${" in value:
            yield f"{name} in .env holds ${{...}}, which only the flask command expands. Write the value out."


def _storage(services: Services) -> list[Finding]:
    try:
        if (database := _database(services)).status != "ok":
            return [database]
        if (migrations := _migrations(services)).status != "ok":
            return [database, migrations]
        return [database, migrations, _sealed_values(services)]
    except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
        message = f"{_sentence(describe_outage(error))} {_database_advice(services.settings)}"
        return [Finding("database", "failed", message)]


def _database(services: Services) -> Finding:
    database = services.database
    with database.read() as connection:
        is_read_only = (
            not database.is_sqlite and connection.scalar(sa.text("SHOW transaction_read_only")) == "on"
        )
        version = ".".join(map(str, connection.dialect.server_version_info or ()))
    if is_read_only:
        return Finding("database", "failed", "It is read-only. Point DATABASE_URL at the primary server.")
    kind = "SQLite" if database.is_sqlite else "PostgreSQL"
    return Finding("database", "ok", f"{kind} {version}, {database.engine.url.database}.")


def _database_advice(settings: Settings) -> str:
    if settings.uses_sqlite:
        return "Check DATA_DIR and DATABASE_URL, and that this user can write the file and its folder."
    return "Check DATABASE_URL, that the server is running, and that this role may use the database."


def _migrations(services: Services) -> Finding:
    if pending := ", ".join(schema.pending_revisions(services.database)):
        if services.settings.auto_migrate:
            advice = "The next start applies them, as does `authapp db upgrade`."
            return Finding("migrations", "warning", f"Not applied yet: {pending}. {advice}")
        return Finding("migrations", "failed", f"Not applied yet: {pending}. Run `authapp db upgrade`.")
    with services.database.transaction() as connection:
        if missing := ", ".join(
            sorted(metadata.tables.keys() - set(sa.inspect(connection).get_table_names()))
        ):
            return Finding("migrations", "failed", f"Tables are missing: {missing}. Restore a backup.")
        # It touches no row, but needs the right to.
        connection.execute(users.table.update().where(sa.false()).values(name=None))
    return Finding("migrations", "ok", "Up to date.")


def _sealed_values(services: Services) -> Finding:
    found = reseal.survey(services)
    if lost := found[SealedUnder.NO_LISTED_KEY]:
        return Finding("keys", "failed", reseal.lost_key_advice(lost))
    if older := found[SealedUnder.OLDER_KEY]:
        advice = "Run `authapp keys reseal` before you drop it."
        return Finding("keys", "warning", f"Values sealed under an older SECRET_KEY: {older:,}. {advice}")
    return Finding("keys", "ok", "Nothing depends on any SECRET_KEY but the first.")


def _redis(services: Services) -> Finding:
    if not services.blacklist:
        return Finding("redis", "ok", "REDIS_URL is not set, so the database answers.")
    # More than once, because the link gives up after a quarter of a second.
    for _ in range(3):
        try:
            with services.blacklist.link.connection() as connection:
                return _try_redis(connection)
        except REDIS_ERRORS as error:
            problem = f"{_sentence(str(error))} {_redis_advice(error)}"
    return Finding("redis", "failed", problem)


def _try_redis(connection: RedisConnection) -> Finding:
    (info,) = connection.send(("INFO", "server"))
    match = re.search(rb"redis_version:([0-9]+)\.([0-9]+)", info)
    major, minor = map(int, match.groups()) if match else (0, 0)
    if (major, minor) < _OLDEST_REDIS:
        return Finding("redis", "failed", f"Redis {major}.{minor} is too old. Upgrade to 6.2 or later.")
    # The blacklist's commands, on keys that last a moment.
    entries, marker = (f"authapp:{{check}}:{ids.new_id()}" for _ in range(2))
    connection.send(
        ("TIME",),
        ("ZADD", entries, 1, "probe"),
        ("PEXPIRE", entries, 1000),
        ("ZSCORE", entries, "probe"),
        ("ZMSCORE", entries, "probe"),
        ("ZREMRANGEBYSCORE", entries, 0, 1),
        ("SET", marker, 1, "PX", 1),
        ("GET", marker),
    )
    return Finding("redis", "ok", f"Redis {major}.{minor}.")


def _redis_advice(error: Exception) -> str:
    if isinstance(error, redis.ResponseError):
        return (
            "It has to be a primary with memory to spare, and allow INFO, TIME, "
            "and the string and sorted-set commands on keys that start with authapp:."
        )
    return "Check REDIS_URL, and that the server is running."


def _mail(services: Services) -> Finding:
    if not isinstance(services.mail_transport, SmtpTransport):
        folder = services.settings.data_dir / "mail"
        return Finding("mail", "warning", f"SMTP_URL is not set, so mail is only written to {folder}.")
    try:
        with services.mail_transport.connect() as server:
            server.ehlo_or_helo_if_needed()
            code, reply = server.mail(parseaddr(services.settings.mail_from or "")[1])
    except MailServerDown as error:
        advice = "Check the scheme, host, port, user and password in SMTP_URL, and the server's certificate."
        return Finding("mail", "failed", f"{_sentence(str(error))} {advice}")
    if code != 250:
        answer = _sentence(f"The server answered {code} {reply.decode(errors='replace')}")
        return Finding("mail", "failed", f"{answer} Check MAIL_FROM, and the user and password in SMTP_URL.")
    return Finding("mail", "ok", "The server accepts mail from MAIL_FROM.")


def _sentence(text: str) -> str:
    return text.rstrip(". ") + "."
