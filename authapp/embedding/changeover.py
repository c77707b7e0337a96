"""Keep an app that changes from `mount` to `Authapp` from leaving its accounts or its settings behind.

The two look in different places. So until `Authapp` has used an installation, this looks where `mount` would have. It
is the only code under `Authapp` that sees bare names, and it never puts their values to use for the installation.
"""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import sqlalchemy as sa
from flask import Flask

from authapp.errors import SettingsError
from authapp.infra.database import placement
from authapp.infra.database.placement import EXTENSION_MARK, Accounts, name_of
from authapp.settings import generated_secrets
from authapp.settings.env_file import read_env_file
from authapp.settings.host_app import APP_DATABASE, is_throwaway
from authapp.settings.load import is_setting, read_setting
from authapp.settings.sources import PREFIX, SECRET_NAMES, Sources, as_text, mentions

# The first three are judged by where they lead. The rest are the server's, and no account depends on them.
_NOT_ASKED_FOR = {"DATA_DIR", "DATABASE_URL", "DATABASE_URL_FILE"}
_NOT_ASKED_FOR |= {"HOST", "PORT", "WEB_CONCURRENCY", "PIN_WORKERS", "LOG_LEVEL"}


def refuse_to_leave_accounts(app: Flask, sources: Sources) -> None:
    """Raise a SettingsError that says what to set, if the app has accounts that `sources` would not serve as before."""
    data_dir = read_setting("DATA_DIR", sources)
    if is_throwaway(app) or os.path.exists(data_dir / EXTENSION_MARK):  # noqa: PTH110
        return
    readings = [_as_mount_reads(sources, path.parent) for path in sources.env_files]
    if not (earlier := next(_accounts_of(app, sources, readings), None)):
        return
    ours = _database_named(sources, data_dir)
    is_chosen = sources.has_full("DATABASE_URL") and (
        sources.has_full("DATA_DIR") or ours != str(data_dir / "authapp.db")
    )
    if is_chosen and ours != earlier.database:
        return
    if needed := [*_places_to_set(earlier, sources, data_dir), *_others_to_set(earlier, sources, readings)]:
        raise SettingsError(
            f"This app has accounts in {earlier.database}. Authapp reads only the settings that begin with {PREFIX}, "
            "and with those it would not serve them as before. Set these in app.config, the environment or .env:\n"
            + "".join(f"  {each}\n" for each in needed)
            + "To use other accounts instead, give both DATA_DIR and DATABASE_URL in full."
        )


def _as_mount_reads(sources: Sources, folder: Path) -> Sources:
    """The sources of `mount`, had it been started in `folder`."""
    bare = (os.environ, read_env_file(folder / ".env", PREFIX))
    return replace(sources, bare=bare, folder=folder, defaults={})


def _accounts_of(app: Flask, sources: Sources, readings: list[Sources]) -> Iterator[Accounts]:
    """Wherever this app seems to have accounts, the likeliest first."""
    folders = []
    for reading in readings:
        # A value that cannot be read is the app's own, such as a MySQL URL.
        with contextlib.suppress(SettingsError):
            folders.append(read_setting("DATA_DIR", reading))
            if (url := read_setting("DATABASE_URL", reading)) and _has_tables(url, reading):
                yield Accounts(name_of(placement.parsed_url(url)), folders[-1])
    if not sources.has_full("DATA_DIR"):
        folders += placement.data_dirs_of(Path(app.instance_path))
    yield from filter(None, map(placement.accounts_of, folders))
    scheme, _, path = as_text(app.config.get(APP_DATABASE)).partition(":///")
    if scheme.startswith("sqlite") and folders:
        # Flask-SQLAlchemy starts a relative path at the first, and `mount` at its working folder.
        for start in (Path(app.instance_path), *(reading.folder for reading in readings)):
            if placement.leads_to_tables(file := start / path.partition("?")[0]):
                yield Accounts(str(file), folders[0])


def _has_tables(url: str, reading: Sources) -> bool:
    if url.startswith("sqlite"):
        return placement.leads_to_tables(Path(sa.make_url(url).database or ""))
    # `mount` cannot have run on PostgreSQL without this secret, so no app's own server is asked without cause.
    if not any(mentions(place, "JWT_REFRESH_SECRET") for place in reading.bare):
        return False
    with contextlib.suppress(sa.exc.SQLAlchemyError):
        engine = sa.create_engine(
            placement.parsed_url(url), poolclass=sa.NullPool, connect_args={"connect_timeout": 5}
        )
        with engine.connect() as connection:
            return bool(placement.Catalogue.read(connection).installations)
    return False


def _database_named(sources: Sources, data_dir: Path) -> str:
    url = read_setting("DATABASE_URL", sources)
    return name_of(placement.parsed_url(url)) if url else str(data_dir / "authapp.db")


def _places_to_set(earlier: Accounts, sources: Sources, data_dir: Path) -> Iterator[str]:
    holds_secrets = _has_generated_secrets(earlier) and not all(map(sources.text_of, SECRET_NAMES))
    is_needed = holds_secrets or earlier.is_in_default_file
    if is_needed and not _is_same(str(earlier.data_dir), str(data_dir)):
        data_dir = earlier.data_dir
        yield f"DATA_DIR={data_dir}"
    if not _is_same(earlier.database, _database_named(sources, data_dir)):
        yield earlier.url_to_set


def _is_same(first: str, second: str) -> bool:
    return first == second or os.path.realpath(first) == os.path.realpath(second)


def _others_to_set(earlier: Accounts, sources: Sources, readings: list[Sources]) -> Iterator[str]:
    """Settings that were in force. Without them people would be signed out, or a rule such as REQUIRE_MFA lapse."""
    if os.path.exists(earlier.data_dir / EXTENSION_MARK):  # noqa: PTH110
        return
    bare = {name for each in readings for place in each.bare for name in place if place[name]}
    names = set(filter(is_setting, bare)) - _NOT_ASKED_FOR
    for name in sorted(names):
        if not any(mentions(place, name) for place in sources.places):
            yield f"{name}, to the value that it has without the prefix, or empty if authapp did not use that"
    for name in () if _has_generated_secrets(earlier) else SECRET_NAMES:
        if not any(mentions(place, name) for place in (*sources.places, dict.fromkeys(names))):
            yield f"{name}, to the value that `mount` was given"


def _has_generated_secrets(accounts: Accounts) -> bool:
    return os.path.exists(accounts.data_dir / generated_secrets.FILE_NAME)  # noqa: PTH110
