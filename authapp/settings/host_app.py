"""The settings of an app that uses `Authapp`, with the defaults that follow from its database and its mail server."""

import email.utils
import os
import re
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from flask import Flask

from authapp.errors import SettingsError
from authapp.settings.load import name_settings_for
from authapp.settings.sources import SECRET_NAMES, Sources, as_text

APP_DATABASE = "SQLALCHEMY_DATABASE_URI"

_ORIGINS = {"DATABASE_URL": APP_DATABASE, "SMTP_URL": "MAIL_SERVER", "MAIL_FROM": "MAIL_DEFAULT_SENDER"}
_is_in_memory = re.compile(r"sqlite(\+\w+)?://(/?(\?.*)?|/(file:)?:memory:.*|.*[?&]mode=memory.*)").fullmatch


def sources_of(app: Flask) -> Sources:
    """Where `Authapp` finds the settings of `app`. Raises SettingsError if the app's database cannot be shared."""
    sources = Sources.of_app(app.config, project_folder(app))
    name_settings_for(sources)
    defaults = {"DATA_DIR": app.instance_path, **_mail_defaults(app)}
    if is_throwaway(app):
        # Before the environment and .env, which lead to the developer's own accounts.
        own_folder = sources.given.get("DATA_DIR")
        sources = sources.overridden({"DATA_DIR": own_folder or _temporary_folder(app), "DATABASE_URL": None})
        defaults |= {} if own_folder else {name: secrets.token_urlsafe(48) for name in SECRET_NAMES}
    elif not sources.text_of("DATABASE_URL"):
        defaults |= _database_defaults(app)
    borrowed = {name: _ORIGINS[name] for name in _ORIGINS if name in defaults and not sources.text_of(name)}
    return replace(sources, defaults=defaults, borrowed_from=borrowed)


def project_folder(app: Flask) -> Path:
    """The folder that holds the app's module, its package or its `src`. For an installed app, the working folder."""
    folder = Path(app.root_path).absolute()
    if not {"site-packages", "dist-packages"}.isdisjoint(folder.parts):
        return Path.cwd()
    while (folder / "__init__.py").exists() and folder != folder.parent:
        folder = folder.parent
    return folder.parent if folder.name == "src" else folder


def is_throwaway(app: Flask) -> bool:
    """Whether this is a test's app, whose accounts should last no longer than it does.

    It is if its database is in memory, or if the default would lead it to the developer's own instance folder.
    """
    if not app.testing or app.config.get("AUTHAPP_DATABASE_URL_FILE"):
        return False
    url = as_text(app.config.get("AUTHAPP_DATABASE_URL") or app.config.get(APP_DATABASE))
    if _is_in_memory(url):
        return True
    if (url and not url.startswith("sqlite")) or is_temporary(Path(app.instance_path)):
        return False
    sources = Sources.of_app(app.config, project_folder(app))
    return not (sources.text_of("DATA_DIR") or sources.text_of("DATABASE_URL"))


def is_temporary(folder: Path) -> bool:
    # Not tempfile.gettempdir, which would settle the choice for the whole process.
    root = next(filter(None, map(os.environ.get, ("TMPDIR", "TEMP", "TMP"))), "/tmp")  # noqa: S108
    return Path(os.path.realpath(folder)).is_relative_to(os.path.realpath(root))


def _temporary_folder(app: Flask) -> str:
    folder = tempfile.mkdtemp(prefix="authapp-")
    # Not with the app itself: the jobs keep its configuration until they have sent its last mail.
    weakref.finalize(app.config, _remove, folder, os.getpid())
    return folder


def _remove(folder: str, owner: int) -> None:
    # A forked child that exits must leave it to its parent.
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def _database_defaults(app: Flask) -> dict[str, str]:
    scheme, _, rest = as_text(app.config.get(APP_DATABASE)).partition("://")
    kind = scheme.partition("+")[0]
    if kind in ("", "sqlite"):
        return {}
    if kind not in ("postgres", "postgresql"):
        # Text with no scheme is not repeated, since it may hold a password.
        name = kind if rest and kind.isalnum() else "of an unknown kind"
        raise SettingsError(
            f"The database in {APP_DATABASE} is {name}, and authapp keeps its accounts in PostgreSQL or SQLite. "
            f"Set AUTHAPP_DATABASE_URL to sqlite:///{Path(app.instance_path, 'authapp.db')} if one machine serves "
            "the app, or else to postgresql://user:password@host:5432/name."
        )
    # They may ask for TLS, so none is dropped.
    engine_options = app.config.get("SQLALCHEMY_ENGINE_OPTIONS") or {}
    options = engine_options.get("connect_args") or {}
    is_plain = all(isinstance(value, str | int | Path | None) for value in options.values())
    if "creator" in engine_options or not is_plain:
        raise SettingsError(
            "SQLALCHEMY_ENGINE_OPTIONS connects in a way that no URL can express. "
            "Set AUTHAPP_DATABASE_URL to postgresql://user:password@host:5432/name, with any of libpq's options."
        )
    query = f"{'&' if re.search(r'[?][^@]*$', rest) else '?'}{urlencode(options)}" if options else ""
    return {"DATABASE_URL": f"postgresql://{rest}{query}"}


def _mail_defaults(app: Flask) -> dict[str, str]:
    """Flask-Mail's server and sender, read as it reads them."""
    config: Mapping[str, Any] = app.config
    if not (host := as_text(config.get("MAIL_SERVER"))):
        return {}
    sender = config.get("MAIL_DEFAULT_SENDER")
    if isinstance(sender, tuple | list) and len(sender) == 2:
        sender = f'"{email.utils.quote(str(sender[0]))}" <{sender[1]}>' if sender[0] else sender[1]
    defaults = {"MAIL_FROM": as_text(sender)} if sender else {}
    if config.get("MAIL_SUPPRESS_SEND", app.testing):
        return defaults
    scheme = (
        "smtps" if config.get("MAIL_USE_SSL") else "smtp+starttls" if config.get("MAIL_USE_TLS") else "smtp"
    )
    port = config.get("MAIL_PORT", 25) or (465 if scheme == "smtps" else 25)
    user, password = (
        quote(str(config.get(name) or ""), safe="") for name in ("MAIL_USERNAME", "MAIL_PASSWORD")
    )
    login = f"{user}:{password}@" if user and password else ""
    return {**defaults, "SMTP_URL": f"{scheme}://{login}{f'[{host}]' if ':' in host else host}:{port}"}
