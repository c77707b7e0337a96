"""Flask apps that live in a folder of their own, as a project's do."""

import contextlib

import pytest
from flask import Flask

import authapp
from tests.support.devices import Device


class Project:
    """Makes the app of one project again and again, as each start of its server would."""

    def __init__(self, folder, stack):
        self.folder, self.instance, self._stack = folder, folder / "instance", stack
        folder.mkdir()

    def app(self, **config):
        app = Flask("shop", root_path=str(self.folder), instance_path=str(self.instance))
        app.config.update(config)
        app.get("/notes")(authapp.login_required(lambda: f"Notes of {authapp.current_user.email}"))
        self._stack.callback(_close, app)
        return app

    def extended(self, **config):
        app = self.app(**{"AUTHAPP_BCRYPT_ROUNDS": 4, "AUTHAPP_BACKGROUND_JOBS": False, **config})
        authapp.Authapp(app)
        return app

    def mounted(self, settings=None, **config):
        app = self.app(**config)
        authapp.mount(app, {"BCRYPT_ROUNDS": 4, "BACKGROUND_JOBS": False, **(settings or {})})
        return app

    def write_env(self, **values):
        (self.folder / ".env").write_text("".join(f"{name}={value}\n" for name, value in values.items()))


def _close(app):
    if installation := app.extensions.get("authapp"):
        installation.runtime.stop()
        installation.services.database.engine.dispose()


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A project, whose folder is the working one."""
    with contextlib.ExitStack() as stack:
        project = Project(tmp_path / "shop", stack)
        monkeypatch.chdir(project.folder)
        yield project


def settings_of(app):
    return app.extensions["authapp"].services.settings


def registered(app):
    device = Device(app)
    assert device.register().status_code == 201
    return device


def emails_in(app):
    with app.app_context():
        return [user.email for user in authapp.list_users()]


def prefixed(settings):
    return {f"AUTHAPP_{name}": value for name, value in settings.items()}
