"""The entry point for `gunicorn wsgi:app` and `flask --app wsgi`."""

from authapp import SettingsError, create_app

try:
    app = create_app()
except SettingsError as error:
    raise SystemExit(f"Error: {error}") from None
