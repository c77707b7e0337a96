"""What a process does once it starts to serve: migrate, and run the background jobs for as long as the app lives.

None of it happens in `create_app`, which also runs for commands and in gunicorn's master before it forks.
The one exception is `flask run`, which offers no later moment.
"""

import gc
import logging
import os
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import replace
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
from authapp.infra.redis.group import RedisGroup
from authapp.infra.threads import PerProcess

logger = logging.getLogger(__name__)

_OUTBOX_INTERVAL_SECONDS = 0.5
_DATABASE_INTERVAL_SECONDS = 1
_SIGN_OUT_INTERVAL_SECONDS = 1
# How often to look whether a cleanup is due. The database says when, so all processes keep one timetable.
_CLEANUP_LOOK_SECONDS = 60
# The jobs let the first request go first. Many an app in a test is gone by then.
_FIRST_ROUND_SECONDS = 0.5
# How long to wait for the jobs to end: before the process exits, and before a new app goes ahead.
_STOP_SECONDS, _REST_SECONDS = 10, 2


class Runtime:
    """Starts an app's work in each process that uses it."""

    def __init__(self, app: Flask, services: Services) -> None:
        self._app, self._services = app, services
        self._activity = PerProcess(lambda: _Activity(self, services))
        self._reported: str | None = None
        self._admitted_as: set[Process] = set()
        if _is_served_by_flask_run(app):
            self.start_if_possible()

    def start(self) -> None:
        """Prepare the database and start the jobs, once in each process. If that raises, the next call tries again."""
        activity = self._activity()
        if activity.is_serving:
            activity.wake()
            return
        if not activity.starting.acquire(timeout=WAIT_SECONDS):
            raise Refusal("unavailable", "The service is still starting. Try again shortly.", retry_after=2)
        try:
            if not activity.is_serving:
                self.prepare_database()
                schema.refuse_if_columns_are_missing(self._services.database)
                if risk := safeguards.sharing_risk(self._services.database):
                    logger.warning(risk)
                activity.serve()
        except DatabaseUnusable as error:
            if str(error) != self._reported:
                self._reported = str(error)
                logger.error(self._reported)
            raise
        finally:
            activity.starting.release()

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
        self._activity().wake()
        database = self._services.database
        if self._services.settings.auto_migrate:
            schema.upgrade(self._app, database)
        else:
            schema.refuse_if_behind(database)
        database.placement.remember(database.schema)

    def stop(self) -> None:
        """Stop the jobs for good. They finish their round, so that a message being sent is not sent again."""
        self._activity().stop()


class _Activity:
    """The threads and connections that one app has in one process.

    Nothing here refers to the app, so that it can be collected. The jobs then send what is due, and end.
    """

    def __init__(self, runtime: Runtime, services: Services) -> None:
        self.starting, self.is_serving = threading.Lock(), False
        self._runtime = weakref.ref(runtime)
        self._services = replace(services, host_app=weakref.proxy(services.host_app))
        self._changing, self._ending = threading.Lock(), threading.Event()
        self._is_new, self._is_awake, self._is_stopped = True, False, False
        self._threads: list[threading.Thread] = []
        redis = services.blacklist.redis if services.blacklist else None
        self._close = partial(
            _close_unless_needed, os.getpid(), self._threads, services.database.engine, redis
        )
        weakref.finalize(runtime, self._close).atexit = False

    def wake(self) -> None:
        """Note that the app is in use, and start its jobs again if it was resting."""
        if self._is_awake:
            return
        if self._is_new:
            self._is_new = False
            _clear_away_earlier_apps(self)
        with self._changing:
            if not self._is_awake:
                self._is_awake, _awake()[id(self)] = True, self
                self._start_jobs()

    def serve(self) -> None:
        with self._changing:
            self.is_serving = True
            if self._is_awake:
                self._start_jobs()

    def rest(self, patience: float) -> None:
        """End the jobs and close the connections, until the app is used again."""
        with self._changing:
            self._is_awake = False
            _awake().pop(id(self), None)
            self._ending.set()
            threads = set(self._threads) - {threading.current_thread()}
        deadline = time.monotonic() + patience
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))
        self._close()

    def stop(self) -> None:
        self._is_stopped = True
        self.rest(_STOP_SECONDS)

    def is_dropped(self) -> bool:
        return self._runtime() is None

    def is_testing(self) -> bool:
        return self._services.database.placement.is_testing()

    def _start_jobs(self) -> None:
        services, blacklist = self._services, self._services.blacklist
        if self._is_stopped or not (self.is_serving and services.settings.background_jobs):
            return
        self._ending = threading.Event()
        deliveries = {"mail": partial(deliver_due_mail, services, lambda: self._is_stopped)}
        if services.webhook_receiver:
            deliveries["webhook"] = partial(deliver_due_webhooks, services, lambda: self._is_stopped)
        for name, deliver in deliveries.items():
            self._repeat(name, _OUTBOX_INTERVAL_SECONDS, deliver, has_last_round=True)
        self._repeat("database", _DATABASE_INTERVAL_SECONDS, partial(_try_to_write, services))
        self._repeat("sign-out", _SIGN_OUT_INTERVAL_SECONDS, partial(resume_sign_outs, services))
        clean_up = partial(clean_up_if_due, services, clock.now(), self._ending.is_set)
        self._repeat("cleanup", min(services.settings.cleanup_interval, _CLEANUP_LOOK_SECONDS), clean_up)
        if blacklist:
            # At once, since Redis is not believed until then.
            self._repeat(
                "blacklist", SYNC_INTERVAL_SECONDS, lambda: blacklist.sync_in_turn(clock.now()), wait=0
            )

    def _repeat(
        self,
        name: str,
        interval: float,
        job: Callable[[], object],
        *,
        wait: float = _FIRST_ROUND_SECONDS,
        has_last_round: bool = False,
    ) -> None:
        def run(wait: float, ending: threading.Event) -> None:
            was_failing = False
            while not (ending.wait(wait) or self.is_dropped()):
                # Only the first failure of a series, so that an outage does not flood the log.
                was_failing, wait = not _attempt(name, job, quietly=was_failing), interval
            # For the jobs that have longer to wait.
            ending.set()
            if has_last_round and not self._is_stopped:
                # The database may have been thrown away with the app.
                _attempt(name, job, quietly=True)
            self._threads.remove(threading.current_thread())
            self._close()

        thread = threading.Thread(target=run, args=[wait, self._ending], name=f"authapp-{name}", daemon=True)
        self._threads.append(thread)
        thread.start()


_awake = PerProcess(weakref.WeakValueDictionary[int, _Activity])


def _clear_away_earlier_apps(newcomer: _Activity) -> None:
    """Put to rest the other apps of this process that were dropped, and those under TESTING.

    A test suite makes apps faster than Python collects them, and would use up the database's connections.
    """

    def others() -> list[_Activity]:
        return [each for reference in _awake().valuerefs() if (each := reference()) and each is not newcomer]

    if not all(each.is_testing() for each in others()):
        # Only a collection can tell an app that was dropped from one that still serves.
        gc.collect()
    for each in others():
        if each.is_testing() or each.is_dropped():
            each.rest(_REST_SECONDS)


def _close_unless_needed(
    pid: int, threads: list[threading.Thread], engine: sa.Engine, redis: RedisGroup | None
) -> None:
    """Close the connections, unless they are a parent process's, or a job has yet to end and will close them then."""
    if pid == os.getpid() and not threads:
        engine.dispose()
        if redis:
            redis.forget_connections()


def _attempt(name: str, job: Callable[[], object], *, quietly: bool) -> bool:
    """Run one round of a job, and return whether it went well."""
    try:
        job()
    except Exception as error:
        if not quietly:
            is_fault = not isinstance(error, (*OUTAGES, DatabaseUnusable))
            logger.warning("The %s job failed: %s", name, describe_outage(error), exc_info=is_fault)
        return False
    return True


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
