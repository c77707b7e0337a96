"""The systems whose exports are recognised, a description each. The first that recognises a file reads it."""

from authapp.flows.operator.user_files.rows import plain_name
from authapp.flows.operator.user_files.systems.asp_net import ASP_NET_TOKENS
from authapp.flows.operator.user_files.systems.auth0 import AUTH0, AUTH0_HASHES
from authapp.flows.operator.user_files.systems.clerk import CLERK
from authapp.flows.operator.user_files.systems.devise import DEVISE
from authapp.flows.operator.user_files.systems.django import DJANGO, DJANGO_DEVICES, DJANGO_TABLE
from authapp.flows.operator.user_files.systems.firebase import FIREBASE
from authapp.flows.operator.user_files.systems.flask_security import FLASK_SECURITY
from authapp.flows.operator.user_files.systems.keycloak import KEYCLOAK
from authapp.flows.operator.user_files.systems.laravel import LARAVEL
from authapp.flows.operator.user_files.systems.supabase import SUPABASE, SUPABASE_FACTORS
from authapp.flows.operator.user_files.systems.system import System
from authapp.flows.operator.user_files.writing import ALWAYS_WRITTEN, COLUMNS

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
