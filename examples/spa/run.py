"""A single-page app and its API on one origin, and an authapp on another.

python examples/spa/run.py [APP_PORT AUTH_PORT]
"""

import contextlib
import logging
import sys
import tempfile
import threading

from api import create_api
from werkzeug.serving import make_server

import authapp
from authapp.settings.load import SETTING_NAMES

# Cookies ignore ports, so on "localhost" these would get mixed up with those of `make run`.
HOST = "127.0.0.1"


def main(app_port: int = 8001, auth_port: int = 8002) -> None:
    app_url, auth_url = f"http://{HOST}:{app_port}", f"http://{HOST}:{auth_port}"
    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory(prefix="authapp-example-") as folder, contextlib.ExitStack() as stack:
        settings = {
            # Blank means the default: neither the environment nor .env may point this at a real database.
            **dict.fromkeys(SETTING_NAMES, ""),
            "PUBLIC_URL": auth_url,
            "ALLOWED_ORIGINS": app_url,
            "ACCESS_TOKEN_TTL": "20s",  # short enough to watch
            "DATA_DIR": folder,
            "ACCESS_LOG": "off",
        }
        auth = authapp.create_app(settings)
        # Windows cannot delete the folder while the database is open.
        site = auth.extensions["authapp"]
        stack.callback(site.services.database.engine.dispose)
        stack.callback(site.runtime.stop)
        auth_server = make_server(HOST, auth_port, auth, threaded=True)
        app_server = make_server(HOST, app_port, create_api(auth_url), threaded=True)
        threading.Thread(target=auth_server.serve_forever, daemon=True).start()
        print(f"Open {app_url}. Ctrl+C stops it, and forgets its accounts.", flush=True)
        app_server.serve_forever()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
