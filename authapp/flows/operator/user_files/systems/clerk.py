"""The CSV file from Clerk's dashboard."""

import re

from authapp.flows.operator.user_files import values
from authapp.flows.operator.user_files.systems.system import Computed, System, having


def _is_listed(listed: object, email: object) -> bool:
    return values.word(email) in re.split(r"[|,;\s]+", values.word(listed))


CLERK = System(
    "Clerk",
    having("primary_email_address verified_email_addresses"),
    {"email_verified": [Computed(_is_listed, "verified_email_addresses", "primary_email_address")]},
    caveat="Clerk's export holds no bans, locks or roles. Give those in a second file, or set them afterwards.",
)
