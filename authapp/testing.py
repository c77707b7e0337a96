"""Sign a test client in, for your app's own tests."""

import inspect
from http.cookies import SimpleCookie
from typing import Any
from urllib.parse import urlsplit

from flask import Response
from flask.testing import FlaskClient

from authapp.domain.public_user import User
from authapp.embedding.users import create_user, get_user, start_session, update_user

__all__ = ["sign_in"]

_AT_CREATION = inspect.signature(create_user).parameters.keys()


def sign_in(client: FlaskClient, email: str | None = None, **user_fields: Any) -> User:
    """Sign a test client in, for `login_required` and `require_sign_in` alike, and return the user.

    The user is created if need be, and given `user_fields`, such as `username` or `roles`. One who exists can be named
    by `username` alone. The session is a real one.
    """
    app = client.application
    with app.app_context():
        if not (user := get_user(email or user_fields.get("username"))):
            if email is None:
                raise ValueError("sign_in needs an email address, or the username of a user who exists.")
            # Given at once, so that a receiver of `user_registered` sees them.
            first = {name: user_fields.pop(name) for name in _AT_CREATION & user_fields.keys()}
            user = create_user(email, **first)
        if user_fields:
            user = update_user(user, **user_fields)
        session = start_session(user.id)
        cookies = session.set_cookies(Response()).headers.getlist("Set-Cookie")
    host = urlsplit(f"//{app.config['SERVER_NAME'] or 'localhost'}").hostname or ""
    for header in cookies:
        ((name, cookie),) = SimpleCookie(header).items()
        if cookie.value:
            client.set_cookie(name, cookie.value, domain=host, path=cookie["path"])
        else:
            client.delete_cookie(name, domain=host, path=cookie["path"])
    client.environ_base["HTTP_AUTHORIZATION"] = f"Bearer {session.access_token}"
    return user
