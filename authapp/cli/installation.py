"""Give a command the installation that the settings name."""

import logging

import click
import sqlalchemy as sa

from authapp.app import create_app
from authapp.cli.output import say
from authapp.domain.audit import COMMAND_LINE
from authapp.flows.administer import Operator
from authapp.flows.services import Services
from authapp.infra import schema
from authapp.web.context import Site

OPERATOR = Operator(COMMAND_LINE)


def open_site() -> Site:
    # Warnings about the settings are for `serve` and `check` to give, not for every command.
    site: Site = create_app({"LOG_LEVEL": "error"}).extensions["authapp"]
    logging.getLogger("authapp").setLevel(logging.WARNING)
    click.get_current_context().call_on_close(site.services.database.engine.dispose)
    return site


def open_services() -> Services:
    """Migrated, and with no background job."""
    site = open_site()
    database = site.services.database
    with database.read() as connection:
        is_new = not sa.inspect(connection).has_table(schema.VERSION_TABLE)
    site.runtime.prepare_database()
    if is_new:
        # Run in the wrong folder, a command would otherwise seem to show that every user is gone.
        say(f"Set up a new, empty database: {database.engine.url.database}", remark=True)
    return site.services
