"""The public name of gunicorn's settings: `gunicorn -c python:authapp.gunicorn_config app:app`."""

from authapp.server.gunicorn_config import *  # noqa: F403
