"""Whoever is asking for this page: `current_account` is authapp's view of them, and `current_user` may be the app's."""

import copy
import functools
import inspect
import logging
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context, ContextVar, copy_context
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any, SupportsIndex

from flask import (
    Flask,
    Response,
    after_this_request,
    appcontext_tearing_down,
    before_render_template,
    current_app,
    g,
    has_request_context,
)

from authapp.domain import public_user
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.infra.clock import as_datetime
from authapp.page_session import guard
from authapp.page_session.identity import SignedIn, profile_of, user_of
from authapp.web.context import installation, ready_services

logger = logging.getLogger(__name__)

_FIELDS = ("is_authenticated", "is_anonymous", *(each.name for each in fields(public_user.User)))
_LOADED = "authapp_loaded_user"
_is_loading = ContextVar("authapp.is_loading", default=False)


class _Person:
    """Compares, hashes and prints as the user's id, because caches make their keys in those ways."""

    __slots__ = ()
    id: Any

    def __bool__(self) -> bool:
        return _account_id(self) is not None

    def __eq__(self, other: object) -> bool:
        if isinstance(other, _Person | public_user.User):
            return _account_id(self) == _account_id(other)
        return NotImplemented

    def __hash__(self) -> int:
        return hash(_account_id(self))

    def __repr__(self) -> str:
        return f"<authapp.current_user {_account_id(self) or 'visitor'}>"


class CopiedUser(_Person):
    """The fields of `current_account` when it was copied or pickled. Apps' caches hold this class's name."""

    # For a copy that an earlier release made.
    username: str | None = None


class CurrentAccount(_Person):
    """`User`'s fields, which are empty for someone who is not signed in.

    `id`, `email` and `name` come with the cookie. The first use of any other field in a request costs one query.
    """

    __slots__ = ()

    @property
    def is_authenticated(self) -> bool:
        return _signed_in() is not None

    @property
    def is_anonymous(self) -> bool:
        """True for a visitor. Without it, a template written for Flask-Login would take everyone as signed in."""
        return _signed_in() is None

    @property
    def id(self) -> str | None:
        return person.identity.user_id if (person := _signed_in()) else None

    @property
    def email(self) -> str | None:
        return person.identity.email if (person := _signed_in()) else None

    @property
    def name(self) -> str | None:
        return person.name if (person := _signed_in()) else None

    @property
    def is_active(self) -> bool:
        return self.is_authenticated

    @property
    def roles(self) -> tuple[str, ...]:
        return user.roles if (user := _user()) else ()

    @property
    def email_verified(self) -> bool:
        return user.email_verified if (user := _user()) else False

    @property
    def created_at(self) -> datetime | None:
        return as_datetime(user.created_at) if (user := _user()) else None

    @property
    def claims(self) -> dict[str, Any]:
        return dict(user.claims) if (user := _user()) else {}

    @property
    def external_id(self) -> str | None:
        return user.external_id if (user := _user()) else None

    @property
    def username(self) -> str | None:
        return user.username if (user := _user()) else None

    def __reduce__(self) -> tuple[type[CopiedUser], tuple[()], dict[str, Any]]:
        """Copy the fields, so that a copy stays this person. Another of these would be whoever reads it later."""
        return CopiedUser, (), {name: getattr(self, name) for name in _FIELDS}


class CurrentUser(_Person):
    """Stands for the user loader's object. With no loader, or for a visitor, it stands for `current_account`.

    It is no LocalProxy, which would take its repr and hash from that object. Those can be the same for two users:
    by default they are an address in memory, and the next request's user may get the same one.
    """

    __slots__ = ()

    @property
    def is_authenticated(self) -> bool:
        return bool(self)

    @property
    def is_anonymous(self) -> bool:
        return not self

    def _get_current_object(self) -> Any:
        """The object itself, which stays this person. Flask's proxies have a method of this name."""
        return copy.copy(user) if (user := _own_user()) is current_account else user

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(_own_user())

    def __getattr__(self, name: str) -> Any:
        # Flask-Login's mixin gave it. A template would take its absence for False.
        return getattr(_own_user(), name, True) if name == "is_active" else getattr(_own_user(), name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(_own_user(), name, value)

    def __delattr__(self, name: str) -> None:
        delattr(_own_user(), name)

    def __getitem__(self, key: object) -> Any:
        return _own_user()[key]

    def __contains__(self, item: object) -> bool:
        return item in _own_user()

    def __lt__(self, other: object) -> Any:
        return _own_user() < other

    def __gt__(self, other: object) -> Any:
        return _own_user() > other

    def __dir__(self) -> list[str]:
        return dir(_own_user())

    def __eq__(self, other: object) -> bool:
        same = super().__eq__(other)
        return _own_user() == other if same is NotImplemented else same

    def __hash__(self) -> int:
        user = _own_user()
        if _has_its_own(user, "__hash__"):
            return hash(user)
        if type(user).__hash__ is not None:
            _warn_of_sets(type(user).__name__)
        return super().__hash__()

    def __str__(self) -> str:
        user = _own_user()
        return str(user) if _has_its_own(user, "__str__") else repr(self)

    def __copy__(self) -> Any:
        return copy.copy(_own_user())

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return _own_user().__reduce_ex__(protocol)


current_account = CurrentAccount()
current_user = CurrentUser()


def _has_its_own(user: object, method: str) -> bool:
    return getattr(type(user), method) not in (None, getattr(object, method))


@functools.cache
def _warn_of_sets(class_name: str) -> None:
    logger.warning(
        "current_user was hashed, but %s has no __hash__ of its own. That is safe in a cache, but "
        "`current_user in some_set` is always false, even in a check for a ban. "
        "Add `def __hash__(self): return hash(self.id)` to the class.",
        class_name,
    )


def _signed_in() -> SignedIn | None:
    return guard.whoever_is_signed_in() if has_request_context() else None


def _user() -> User | None:
    if not (person := _signed_in()):
        return None
    with ready_services() as services:
        return user_of(services, person)


def _account_id(person: _Person | public_user.User) -> str | None:
    """The id of the account, which needs no loader. Someone whom the loader has failed on counts as a visitor."""
    if person is not current_user:
        return person.id
    account_id = current_account.id
    return None if account_id and guard.current_check().loader_error else account_id


@dataclass(slots=True, repr=False)
class _Loaded:
    """The loader's object. It is kept in `g`, to last no longer than the database session that it came from."""

    user: object
    # `g` can outlive a request, and a connection is checked again and again.
    check: guard.Check
    account_id: str


def _own_user() -> Any:
    """What `current_user` stands for now."""
    if not (person := _signed_in()):
        return current_account
    check, account_id = guard.current_check(), person.identity.user_id
    if error := check.loader_error:
        if not (sys.exception() is error or check.is_refused):
            # Something has swallowed it, and a guarded view must not carry on with nobody.
            raise error
        # The app's page for that error, and its hooks afterwards, see a visitor.
        return Context().run(copy.copy, current_account)
    loaded: _Loaded | None = g.get(_LOADED)
    if loaded and loaded.check is check and loaded.account_id == account_id:
        return loaded.user
    loader = installation().services.host_app.callbacks.user_loader
    if not loader or _is_loading.get():
        return current_account
    # While anything holds the last object, SQLAlchemy would hand it out again as it was.
    del loaded
    _forget_own_user()
    token = _is_loading.set(True)
    try:
        user = _load(loader, person)
    except Exception as failure:
        check.loader_error = failure
        after_this_request(functools.partial(_note_answer, check))
        raise
    finally:
        _is_loading.reset(token)
    setattr(g, _LOADED, _Loaded(user, check, account_id))
    return user


def _note_answer(check: guard.Check, response: Response) -> Response:
    check.is_refused = response.status_code >= 300
    return response


def _load(loader: Callable[[public_user.User], object], person: SignedIn) -> object:
    with ready_services() as services:
        if not (stored := profile_of(services, person)):
            raise Refusal("session_revoked")
    account = public_user.public_user(stored)
    try:
        if inspect.iscoroutinefunction(loader):
            # In a thread of its own, since an async view's thread already runs an event loop.
            with ThreadPoolExecutor(1) as pool:
                user = pool.submit(copy_context().run, current_app.ensure_sync(loader), account).result()
        else:
            user = loader(account)
    except AttributeError as error:
        # Templates and `hasattr` would take it for an attribute that the user lacks, and say nothing.
        raise RuntimeError(f"The user loader failed: {error}") from error
    except Refusal as refusal:
        raise guard.as_raised(refusal) from refusal.__cause__
    if user is None:
        # Sending them to sign in would lead straight back here.
        logger.warning("The user loader returned None for the account %s, which is refused.", account.id)
        raise guard.as_raised(Refusal("forbidden", "Your account has no access to this site."))
    if user is current_user:
        raise TypeError("The user loader must return the app's own object, and not current_user.")
    return user


def prepare_for_loader(app: Flask) -> None:
    """Connect the receivers that only an app with a user loader needs. They cost each page a little."""
    before_render_template.connect(_displace_flask_login, app)
    appcontext_tearing_down.connect(_forget_own_user, app)


def _displace_flask_login(app: Flask, context: dict[str, Any], **_more: object) -> None:
    """Give a template our `current_user`, where a LoginManager that is left in the app has hidden it with its own."""
    if not (hasattr(app, "login_manager") and "current_user" in context):
        return
    # Any other value was given by the view.
    if (flask_login := sys.modules.get("flask_login")) and flask_login.current_user == context[
        "current_user"
    ]:
        context["current_user"] = current_user


def _forget_own_user(_app: object = None, **_more: object) -> None:
    """Drop the loader's object as the app context ends. A streamed response enters the same context again."""
    g.pop(_LOADED, None)
