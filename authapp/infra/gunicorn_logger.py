"""The logger's name up to release 0.2, which a command line or a configuration file may still give."""

from authapp.server.gunicorn_logger import JsonLogger as JsonLogger
