"""The entry point for `gunicorn wsgi:app` and `flask --app wsgi`."""

import sys

from gunicorn.arbiter import Arbiter

from authapp import SettingsError, create_app

try:
    app = create_app()
except SettingsError as error:
    print(f"Error: {error}", file=sys.stderr)
    # On any other exit code, gunicorn would start the worker again for ever.
    sys.exit(Arbiter.APP_LOAD_ERROR)
