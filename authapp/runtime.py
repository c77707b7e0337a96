"""What a process does once it starts to serve: migrate, and run the background jobs.

None of it happens in `create_app`, which also runs for commands and in gunicorn's master before it forks.
The one exception is `flask run`, which offers no later moment.
"""

import logging
import os
import threading
from collections.abc import Callable
from functools import partial

import click
import sqlalchemy as sa
from flask import Flask
from flask.cli import run_command
from werkzeug.serving import is_running_from_reloader

from authapp.domain import sessions
from authapp.domain.sessions.revocations import SYNC_INTERVAL_SECONDS
from authapp.errors import DatabaseUnusable, Refusal
from authapp.flows.core import Services
from authapp.flows.jobs.clean_up import clean_up_if_due
from authapp.flows.jobs.deliver_mail import deliver_due_mail
from authapp.flows.jobs.deliver_webhooks import deliver_due_webhooks
from authapp.flows.operator import secret_keys
from authapp.flows.operator.secret_keys import Process
from authapp.flows.sessions.sign_out_everyone import resume_sign_outs
from authapp.infra import clock
from authapp.infra.database import safeguards, schema
from authapp.infra.database.connections import OUTAGES, WAIT_SECONDS, describe_outage

logger = logging.getLogger(__name__)

_OUTBOX_INTERVAL_SECONDS = 0.5
_DATABASE_INTERVAL_SECONDS = 1
_SIGN_OUT_INTERVAL_SECONDS = 1
# How often to look whether a cleanup is due. The database says when, so all processes keep one timetable.
_CLEANUP_LOOK_SECONDS = 60


class Runtime:
    def __init__(self, app: Flask, services: Services) -> None:
        self._app, self._services = app, services
        self._connections_pid = os.getpid()
        self._started_pid: int | None = None
        self._starting = threading.Lock()
        self._stopping = threading.Event()
        self._threads: list[threading.Thread] = []
        self._reported: str | None = None
        self._admitted_as: set[Process] = set()
        if _is_served_by_flask_run(app):
            self.start_if_possible()

    def start(self) -> None:
        """Prepare the database and start the jobs, once in each process. If that raises, the next call tries again."""
        if self._started_pid == os.getpid():
            return
        if not self._starting.acquire(timeout=WAIT_SECONDS):
            raise Refusal("unavailable", "The service is still starting. Try again shortly.", retry_after=2)
        try:
            if self._started_pid != os.getpid():
                self._drop_inherited_connections()
                self.prepare_database()
                schema.refuse_if_columns_are_missing(self._services.database)
                if risk := safeguards.sharing_risk(self._services.database):
                    logger.warning(risk)
                self._start_jobs()
                self._started_pid = os.getpid()
        except DatabaseUnusable as error:
            if str(error) != self._reported:
                self._reported = str(error)
                logger.error(self._reported)
            raise
        finally:
            self._starting.release()

    def start_if_possible(self) -> None:
        try:
            self.start()
        except DatabaseUnusable:
            pass
        except (*OUTAGES, Refusal) as error:
            logger.warning("Not ready yet; each request will try again: %s", describe_outage(error))

    def prepare_database(self, process: Process = Process.SERVER) -> None:
        """Migrate, and refuse to go on with other secrets than the database's."""
        self.migrate()
        if not self._admitted_as & {process, Process.SERVER}:
            secret_keys.admit(self._services, process)
            self._admitted_as.add(process)

    def migrate(self) -> None:
        database = self._services.database
        if self._services.settings.auto_migrate:
            schema.upgrade(self._app, database)
        else:
            schema.refuse_if_behind(database)
        database.placement.remember(database.schema)

    def stop(self) -> None:
        """Stop the jobs. They finish their round, so that a message being sent is not sent again."""
        self._stopping.set()
        for thread in self._threads:
            thread.join(WAIT_SECONDS)

    def _drop_inherited_connections(self) -> None:
        if self._connections_pid != os.getpid():
            self._connections_pid = os.getpid()
            self._services.database.engine.dispose(close=False)
            if self._services.blacklist:
                self._services.blacklist.redis.forget_connections()

    def _start_jobs(self) -> None:
        services, blacklist, stopping = self._services, self._services.blacklist, self._stopping.is_set
        self._threads = []
        if not services.settings.background_jobs:
            return
        self._repeat("mail", _OUTBOX_INTERVAL_SECONDS, partial(deliver_due_mail, services, stopping=stopping))
        self._repeat("database", _DATABASE_INTERVAL_SECONDS, partial(_try_to_write, services))
        self._repeat("sign-out", _SIGN_OUT_INTERVAL_SECONDS, partial(resume_sign_outs, services))
        clean_up = partial(clean_up_if_due, services, clock.now(), stopping)
        self._repeat("cleanup", min(services.settings.cleanup_interval, _CLEANUP_LOOK_SECONDS), clean_up)
        if services.webhook_receiver:
            self._repeat(
                "webhook", _OUTBOX_INTERVAL_SECONDS, partial(deliver_due_webhooks, services, stopping)
            )
        if blacklist:
            self._repeat("blacklist", SYNC_INTERVAL_SECONDS, lambda: blacklist.sync_in_turn(clock.now()))

    def _repeat(self, name: str, interval: float, job: Callable[[], object]) -> None:
        def run() -> None:
            was_failing = False
            while not self._stopping.is_set():
                try:
                    job()
                    was_failing = False
                except Exception as error:
                    # Only the first failure of a series, so that an outage does not flood the log.
                    if not was_failing:
                        is_fault = not isinstance(error, (*OUTAGES, DatabaseUnusable))
                        logger.warning(
                            "The %s job failed: %s", name, describe_outage(error), exc_info=is_fault
                        )
                    was_failing = True
                self._stopping.wait(interval)

        self._threads.append(threading.Thread(target=run, name=f"authapp-{name}", daemon=True))
        self._threads[-1].start()


def _try_to_write(services: Services) -> None:
    """Notice an outage, or a new primary, even while no request comes to this node.

    The statement changes no row, but waits for the locks that a refresh would, and fails where one would.
    """
    with services.database.transaction() as connection:
        connection.execute(sessions.table.update().where(sa.false()).values(ip=None))


def _is_served_by_flask_run(app: Flask) -> bool:
    context = click.get_current_context(silent=True)
    if context is None or context.command is not run_command:
        return False
    # The reloader's parent loads the app too, but never serves, and would run jobs on stale code.
    reload = context.params.get("reload")
    return is_running_from_reloader() or not (app.debug if reload is None else reload)
