"""Open the host app's installation, or else the one that the settings name, for a command to work on."""

import logging
import tempfile
from functools import partial
from pathlib import Path

import click
from flask import Flask

from authapp.app import build_app
from authapp.cli.host import host_app, made_up_secrets, placement_as_it_is
from authapp.cli.output import say
from authapp.domain.audit import COMMAND_LINE
from authapp.errors import full_names
from authapp.flows.core import Services
from authapp.flows.operator import secret_keys
from authapp.flows.operator.administer import Operator
from authapp.flows.operator.secret_keys import Process
from authapp.infra.database import safeguards, schema
from authapp.infra.database.placement import VERSION_TABLE, tables_in
from authapp.settings.sources import Sources
from authapp.web.context import Installation

OPERATOR = Operator(COMMAND_LINE)

_logger = logging.getLogger("authapp")


def open_app(**settings: object) -> Flask:
    """authapp's own app inside the host. With no host, build one with these settings on top of the usual ones."""
    context, host = click.get_current_context(), host_app()
    # The host's process may go on after the command, as its tests do.
    context.call_on_close(partial(_logger.setLevel, _logger.level))
    app: Flask = host.extensions["authapp"].app if host else _built(Sources.usual(settings), None)
    database = app.extensions["authapp"].services.database
    context.call_on_close(partial(setattr, database, "primary_only", database.primary_only))
    database.primary_only = False
    _logger.setLevel(logging.ERROR)
    return app


def temporary_app(**settings: object) -> Flask:
    """An app with the same settings, on an empty database that ends with the command."""
    context, host = click.get_current_context(), host_app()
    context.call_on_close(partial(_logger.setLevel, _logger.level))
    folder = context.with_resource(tempfile.TemporaryDirectory())
    sources = host.extensions["authapp"].services.settings.sources if host else Sources.usual()
    apart = {"DATA_DIR": folder, "DATABASE_URL": f"sqlite:///{folder}/authapp.db", "REDIS_URL": None}
    given = {**made_up_secrets(), **apart, "AUTO_MIGRATE": True, "BACKGROUND_JOBS": False, **settings}
    app = _built(sources.overridden(given), Flask("authapp", instance_path=folder) if host else None)
    app.extensions["authapp"].runtime.prepare_database()
    return app


def _built(sources: Sources, host: Flask | None) -> Flask:
    """An app of the command's own, whose database is closed with it."""
    # Warnings about the settings are for `serve` and `check` to give, not for every command.
    app = build_app(sources.overridden({"LOG_LEVEL": "error"}), host)
    click.get_current_context().call_on_close(app.extensions["authapp"].services.database.engine.dispose)
    return app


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
    installation: Installation = open_app().extensions["authapp"]
    database = installation.services.database
    is_new = schema.is_new(database)
    # What is worth saying is said below, in plain text.
    _logger.setLevel(logging.CRITICAL)
    installation.runtime.migrate()
    if is_new:
        # Run in the wrong folder, a command would otherwise seem to show that every user is gone.
        say(full_names(safeguards.first_start_notice(database)), remark=True)
    return installation.services


def _as_it_is(needs_every_table: bool) -> Services:
    """Open it without making a file or a migration. Where there are no tables yet, a temporary database stands in."""
    host = host_app()
    placement = host.extensions["authapp"].services.database.placement if host else placement_as_it_is()
    is_sqlite = placement.settings.uses_sqlite
    if is_sqlite and VERSION_TABLE not in tables_in(Path(placement.url().database or "")):
        safeguards.refuse_if_seen_before(placement)
        return _stand_in()
    services: Services = open_app(**made_up_secrets()).extensions["authapp"].services
    if not schema.is_new(services.database):
        if needs_every_table:
            schema.refuse_if_behind(services.database)
        return services
    with services.database.read() as connection:
        safeguards.refuse_to_start_empty(services.database, connection)
    return _stand_in()


def _stand_in() -> Services:
    say("authapp has no tables here yet, and a dry run makes none.", remark=True)
    services: Services = temporary_app().extensions["authapp"].services
    return services
