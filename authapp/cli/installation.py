"""Open the host app's installation, or else the one that the settings name, for a command to work on."""

import logging
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import click

from authapp.app import create_app
from authapp.cli.host import host_app
from authapp.cli.output import say
from authapp.domain import ids
from authapp.domain.audit import COMMAND_LINE
from authapp.flows.core import Services
from authapp.flows.operator import secret_keys
from authapp.flows.operator.administer import Operator
from authapp.flows.operator.secret_keys import Process
from authapp.infra.database import safeguards, schema
from authapp.infra.database.placement import VERSION_TABLE, Placement, tables_in
from authapp.settings import load_settings
from authapp.settings.model import SECRET_NAMES
from authapp.web.context import Installation

OPERATOR = Operator(COMMAND_LINE)

# The settings that decide what the dry run of an import reports.
_FOR_IMPORTS = ("USERNAMES", "REQUIRE_EMAIL_VERIFICATION", "BCRYPT_ROUNDS")

_logger = logging.getLogger("authapp")


def open_installation(**settings: object) -> Installation:
    """The host app's own installation. With no host, build one with these settings on top of the usual ones."""
    context, host = click.get_current_context(), host_app()
    # The host's process may go on after the command, as its tests do.
    context.call_on_close(partial(_logger.setLevel, _logger.level))
    installation: Installation = host.extensions["authapp"] if host else _built(settings)
    database = installation.services.database
    context.call_on_close(partial(setattr, database, "primary_only", database.primary_only))
    database.primary_only = False
    _logger.setLevel(logging.ERROR)
    return installation


def _built(settings: Mapping[str, object]) -> Installation:
    """An installation of the command's own, whose database is closed with it."""
    # Warnings about the settings are for `serve` and `check` to give, not for every command.
    installation: Installation = create_app({"LOG_LEVEL": "error", **settings}).extensions["authapp"]
    click.get_current_context().call_on_close(installation.services.database.engine.dispose)
    return installation


def open_services(
    *, dry_run: bool = False, needs_every_table: bool = True, any_secrets: bool = False
) -> Services:
    """Open the installation, with no background job. Except for a dry run, it is migrated first.

    Secrets other than those that the database is used with are refused, unless `any_secrets` is set.
    """
    services = _as_it_is(needs_every_table) if dry_run else _migrated()
    if not (dry_run or any_secrets):
        secret_keys.admit(services, Process.SCRIPT if host_app() else Process.COMMAND)
    _logger.setLevel(logging.WARNING)
    return services


def _migrated() -> Services:
    installation = open_installation()
    database = installation.services.database
    is_new = schema.is_new(database)
    # What is worth saying is said below, in plain text.
    _logger.setLevel(logging.CRITICAL)
    installation.runtime.migrate()
    if is_new:
        # Run in the wrong folder, a command would otherwise seem to show that every user is gone.
        say(safeguards.first_start_notice(database), remark=True)
    return installation.services


def _as_it_is(needs_every_table: bool) -> Services:
    """Open it without making a file or a migration. Where there are no tables yet, a temporary database stands in."""
    # A dry run uses no secret, and loading the real ones would generate any that is missing.
    secrets = {name: ids.new_secret() for name in SECRET_NAMES}
    host = host_app()
    placement = (
        host.extensions["authapp"].services.database.placement if host else Placement(load_settings(secrets))
    )
    is_sqlite = placement.settings.uses_sqlite
    if is_sqlite and VERSION_TABLE not in tables_in(Path(placement.url().database or "")):
        safeguards.refuse_if_seen_before(placement)
        return _stand_in(secrets)
    services = open_installation(**secrets).services
    if not schema.is_new(services.database):
        if needs_every_table:
            schema.refuse_if_behind(services.database)
        return services
    with services.database.read() as connection:
        safeguards.refuse_to_start_empty(services.database, connection)
    return _stand_in(secrets)


def _stand_in(secrets: dict[str, str]) -> Services:
    say("The database has no tables yet, and a dry run makes none.", remark=True)
    folder = click.get_current_context().with_resource(tempfile.TemporaryDirectory())
    host = host_app()
    hosts = {
        name: getattr(host.extensions["authapp"].services.settings, name.lower())
        for name in _FOR_IMPORTS
        if host
    }
    installation = _built(
        {
            **secrets,
            **hosts,
            "DATA_DIR": folder,
            "DATABASE_URL": f"sqlite:///{folder}/authapp.db",
            "AUTO_MIGRATE": True,
        }
    )
    installation.runtime.prepare_database()
    return installation.services
