"""gunicorn reads this file by itself, so `gunicorn wsgi:app` gets the same defaults as `authapp serve`."""

from authapp.gunicorn_config import *  # noqa: F403
