"""Settings: frozen, typed, and validated once at start-up."""

from authapp.settings.load import load_settings
from authapp.settings.model import Settings

__all__ = ["Settings", "load_settings"]
