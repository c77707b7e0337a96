"""The import's parsers, without a database."""

import io

from authapp.domain import users
from authapp.domain.passwords.hashing import PasswordHasher
from authapp.domain.users import User
from authapp.importer import Options
from authapp.importer.facts import FactReader
from authapp.importer.reading import Reader, Summary
from authapp.importer.rows import BadRow
from authapp.infra.hash_queue import HashQueue

YEAR_2100 = 4_102_444_800
DEFAULTS = {"name": None, "roles": (), "is_active": True, "email_verified": False, "created_at": YEAR_2100}


def users_in(data, encoding=None, date_order=None):
    """The users and the bad rows."""
    options = Options(encoding=encoding, date_order=date_order)
    facts = FactReader(PasswordHasher(4, HashQueue(1)), None, options, now=YEAR_2100)
    users, bad = [], []
    for found in Reader(facts, options).read(io.BytesIO(data), Summary("users")):
        if isinstance(found, BadRow):
            bad.append(found)
        elif found.problems:
            bad.append(BadRow(found.row.line, " ".join(found.problems)))
        else:
            users.append(user_of(found.facts))
    return users, bad


def user_of(facts):
    own = {name: value for name, value in facts.items() if name in User.__dataclass_fields__}
    return User("", **DEFAULTS | own | {"claims": users.claims_from_json(facts.get("claims"))})
