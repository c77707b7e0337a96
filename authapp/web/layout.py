"""Draw the pages inside the host's own base template, LAYOUT.

authapp answers a request as usual, and also draws the inside of the page alone: the fragment. Then the host gets a GET
copy of the request, runs its hooks, and draws its layout round a random word. Only afterwards does the fragment take
that word's place, so the host's templates, hooks and caches never see it. If anything goes wrong, the usual answer,
which has our own frame, is sent.
"""

import copy
import io
import logging
import re
import secrets
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from wsgiref.types import StartResponse, WSGIEnvironment

import jinja2
from flask import Blueprint, Flask, render_template_string, request, session, template_rendered
from markupsafe import Markup
from werkzeug import Response
from werkzeug.datastructures import Headers
from werkzeug.exceptions import BadRequest
from werkzeug.routing import BuildError
from werkzeug.test import run_wsgi_app

from authapp.infra import clock, resources
from authapp.page_session.guard import IS_LAYOUT
from authapp.settings import Settings
from authapp.web import navigation
from authapp.web.context import requested_next

logger = logging.getLogger(__name__)

# The only pages that go into the layout, where the host's scripts can read them: an endpoint, and the template that it
# has to have drawn. List none whose URL or body holds a secret or other people's data, or that asks for consent.
IN_LAYOUT = {
    "account.sign_in.login": "account/login.html",
    "account.sign_in.register": "account/register.html",
    "account.sign_in.confirm": "account/confirm.html",
    "account.sign_in.logout": "account/logout.html",
    "account.links.forgot": "account/forgot_password.html",
    "account.devices.show": "account/devices.html",
    "account.devices.rename": "account/devices.html",
    "account.activity.show": "account/activity.html",
    "account.security.show": "account/security.html",
    "account.security.name": "account/change_name.html",
    "account.security.username": "account/change_username.html",
    "account.security.email": "account/change_email.html",
    "account.security.delete": "account/delete.html",
    "account.password.add": "methods/password/add.html",
    "account.password.remove": "methods/password/remove.html",
    "account.passkeys.add": "methods/passkeys/add.html",
    "account.passkeys.rename": "methods/passkeys/rename.html",
    "account.passkeys.remove": "methods/passkeys/remove.html",
    "account.providers.unlink": "methods/providers/unlink.html",
    "account.second_factor.start": "account/totp_start.html",
    "account.second_factor.remove": "account/totp_remove.html",
    "account.second_factor.replace_codes": "account/replace_codes.html",
}

_ENDPOINT = "authapp.page"
# A key of the guest's environ: the SCRIPT_NAME and PATH_INFO that the host would have seen, as a dict.
HOSTS_PATHS = "authapp.hosts_paths"
# Keys too.
_FRAGMENT, _HIDES_URL = "authapp.fragment", "authapp.hides_url"
_NOT_COPIED = re.compile(
    r"authapp\.|werkzeug\.request|(HTTP_)?CONTENT_|HTTP_(IF_|RANGE|REFERER|ACCEPT_ENCODING|TRANSFER_ENCODING)"
).match
_POLICIES = ("Content-Security-Policy", "Content-Security-Policy-Report-Only")
# No others: the host's rules for caches, CORS and framing are not meant for an account page.
_FROM_HOST = (*_POLICIES, "Reporting-Endpoints", "Report-To", "Content-Language", "Set-Cookie")
_HARMLESS_PARAMETERS = {"next", "notice", "page", "prompt"}
_STYLESHEETS = ("authapp.css", "authapp-layout.css", "authapp-theme.css")
# authapp-layout.js sets the first. Without JavaScript, only Bootstrap's is known.
_HAS_SCHEME = r"&[data-scheme=\1], [data-bs-theme=\1] &:not([data-scheme])"
_LOG_EVERY_SECONDS = 60
# A URL in `next` may have a `next` of its own, which is encoded once more.
_MOST_ENCODINGS = 3
# A layout that shows `title` keeps its own title block, and any other gets it as that block.
_TEMPLATE = (
    "{%% extends authapp_layout %%}{%% block %s %%}{{ authapp_word }}{%% endblock %%}"
    "{%% block title %%}{%% set own = super() %%}{{ own if title in own else title }}{%% endblock %%}"
)


def attach(host: Flask, guest: Flask) -> None:
    """Have the pages of `guest`, which is authapp, drawn in the layout of `host`, if LAYOUT names one."""
    if guest.extensions["authapp"].services.settings.layout:
        guest.wsgi_app = guest.extensions["authapp.layout"] = _Layout(host, guest)  # type: ignore[method-assign]


def problem_with_layout(host: Flask) -> str | None:
    """What is wrong with the app's LAYOUT, in a sentence. None if it works, or if the app has none."""
    layout: _Layout | None = host.extensions["authapp"].app.extensions.get("authapp.layout")
    return layout.problem() if layout else None


def page_to_return_to() -> str | None:
    """Where the host's sign-in link leads back to: its own page or, from one of ours, wherever that leads on to."""
    return requested_next() if IS_LAYOUT in request.environ else navigation.page_to_return_to()


@dataclass(slots=True, repr=False)
class _Fragment:
    title: Markup
    html: str
    # Holds its place in the layout.
    word: str
    # What the layout raised, which the host's error handlers would hide.
    error: Exception | None = None


class _LayoutError(Exception):
    """Why the host gave no frame. Its text is safe to log."""


class _Layout:
    """WSGI middleware for the guest, authapp, that puts its pages into the host's layout."""

    def __init__(self, host: Flask, guest: Flask) -> None:
        self._host, self._guest = host, guest.wsgi_app
        self._settings: Settings = guest.extensions["authapp"].services.settings
        self._logged_at: dict[str, float] = {}
        frameless = jinja2.DictLoader({"base.html": '{% extends "fragment.html" %}'})
        self._frameless = guest.jinja_env.overlay(
            loader=jinja2.ChoiceLoader([frameless, guest.create_global_jinja_loader()])
        )
        template_rendered.connect(self._note_page, guest)
        guest.add_url_rule("/static/authapp-layout.css", "static.layout", self._stylesheet)

        # No request matches this rule. It is there for the layout's `url_for(request.endpoint)`.
        blueprint = Blueprint("authapp", __name__)
        blueprint.add_url_rule("/<path:authapp_path>", "page", self._draw_layout, build_only=True)
        blueprint.url_defaults(lambda _endpoint, values: values.setdefault("authapp_path", request.path[1:]))
        host.register_blueprint(blueprint)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if "/account/" not in environ["PATH_INFO"]:
            return self._guest(environ, start_response)
        body, status, headers = run_wsgi_app(
            lambda _, start: self._guest(environ, start), environ, buffered=True
        )
        response = Response(body, status, headers)
        if fragment := environ.get(_FRAGMENT):
            try:
                _put_together(response, self._ask_host(_copy_for_host(environ), fragment), fragment)
            except Exception as error:
                self._log(error)
        elif environ.get(_HIDES_URL):
            # Or the next page's scripts could read this URL, as the referrer or in `navigation.entries()`.
            response.headers["Referrer-Policy"] = "origin"
        return response(environ, start_response)

    def problem(self) -> str | None:
        """Have the host draw its layout for a visitor's sign-in page, and say what is wrong, if anything."""
        config, settings = self._host.config, self._settings
        root, origin = config["APPLICATION_ROOT"].rstrip("/"), settings.public_origin
        if settings.guesses_public_url:
            name = config["SERVER_NAME"] or [*(config.get("TRUSTED_HOSTS") or ()), "localhost"][0].lstrip(".")
            origin = f"{config['PREFERRED_URL_SCHEME']}://{name}"
        path = f"{settings.mount_prefix}/account/login".removeprefix(root)
        environ = self._host.test_request_context(path, origin + root).request.environ
        try:
            self._ask_host(environ, _Fragment(Markup("Sign in"), "", _new_word()))
        except Exception as error:
            return self._describe(error)
        return None

    def _note_page(self, _guest: Flask, template: jinja2.Template, context: dict[str, Any]) -> None:
        """Receive `template_rendered`, and draw the page again without our frame if it may go into the layout."""
        environ = request.environ
        may_hold_secret = bool(request.args.keys() - _HARMLESS_PARAMETERS)
        environ[_FRAGMENT], environ[_HIDES_URL] = None, may_hold_secret and not _may_lead_to_sign_out()
        if not _may_go_in_layout(template.name, context):
            return
        try:
            drawn = self._frameless.get_template(template.name or "").make_module(context)
        except Exception as error:
            self._log(error)
            return
        # A theme's page that does not extend base.html is a whole document, and stays one.
        if title := getattr(drawn, "fragment_title", None):
            environ[_FRAGMENT] = _Fragment(title, str(drawn), _new_word())

    def _ask_host(self, environ: WSGIEnvironment, fragment: _Fragment) -> Response:
        """Run the host's hooks and `_draw_layout`, as its `wsgi_app` would for a view."""
        context = self._host.request_context({**environ, _FRAGMENT: fragment, IS_LAYOUT: True})
        try:
            # Not `with`, which would leave the context pushed if the host's session cannot be opened.
            context.push()
            if isinstance(request.routing_exception, BadRequest):
                raise _LayoutError("the request's host is not one of the app's TRUSTED_HOSTS")
            request.url_rule = next(self._host.url_map.iter_rules(_ENDPOINT))
            request.view_args, request.routing_exception = {}, None
            with _session_restored_on_error(self._host):
                return self._checked(self._host.full_dispatch_request(), fragment)
        finally:
            context.pop(sys.exception())

    def _draw_layout(self) -> tuple[str, dict[str, str]]:
        fragment: _Fragment = request.environ[_FRAGMENT]
        try:
            page = render_template_string(
                _TEMPLATE % self._settings.layout_block,
                authapp_layout=self._settings.layout,
                authapp_word=fragment.word,
                title=fragment.title,
            )
        except Exception as error:
            fragment.error = error
            raise
        return page, {"Cache-Control": "no-store"}

    def _checked(self, frame: Response, fragment: _Fragment) -> Response:
        with frame:
            if fragment.error:
                raise fragment.error
            if frame.status_code != 200:
                raise _LayoutError(
                    f"a hook of the app answered {frame.status_code}. Let the endpoint {_ENDPOINT} pass"
                )
            if frame.get_data(as_text=True).count(fragment.word) != 1:
                raise _LayoutError(
                    f"the app's answer does not show the block {self._settings.layout_block} exactly once. "
                    "Set LAYOUT_BLOCK to the block that the app's own pages fill"
                )
        return frame

    def _stylesheet(self) -> Response:
        """Our styles and the theme's, nested in the fragment's id: they stay inside it, and outrank the host's."""
        folders = resources.search_path("static", self._settings.theme_dir)
        files = (next(filter(Path.is_file, (folder / name for folder in folders))) for name in _STYLESHEETS)
        css = "\n".join(file.read_text("utf-8-sig", "replace") for file in files)
        # What is said of the whole page holds for the fragment, and the layout's colours count for the system's.
        css = re.sub(r":root\b|(?<![\w.#-])(html|body)(?=\s*[,{])", "&", css)
        css = re.sub(r"@media\s*\(prefers-color-scheme:\s*(\w+)\)(?=\s*{)", _HAS_SCHEME, css)
        # Bootstrap 3 and others make a rem 10 pixels. One in a media query is not affected.
        css = re.sub(r"(?<![\w.-])(-?[\d.]+)rem\b(?![^{};]*{)", r"calc(\1 * max(1rem, 16px))", css)
        response = Response(f"#authapp#authapp {{\n{css}}}\n", mimetype="text/css")
        response.cache_control.no_cache = True
        response.add_etag()
        return response.make_conditional(request)

    def _log(self, error: Exception) -> None:
        """Log each kind of failure at most once a minute, since every page may have it."""
        kind, now = str(error) if isinstance(error, _LayoutError) else type(error).__name__, clock.now()
        if abs(now - self._logged_at.get(kind, 0)) >= _LOG_EVERY_SECONDS:
            self._logged_at[kind] = now
            logger.warning("%s", self._describe(error))

    def _describe(self, error: Exception) -> str:
        if isinstance(error, _LayoutError):
            reason = str(error)
        else:
            # The text of any other error may quote a cookie or a query's values.
            is_safe = isinstance(error, jinja2.TemplateError | BuildError)
            reason = f"{type(error).__name__}: {error}" if is_safe else type(error).__name__
            frames = traceback.extract_tb(error.__traceback__)
            place = ([each for each in frames if not each.filename.endswith(".py")] or frames)[-1]
            reason += f" ({place.filename}, line {place.lineno})"
        return f"LAYOUT {self._settings.layout} was not drawn, so authapp's own frame is used: {reason}."


def _may_go_in_layout(template: str | None, context: dict[str, Any]) -> bool:
    listed = IN_LAYOUT.get(request.endpoint or "")
    if not listed or request.method == "HEAD":
        return False
    # The host's scripts would see a mailed link that is in `next`, or that led here.
    if re.search(r"[?&]token=", unquote(f"{request.full_path} {request.referrer}")):
        return False
    # A refused POST may be another site's, which has no cookies: the host would begin a new session over the old.
    if template == "error.html":
        return request.method == "GET" and context["refusal"].status < 500
    return template == listed


def _may_lead_to_sign_out() -> bool:
    """Whether `next` may lead to the sign-out page, which tells our links from the host's by the referrer."""
    url = requested_next() or ""
    for _ in range(_MOST_ENCODINGS):
        url = unquote(url)
    return url != unquote(url) or bool(re.search(r"/(log|sign[-_]?)out", url))


@contextmanager
def _session_restored_on_error(host: Flask) -> Iterator[None]:
    """Keep an answer that nobody will see from using up a flashed message, in a session that the server stores."""
    before = copy.deepcopy(dict(session))
    try:
        yield
    except Exception:
        if session.modified:
            session.clear()
            session.update(before)
            host.session_interface.save_session(host, session, host.response_class())
        raise


def _new_word() -> str:
    return f"authapp{secrets.token_hex(16)}"


def _copy_for_host(environ: WSGIEnvironment) -> WSGIEnvironment:
    """A GET of the same URL with the same cookies, which has no body and gets a whole, uncompressed answer."""
    kept = {name: value for name, value in environ.items() if not _NOT_COPIED(name)}
    return {**kept, **environ[HOSTS_PATHS], "REQUEST_METHOD": "GET", "wsgi.input": io.BytesIO()}


def _put_together(response: Response, frame: Response, fragment: _Fragment) -> None:
    """Give our response the host's page with the fragment in it, and the host's cookies and policy."""
    page, html = frame.get_data(as_text=True), fragment.html
    if not re.search(r"<main[\s>]|\srole=[\"']?main\b", page, re.IGNORECASE):
        html = html.replace('id="authapp"', 'id="authapp" role="main"', 1)
    for tag, kind in (("script", "script"), ("link", "style")):
        if nonce := _nonce(frame.headers, kind):
            ours = rf'<{tag}(?=[^<>]* (src|href)="(/[^/"]+)*/static/)'
            html = re.sub(ours, f'<{tag} nonce="{nonce}"', html)
    response.set_data(page.replace(fragment.word, html))
    # A browser obeys every policy that it is sent, so the host's cannot lift this one.
    response.headers["Content-Security-Policy"] = "frame-ancestors 'none'"
    response.headers.extend((name, value) for name in _FROM_HOST for value in frame.headers.getlist(name))


def _nonce(headers: Headers, kind: str) -> str | None:
    """The nonce that the host's Content-Security-Policy asks of a "script" or a "style"."""
    policies = ";".join(value for name in _POLICIES for value in headers.getlist(name))
    for directive in (f"{kind}-src", "default-src"):
        if found := re.search(rf"{directive}[^;,]*'nonce-([\w+/=-]+)'", policies):
            return found[1]
    return None
