"""Static files, with a deployment's own taking precedence."""

import contextlib

from flask import Flask, Response, send_from_directory
from werkzeug.exceptions import NotFound

from authapp.infra import resources
from authapp.settings import Settings

# On Windows, Python would look these up in the registry, where any program may have changed them.
_MEDIA_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml", "ts": "text/plain"}


def register(app: Flask, settings: Settings) -> None:
    folders = resources.search_path("static", settings.theme_dir)

    def send(filename: str) -> Response:
        for folder in folders:
            with contextlib.suppress(NotFound):
                return send_from_directory(
                    folder, filename, mimetype=_MEDIA_TYPES.get(filename.rpartition(".")[2])
                )
        raise NotFound

    app.add_url_rule("/static/<path:filename>", "static", send)
