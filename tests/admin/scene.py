"""People and crowds for the tests of the administration pages."""

import hashlib
import html
import re

import pyotp

from authapp.domain import audit, sessions, users
from authapp.domain.audit import Event
from authapp.flows.operator import administer
from authapp.infra import clock
from tests.support.site import DAY, OPERATOR

ADMIN_EMAIL = "root@example.com"
ADMIN = "/account/admin"


def new_admin(site, email=ADMIN_EMAIL):
    device = site.registered(email)
    administer.set_roles(site.services, OPERATOR, device.user["id"], ["admin"])
    return device


def page_of(device):
    return f"{ADMIN}/users/{device.user['id']}"


def words(response):
    """What a reader sees of the page's main part."""
    main = re.sub(r"</?(bdi|a|strong)\b[^>]*>", "", response.text.partition("<main")[2])
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", main)).split())


def logged(response):
    return re.findall(r'data-event="(\w+)"', response.text)


def turn_on_second_factor(device):
    secret = device.call("POST", "/auth/totp").json["secret"]
    code = pyotp.TOTP(secret).at(int(clock.now()))
    assert device.call("POST", "/auth/totp/confirm", {"code": code}).status_code == 200


def add_users(site, count):
    """Returns their ids, which are evenly spread and the same on every run."""
    crowd = [
        users.User(_id("user", n), f"user{n:05}@example.org", f"Person {n}", (), True, True, clock.now())
        for n in range(count)
    ]
    _insert(site, users.table, [users.as_row(user) for user in crowd])
    return [user.id for user in crowd]


def add_sessions(site, user_ids, count, *, ended_one_in=None):
    now = clock.now()
    alike = {"transport": "body", "remember": True, "amr": "pwd", "generation": 0, "token_digest": ""}
    alike |= {"device_label": "curl", "device_kind": "other", "spent_times": ""}
    alike |= {"created_at": now, "last_used_at": now, "access_expires_at": now + 900}
    alike |= {"expires_at": now + DAY, "max_expires_at": now + DAY}
    rows = [
        {
            **alike,
            "id": _id("session", n),
            "user_id": user_ids[n % len(user_ids)],
            "ended_at": now if ended_one_in and n % ended_one_in == 0 else None,
        }
        for n in range(count)
    ]
    _insert(site, sessions.table, rows)


def add_events(site, kind, moments, user_id=None, **facts):
    with site.services.database.transaction() as connection:
        audit.add(connection, [Event(kind, moment, user_id, **facts) for moment in moments])


def _id(kind, number):
    return hashlib.sha256(f"{kind}{number}".encode()).hexdigest()[:32]


def _insert(site, table, rows):
    with site.services.database.transaction() as connection:
        connection.execute(table.insert(), rows)
