"""The systems whose exports are recognised, a description each. The first that recognises a file reads it."""

from authapp.importer.rows import plain_name
from authapp.importer.systems.asp_net import ASP_NET_TOKENS
from authapp.importer.systems.auth0 import AUTH0, AUTH0_HASHES
from authapp.importer.systems.clerk import CLERK
from authapp.importer.systems.devise import DEVISE
from authapp.importer.systems.django import DJANGO, DJANGO_DEVICES, DJANGO_TABLE
from authapp.importer.systems.firebase import FIREBASE
from authapp.importer.systems.flask_security import FLASK_SECURITY
from authapp.importer.systems.keycloak import KEYCLOAK
from authapp.importer.systems.laravel import LARAVEL
from authapp.importer.systems.supabase import SUPABASE, SUPABASE_FACTORS
from authapp.importer.systems.system import System
from authapp.importer.writing import ALWAYS_WRITTEN, COLUMNS

# It comes first, so that no user's email address can make our export pass for another system's.
OUR_EXPORT = System(
    "", lambda cells: {*map(plain_name, ALWAYS_WRITTEN)} <= cells.keys() <= {*map(plain_name, COLUMNS)}
)

SYSTEMS = (
    OUR_EXPORT,
    DJANGO,
    DJANGO_TABLE,
    DJANGO_DEVICES,
    FLASK_SECURITY,
    FIREBASE,
    KEYCLOAK,
    CLERK,
    SUPABASE,
    SUPABASE_FACTORS,
    DEVISE,
    LARAVEL,
    AUTH0_HASHES,
    AUTH0,
    ASP_NET_TOKENS,
)
