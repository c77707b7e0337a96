"""What both Django peers share: a new project's defaults, set for production."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from django.core.management import call_command
from django.core.wsgi import get_wsgi_application


def create_site(*, apps: Sequence[str], middleware: Sequence[str] = (), **peer_settings: Any) -> Any:
    database = urlsplit(os.environ["DATABASE_URL"])
    settings.configure(
        DEBUG=False,
        SECRET_KEY=os.environ["SECRET_KEY"],
        ALLOWED_HOSTS=["localhost"],
        DATABASES={
            "default": {
                "ENGINE": "django.db.backends.postgresql",
                "NAME": database.path.lstrip("/"),
                "USER": database.username,
                "HOST": database.hostname,
                "PORT": database.port,
                "CONN_MAX_AGE": None,
            }
        },
        INSTALLED_APPS=[
            *(f"django.contrib.{app}" for app in ("auth", "contenttypes", "sessions", "messages")),
            *apps,
        ],
        MIDDLEWARE=[
            "django.middleware.security.SecurityMiddleware",
            "django.contrib.sessions.middleware.SessionMiddleware",
            "django.middleware.common.CommonMiddleware",
            "django.middleware.csrf.CsrfViewMiddleware",
            "django.contrib.auth.middleware.AuthenticationMiddleware",
            "django.contrib.messages.middleware.MessageMiddleware",
            *middleware,
        ],
        # Signing in is set-up here and is never timed.
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
        **peer_settings,
    )
    return get_wsgi_application()


def print_first_tokens(sign_in: Callable[[Any], str]) -> None:
    """Migrate, then sign in as many new users as the command line asks for."""
    from django.contrib.auth.models import User  # Models cannot be imported before the site exists.

    call_command("migrate", verbosity=0)
    for number in range(int(sys.argv[1])):
        print(sign_in(User.objects.create_user(f"user{number}", f"user{number}@example.com", "password")))
