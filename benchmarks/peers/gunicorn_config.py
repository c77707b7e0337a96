"""authapp's server settings, with the one that it keeps for itself when it runs alone."""

import gc
from typing import Any

from authapp import gunicorn_config
from authapp.gunicorn_config import *  # noqa: F403


def post_worker_init(worker: Any) -> None:
    gunicorn_config.post_worker_init(worker)
    gc.freeze()
