"""The part of `authapp check` that draws the deployment's own templates, and says where one fails.

A theme is drawn by a temporary installation with a made-up user, so the real one is not touched.
"""

import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jinja2
from flask import Flask, Response, render_template
from werkzeug.exceptions import HTTPException

import authapp.signals as signals
from authapp.cli.installation import OPERATOR, temporary_app
from authapp.domain.devices import Client
from authapp.domain.mail import Letter
from authapp.errors import Refusal
from authapp.flows.core import Services
from authapp.flows.operator import administer
from authapp.flows.operator.check import Finding, sentence
from authapp.flows.sign_in.pipeline import SessionOptions
from authapp.infra import clock, resources
from authapp.web.app_fields import draw_app_fields
from authapp.web.layout import problem_with_layout

_EMAIL = "someone@example.com"
_BUILT_IN = resources.search_path("templates", None)[0]
_ENROLLMENT = {"secret": "A" * 32, "otpauth_url": "otpauth://totp/example"}
# The pages that only a form or a mailed link leads to, each with its path and its variables.
_DEEPER_PAGES: dict[str, tuple[str, dict[str, object]]] = {
    "account/accept_invitation.html": ("accept-invitation", {"invitation": {"email": _EMAIL, "name": None}}),
    "account/login_code.html": ("login/code", {"mfa_token": "x", "enrollment": _ENROLLMENT, "next": None}),
    "account/recovery_codes.html": ("login/code", {"codes": ["AAAA-AAAA"], "next": "/"}),
    "account/reset_password.html": ("reset-password", {"email": _EMAIL}),
    "account/verify_email.html": ("verify-email", {"email": _EMAIL}),
    "resume.html": ("login", {"next": "/", "login_url": "/", "onward": "/", "needs_client": False}),
}
# Every variable that some message gets.
_MAIL_VARIABLES: dict[str, str | None] = {
    "device": "Firefox on Linux",
    "session_device": "Firefox on Linux",
    "place": "192.0.2.1",
    "new_email": _EMAIL,
    "change": "on",
    "what": "a passkey",
    "incident": "taken_back",
}


def check_templates(app: Flask, host: Flask | None) -> Iterator[Finding]:
    """Draw the theme of `app`, which is authapp's own, and the registration fields and the layout of `host`."""
    services: Services = app.extensions["authapp"].services
    theme = services.settings.theme_dir
    if theme and (theme / "templates").is_dir():
        problems = list(_unreadable(theme / "templates")) or _drawn_in_vain(temporary_app(BCRYPT_ROUNDS=4))
        yield from (Finding("theme", "failed", problem) for problem in dict.fromkeys(problems))
        if not problems:
            yield Finding("theme", "ok", "The pages and the messages can be drawn.")
    with app.test_request_context():
        yield from (Finding("registration fields", "failed", each) for each in _tried(draw_app_fields))
    if not services.settings.layout:
        return
    if not host:
        yield Finding(
            "layout", "warning", "LAYOUT is the app's template, so only `flask authapp check` draws it."
        )
    elif problem := problem_with_layout(host):
        yield Finding("layout", "failed", problem)
    else:
        yield Finding("layout", "ok", f"{services.settings.layout} can be drawn for a visitor.")


def _unreadable(folder: Path) -> Iterator[str]:
    """Parse every template, including those that no drawing below comes to."""
    for path in sorted(folder.rglob("*")):
        if path.suffix in (".html", ".jinja", ".txt") and not path.name.startswith("."):
            try:
                jinja2.Environment(autoescape=True).parse(path.read_text("utf-8"))
            except jinja2.TemplateSyntaxError as error:
                yield sentence(f"{path}, line {error.lineno}: {error.message}")
            except (OSError, UnicodeError):
                yield f"{path} cannot be read as UTF-8 text."


def _drawn_in_vain(app: Flask) -> list[str]:
    """What goes wrong in drawing the pages and the messages."""
    services: Services = app.extensions["authapp"].services
    problems = _open_pages(app)
    for name, (path, variables) in _DEEPER_PAGES.items():
        with app.test_request_context(f"/account/{path}"):
            problems += _tried(partial(render_template, name, **variables))
    with app.test_request_context():
        problems += _tried(partial(render_template, "error.html", refusal=Refusal("not_found")))
    for template in sorted(_BUILT_IN.glob("mail/*.jinja")):
        has_link = "block action" in template.read_text("utf-8")
        facts = _MAIL_VARIABLES | ({"link": services.settings.public_url} if has_link else {})
        letter = Letter(template.stem, _EMAIL, facts, clock.now(), "check")
        problems += _tried(partial(services.composer.compose, letter))
    return problems


def _open_pages(app: Flask) -> list[str]:
    """Open each page that has a URL of its own, as a visitor, who also sends it empty, and as an administrator."""
    installation, problems = app.extensions["authapp"], []
    services: Services = installation.services

    @app.errorhandler(Exception)
    def note(error: Exception) -> Response:
        if not isinstance(error, Refusal | HTTPException):
            problems.append(_described(error))
        return Response(status=500)

    # A receiver that is connected for every app would hear of this one too.
    with signals.user_registered.muted(), signals.signed_in.muted():
        user = administer.create_user(services, OPERATOR, _EMAIL, "a made-up passphrase", roles=["admin"])
        grant = administer.vouch_for(services, Client(), user.id, SessionOptions())
    signed_in = "; ".join(value.partition(";")[0] for _, value in installation.cookies.granting(grant))
    known = {"user_id": user.id, "session_id": grant.session_id}
    client, urls = app.test_client(use_cookies=False), app.url_map.bind("")
    for rule in app.url_map.iter_rules():
        if rule.rule.startswith("/account") and "GET" in (rule.methods or ()) and rule.arguments <= {*known}:
            path = urls.build(rule.endpoint, known, append_unknown=False)
            for cookies in ("", signed_in):
                client.get(services.settings.public_url + path, headers={"Cookie": cookies})
            client.post(services.settings.public_url + path, headers={"Sec-Fetch-Site": "same-origin"})
    return problems


def _tried(draw: Callable[[], object]) -> list[str]:
    try:
        draw()
    except Exception as error:
        return [_described(error)]
    return []


def _described(error: BaseException) -> str:
    """The error, with the innermost line of a template that is the deployment's own, or else of one of ours."""
    # Jinja puts the templates' files and lines into the traceback.
    frames = [
        each for each in traceback.extract_tb(error.__traceback__) if not each.filename.endswith((".py", ">"))
    ]
    own = [each for each in frames if not Path(each.filename).is_relative_to(_BUILT_IN)] or frames
    place = f"{own[-1].filename}, line {own[-1].lineno}: " if own else ""
    return sentence(f"{place}{type(error).__name__}: {error}")
