"""The entry point for `gunicorn wsgi:app`, `waitress-serve wsgi:app` and `flask --app wsgi`."""

import sys

from authapp import SettingsError, create_app

# gunicorn's exit code for an app that cannot be loaded. On any other, it would start the worker again for ever.
_APP_LOAD_ERROR = 4

try:
    app = create_app()
except SettingsError as error:
    print(f"Error: {error}", file=sys.stderr)
    sys.exit(_APP_LOAD_ERROR)
