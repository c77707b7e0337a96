"""The sign-in methods. docs/architecture.md says how to add one.

A small method is one file. A larger one is a folder, in which __init__.py has the class that the pipeline knows it
by, flows.py its rules, routes.py its JSON routes and pages.py its pages.
"""

from authapp.methods.passkeys import Passkeys
from authapp.methods.password import Password
from authapp.methods.providers import Providers
from authapp.methods.recovery_codes import RecoveryCodes
from authapp.methods.totp import Totp
from authapp.web.method import WebMethod

# In the order in which pages show them, and in which those that read one field are tried.
METHODS: list[WebMethod] = [Password(), Passkeys(), Providers(), Totp(), RecoveryCodes()]
