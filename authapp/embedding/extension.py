"""`Authapp`, the Flask extension."""

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakSet

from flask import Flask

from authapp.cli import loading
from authapp.domain.announcements import Callbacks
from authapp.domain.public_user import User
from authapp.embedding.changeover import refuse_to_leave_accounts
from authapp.embedding.current_user import prepare_for_loader
from authapp.embedding.mounting import mount_with
from authapp.settings.host_app import sources_of

Loader = TypeVar("Loader", bound=Callable[[User], Any])
Check = TypeVar("Check", bound=Callable[[str, str | None], object])


class Authapp:
    """Adds sign-in, the API and the account pages to any number of apps."""

    def __init__(self, app: Flask | None = None) -> None:
        self._callbacks = Callbacks()
        self._apps: WeakSet[Flask] = WeakSet()
        if app is not None:
            self.init_app(app)

    def init_app(self, app: Flask) -> None:
        """Add authapp to `app`, with the settings whose names begin with AUTHAPP_."""
        with loading(app):
            sources = sources_of(app)
            refuse_to_leave_accounts(app, sources)
            mount_with(app, sources)
        app.extensions["authapp"].services.host_app.callbacks = self._callbacks
        self._apps.add(app)
        if self._callbacks.user_loader:
            prepare_for_loader(app)

    def user_loader(self, function: Loader) -> Loader:
        """Have `current_user` be what `function(account)` returns: the app's own object for that `User`."""
        self._callbacks.user_loader = function
        for app in self._apps:
            prepare_for_loader(app)
        return function

    def before_registration(self, function: Check) -> Check:
        """Call `function(email, name)` before anyone registers. It turns them away by raising Refusal("Why not.")."""
        self._callbacks.registration_checks.append(function)
        return function
