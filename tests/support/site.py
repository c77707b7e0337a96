"""An installation in this process, with the handles that a test needs."""

import dataclasses
import email
import email.policy
import re
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import sqlalchemy as sa

from authapp import create_app
from authapp.domain.audit import COMMAND_LINE
from authapp.flows.jobs.deliver_mail import deliver_due_mail
from authapp.flows.operator import secret_keys
from authapp.flows.operator.administer import Operator
from authapp.infra import clock
from tests.support.devices import EMAIL, Device

OPERATOR = Operator(COMMAND_LINE)
MINUTE, HOUR, DAY = 60, 3600, 86400


class Clock:
    """Stands still until it is moved."""

    def __init__(self):
        self.now = float(int(time.time()))

    def advance(self, seconds):
        self.now += seconds


class Site:
    """Background jobs are off, so a test runs them when it wants to."""

    def __init__(self, settings):
        self.settings = {"BACKGROUND_JOBS": "off", **settings}
        self.app = create_app(self.settings)
        self.services, self.runtime = (
            self.app.extensions["authapp"].services,
            self.app.extensions["authapp"].runtime,
        )
        self.runtime.start()
        self.sync_blacklist()

    def accept_secret_key(self, key):
        """As `authapp keys accept SECRET_KEY` does when the old one is lost."""
        settings = dataclasses.replace(self.services.settings, secret_key=(key,))
        secret_keys.accept(dataclasses.replace(self.services, settings=settings), ["SECRET_KEY"])

    def close(self):
        self.runtime.stop()
        self.services.database.engine.dispose()
        if self.services.blacklist:
            self.services.blacklist.redis.forget_connections()

    def device(self, **options):
        return Device(self.app, **options)

    def registered(self, email=EMAIL, **fields):
        device = self.device()
        assert device.register(email, **fields).status_code == 201
        return device

    def signed_in(self, email=EMAIL, **fields):
        device = self.device()
        assert device.login(email, **fields).status_code == 200
        return device

    def sync_blacklist(self):
        if self.services.blacklist:
            self.services.blacklist.sync(clock.now())

    def sql(self, statement, **parameters):
        with self.services.database.write() as connection:
            result = connection.execute(sa.text(statement), parameters)
            return result.all() if result.returns_rows else result.rowcount

    def events(self):
        return [tuple(row) for row in self.sql("SELECT kind, detail FROM events ORDER BY number")]

    def take_mail(self):
        """Send what is queued, and return the messages that were not taken before."""
        deliver_due_mail(self.services)
        messages = []
        for path in sorted((self.services.settings.data_dir / "mail").glob("*.eml")):
            messages.append(email.message_from_bytes(path.read_bytes(), policy=email.policy.default))
            path.unlink()
        return messages


def text_of(message):
    return message.get_body(["plain"]).get_content()


def link_in(message):
    return re.search(r"https?://\S+", text_of(message))[0]


def token_in(message):
    return link_in(message).partition("token=")[2]


def at_once(actions):
    """Run the actions in parallel, and return their results in order."""
    barrier = Barrier(len(actions))

    def run(action):
        barrier.wait()
        return action()

    with ThreadPoolExecutor(len(actions)) as pool:
        return list(pool.map(run, actions))
