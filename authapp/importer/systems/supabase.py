"""Supabase's tables auth.users and auth.mfa_factors."""

from authapp.importer import values
from authapp.importer.systems.system import Computed, System, having

SUPABASE = System(
    "Supabase",
    having(
        "raw_app_meta_data",
        "raw_user_meta_data",
        "encrypted_password aud",
        "encrypted_password email_confirmed_at",
    ),
    {
        # `role` is the database's, and users can write to their own raw_user_meta_data.
        "roles": ["roles", "raw_app_meta_data.roles", "raw_app_meta_data.role"],
        "name": [
            "name",
            "raw_user_meta_data.full_name",
            "raw_user_meta_data.name",
            "raw_user_meta_data.display_name",
        ],
        "first_name": ["first_name", "raw_user_meta_data.first_name"],
        "last_name": ["last_name", "raw_user_meta_data.last_name"],
        # `confirmed_at` is also set by a confirmed phone number.
        "email_verified": ["email_confirmed_at", "email_verified"],
    },
    caveat="Supabase keeps second factors in auth.mfa_factors. If you use them, give that table as a second file.",
)
SUPABASE_FACTORS = System(
    "Supabase",
    having("user_id factor_type status"),
    {
        "second_factor": [Computed(lambda status: values.word(status) == "verified", "status")],
        "totp_secret": [
            Computed(lambda secret, kind: secret if kind == "totp" else None, "secret", "factor_type")
        ],
    },
)
