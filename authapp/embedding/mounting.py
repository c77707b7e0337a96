"""`mount`, which serves authapp's paths beside a host's, and the host's links to authapp's pages.

authapp keeps a Flask app of its own, and the two meet only in WSGI. So neither sees the other's database
extension, templates, hooks, error handlers or headers.
"""

from collections.abc import Mapping

from flask import Flask, has_request_context, request_finished
from jinja2 import Environment

from authapp.app import build_app
from authapp.cli import add_to, loading
from authapp.embedding import dispatcher
from authapp.embedding.current_user import current_account, current_user
from authapp.errors import Refusal
from authapp.page_session import guard, redirects
from authapp.settings.sources import Sources
from authapp.signals import user_updated
from authapp.web import layout
from authapp.web.responses import refusal_response


def mount(app: Flask, settings: Mapping[str, object] | None = None) -> None:
    """Add the API and the account pages to `app`. `settings` is as for `create_app`; `app.config` is not read."""
    with loading(app):
        mount_with(app, settings)


def mount_with(app: Flask, settings: Mapping[str, object] | Sources | None) -> None:
    """As `mount`, which cannot be told where else to look for settings."""
    if "authapp" in app.extensions:
        raise RuntimeError("This app already has authapp.")
    # Imported late, because it needs Alembic, which authapp by itself does without.
    from authapp.infra.database.host_migrations import protect_own_tables

    protect_own_tables()
    guest = build_app(settings, host=app)
    app.extensions["authapp"] = guest.extensions["authapp"]
    if Refusal not in app.error_handler_spec[None][None]:
        app.register_error_handler(Refusal, refusal_response)
    _add_template_globals(app)
    add_to(app)
    user_updated.connect(guard.follow_change, app)
    request_finished.connect(guard.keep_from_caches, app)
    app.teardown_request(guard.note_socket_user)
    layout.attach(app, guest)
    dispatcher.attach(app, guest)


def login_url(next: str | None = None) -> str:
    """The sign-in page, which leads on to `next`: by default, back to this page."""
    here = layout.page_to_return_to() if has_request_context() and not next else None
    # An app that sends a signed-in user there wants someone else. Were they sent straight back, it would loop.
    prompt = "login" if guard.is_known_to_be_signed_in() else None
    return redirects.own_url(redirects.LOGIN_PAGE, next=next or here, prompt=prompt)


def logout_url() -> str:
    """The URL that signs this browser out, as the target of a link or of a form."""
    return redirects.own_url(redirects.LOGOUT_PAGE)


def account_url() -> str:
    """The account pages."""
    return redirects.own_url(redirects.DEVICES_PAGE)


def _add_template_globals(app: Flask) -> None:
    """Add our names to the host's templates, but for any that it has taken. Globals reach macros, and cost nothing."""
    ours = {each.__name__: each for each in (login_url, logout_url, account_url)}

    def extended(environment: Environment) -> Environment:
        people = {"current_user": current_user, "current_account": current_account}
        environment.globals.update({**people, **ours, **environment.globals})
        return environment

    if "jinja_env" in vars(app):
        extended(app.jinja_env)
    else:
        # Making it now would freeze options that the host has yet to set.
        create = app.create_jinja_environment
        app.create_jinja_environment = lambda: extended(create())  # type: ignore[method-assign, assignment, return-value]
