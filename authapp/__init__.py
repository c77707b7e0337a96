"""Sign-in and device sessions for web and native apps. The names listed here are the whole public API."""

from authapp.app import create_app
from authapp.errors import AuthappError, Refusal, SettingsError

__all__ = ["AuthappError", "Refusal", "SettingsError", "create_app"]
