"""The table of a Rails app that uses Devise, with or without devise-two-factor."""

from authapp.importer.systems.system import System, having

DEVISE = System(
    "Devise",
    having(
        "encrypted_password reset_password_token",
        "encrypted_password remember_created_at",
        "encrypted_password otp_required_for_login",
    ),
    {"second_factor": ["otp_required_for_login"]},
    caveat="If the app sets Devise's pepper, no password will match. Find out with --try-password. "
    "By default Devise lifts a lock after an hour, and leaves locked_at set until the next sign-in. "
    "Unless your app bans by locking, add --lift-locks.",
)
