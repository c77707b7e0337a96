"""The ways to prove who you are, a folder each. docs/architecture.md says how to add one."""

from authapp.methods.passkeys.pages import Passkeys
from authapp.methods.password.pages import Password
from authapp.methods.providers import Providers
from authapp.methods.recovery_codes import RecoveryCodes
from authapp.methods.totp.pages import Totp
from authapp.web.method import WebMethod

# In the order in which pages show them, and in which those that read one field are tried.
METHODS: list[WebMethod] = [
    Password(),
    Passkeys(),
    Providers(),
    Totp(),
    RecoveryCodes(),
]
