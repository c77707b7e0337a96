"""The worker's name up to release 0.2, which a command line or a configuration file may still give."""

from authapp.server.gunicorn_worker import Worker as Worker
