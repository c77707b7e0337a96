"""The users table of a Laravel app. Fortify encrypts TOTP secrets with the app's key."""

from authapp.importer.systems.system import System, having

LARAVEL = System(
    "Laravel",
    having("password remember_token", "password two_factor_recovery_codes"),
    {"second_factor": ["two_factor_confirmed_at", "two_factor_enabled"]},
)
