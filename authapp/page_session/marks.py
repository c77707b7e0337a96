"""The mark that each renewal leaves in the browser for a minute: `count.time.random`.

A page that sends a browser to renew says which mark it saw. If /auth/refresh sees another, a second tab has renewed
meanwhile, and this one only has to go back. The count shows a browser that keeps coming back without its page cookie.
"""

import re
import secrets
from wsgiref.types import WSGIEnvironment

from flask import after_this_request
from werkzeug import Response

from authapp.infra import clock
from authapp.web.cookies import Cookies, Header

NONE = "0"
_LIFETIME = 60
_IN_A_ROW_SECONDS = 5
# Each takes three redirects, and browsers follow twenty.
_MOST_IN_A_ROW = 5
_parse = re.compile(r"([0-9])\.([0-9]{1,12})\.[0-9a-f]{8}").fullmatch


def current(cookies: Cookies, environ: WSGIEnvironment) -> str:
    return max(filter(_parse, cookies.renewed.read(environ)), default=NONE)


def following(cookies: Cookies, environ: WSGIEnvironment) -> Header:
    return _new(cookies, _in_a_row(cookies, environ) + 1)


def is_going_round(cookies: Cookies, environ: WSGIEnvironment) -> bool:
    return _in_a_row(cookies, environ) >= _MOST_IN_A_ROW


def starting_over(cookies: Cookies) -> Header:
    return _new(cookies, 0)


def note_arrival(cookies: Cookies, environ: WSGIEnvironment) -> None:
    """The page cookie came, so the renewals that led here were no loop."""
    if _in_a_row(cookies, environ) > 2:

        @after_this_request
        def start_over(response: Response) -> Response:
            response.headers.add(*starting_over(cookies))
            return response


def _in_a_row(cookies: Cookies, environ: WSGIEnvironment) -> int:
    mark = _parse(current(cookies, environ))
    return int(mark[1]) if mark and clock.now() - int(mark[2]) < _IN_A_ROW_SECONDS else 0


def _new(cookies: Cookies, count: int) -> Header:
    return cookies.renewed.set(f"{count}.{int(clock.now())}.{secrets.token_hex(4)}", _LIFETIME)
