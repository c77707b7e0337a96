"""ASP.NET Identity's table AspNetUserTokens. Its table of users has the usual spellings."""

from authapp.importer.systems.system import Computed, System, having

ASP_NET_TOKENS = System(
    "ASP.NET Identity",
    having("UserId LoginProvider Name Value"),
    {
        # `Name` is the token's.
        "name": [],
        "totp_secret": [
            Computed(lambda value, name: value if name == "AuthenticatorKey" else None, "Value", "Name")
        ],
    },
    # A key is made as soon as the user opens the page that shows it.
    is_switch_elsewhere=True,
)
