"""An installation, and the test's own record of who holds what in it.

The record says only what must have stopped working. It reads nothing from the code's table of endings, so a mistake
there cannot hide itself. A new kind of secret gets a line in `World.attempt`.
"""

import contextlib
import itertools
import sqlite3
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from authapp.domain.devices import Client
from authapp.flows.operator import administer
from authapp.flows.sign_in.pipeline import SessionOptions
from authapp.infra.database.connections import metadata
from tests.support.provider import visit
from tests.support.site import link_in, text_of, token_in
from tests.support.steps import code_for, field_of, secret_on

ORIGIN = "http://auth.site.localhost:8000"
RP_IDS = ("auth.site.localhost", "site.localhost")
SERVICE_TOKEN = "s" * 32
SETTINGS = {
    "PUBLIC_URL": ORIGIN,
    "SERVICE_TOKEN": SERVICE_TOKEN,
    "USERNAMES": "on",
    # So that whatever is refused is refused by a rule, and not because it ran out or met a limit.
    "RATE_LIMITS": "off",
    "ACCESS_TOKEN_TTL": "12h",
    "REAUTH_WINDOW": "12h",
    # Redis could not be put back after the checks.
    "REDIS_URL": "",
}

OWNER, OUTSIDER = "owner", "outsider"
MAILBOXES = {
    "ada@clinic.example": OWNER,
    "ada@home.example": OWNER,
    "eve@evil.example": OUTSIDER,
    # The "i" has a second dot.
    "ada@cli\u0307nic.example": OUTSIDER,
}
IN_PUNYCODE = {"ada@xn--clinic-ryd.example": "ada@cli\u0307nic.example"}
# Those in one group are the same, or look alike. The last is in Cyrillic.
USERNAMES = [("countess1", "COUNTESS1", "countessl"), ("copa", "\u0441\u043e\u0440\u0430")]

FIRST_STEPS, SECOND_FACTORS = ("password", "provider", "passkey"), ("passkey", "totp")
LINKS = {
    "verify-email": "verification link",
    "confirm-email": "email change link",
    "reset-password": "reset link",
    "accept-invitation": "invitation",
}
MAILED = ("verification link", "email change link", "reset link")
# The others work again when a ban is lifted or an email address is verified, as they should.
NEVER_COME_BACK = (*LINKS.values(), "session", "waiting sign-in", "set-up", "recovery code", "passkey answer")
NONE, BY_MAIL, DIRECT = range(3)


@dataclass(eq=False)
class Account:
    id: str
    email: str
    # None once a theft or an operator may have let both people in.
    owner: str | None
    username: str | None = None
    is_active: bool = True
    is_verified: bool = False
    # Whether the holder may have shown that the email address is theirs.
    may_be_proven: bool = False
    # False once a reset may have removed a squatter's second factor.
    factors_are_known: bool = True
    # The mailboxes that someone has shown, or an operator has said, to be this account's.
    confirmed: set = field(default_factory=set)
    emails: set = field(default_factory=set)
    browsers: set = field(default_factory=set)
    # How well the account has to be reachable after the step.
    reach: int = BY_MAIL


@dataclass(eq=False)
class Secret:
    """Anything that opens an account, or helps to."""

    kind: str
    value: object
    account: Account | None
    known_to: set
    # Why it must not work any more.
    ended_by: str | None = None
    # What else its kind needs, such as the email address of a link or the browser of a session.
    facts: dict = field(default_factory=dict)


@dataclass
class Entry:
    """What came of trying a secret."""

    worked: bool
    user_id: str | None = None
    mfa_token: str | None = None
    offered_secret: str | None = None
    recovery_codes: tuple = ()


class World:
    def __init__(self, sites, provider, clock):
        self.sites, self.site, self.provider, self.clock = sites, sites[0], provider, clock
        self.accounts, self.secrets, self.deleted_emails = {}, [], set()
        self.is_deputy_in_office = True
        self._numbers = itertools.count()
        self.browsers = {OWNER: self.site.device(), OUTSIDER: self.site.device()}
        self.staff = {
            name: self.backend("POST", "/users", {"email": f"{name}@staff.example", "roles": ["admin"]}).json[
                "id"
            ]
            for name in ("root", "deputy")
        }

    def new_password(self):
        return f"walking staple {next(self._numbers)} battery"

    def backend(self, method, path, body=None):
        device = self.site.device()
        device.access_token = SERVICE_TOKEN
        return device.call(method, f"/auth/admin{path}", body)

    def administrator(self, name="root"):
        """A browser in which one of the staff is signed in."""
        device = self.site.device()
        granted = administer.vouch_for(self.site.services, Client(), self.staff[name], SessionOptions())
        device.http.set_cookie("access_token", granted.page_token, path="/account")
        return device

    def change_rp_id(self):
        self.site = self.sites[self.site is self.sites[0]]

    def here(self, device):
        """The device, talking to the installation as it is set up now."""
        device.http.application = self.site.app
        return device

    def client_of(self, session):
        device = self.site.device()
        device.access_token = session.value
        return device

    def add(self, kind, value, account, known_to, **facts):
        self.secrets.append(secret := Secret(kind, value, account, set(known_to), facts=facts))
        return secret

    def live(self, *kinds, account=None, person=None):
        return [
            each
            for each in self.secrets
            if each.kind in kinds
            and not each.ended_by
            and account in (None, each.account)
            and (person is None or person in each.known_to)
        ]

    def end(self, why, account, *kinds, but=None):
        for each in self.live(*kinds, account=account):
            each.ended_by = None if each is but else why

    def main_account(self):
        """The one that most steps work on."""
        return next(iter(self.accounts.values()), None)

    def with_email(self, email):
        return next((each for each in self.accounts.values() if each.email == email), None)

    def look(self, maker=None):
        """Read the accounts as the admin API shows them. Returns the one that is new, if any."""
        new = None
        for user in self.backend("GET", "/users").json["users"]:
            if user["id"] not in self.staff.values():
                if user["id"] not in self.accounts:
                    new = self.accounts[user["id"]] = Account(user["id"], user["email"], maker)
                account = self.accounts[user["id"]]
                account.email, account.is_active = user["email"], user["is_active"]
                account.is_verified, account.username = user["email_verified"], user["username"]
                account.emails.add(account.email)
        return new

    def read_mail(self):
        """Each link's kind, token and mailbox."""
        return [
            (
                LINKS[urlsplit(link_in(each)).path.rpartition("/")[2]],
                token_in(each),
                IN_PUNYCODE.get(each["To"], each["To"]),
            )
            for each in self.site.take_mail()
            if "token=" in text_of(each)
        ]

    def hand_out_mail(self, account=None, **facts):
        return [
            self.add(
                kind,
                token,
                None if kind == "invitation" else account or self.with_email(to),
                [MAILBOXES[to]],
                to=to,
                **facts,
            )
            for kind, token, to in self.read_mail()
        ]

    def attempt(self, secret, device, password="a staple for the checks"):
        """Try a secret by its public route. It leaves the record as it is."""
        account, value, post = (
            secret.account,
            secret.value,
            lambda path, **body: device.call("POST", f"/auth/{path}", body),
        )
        match secret.kind:
            case "password":
                answer = device.login(account.username or account.email, value)
                is_shown = account.username and answer.status_code != 200 and "example" in answer.text
                assert not is_shown, "a sign-in by username showed the email address"
                return entry_of(answer)
            case "passkey":
                return entry_of(value.sign_in(device))
            case "passkey answer":
                return entry_of(post("login/passkey", **value))
            case "provider":
                return self.visit_provider(device, value)
            case "session":
                return Entry(self.client_of(secret).verify().status_code == 200, account.id)
            case "waiting sign-in":
                return Entry(
                    post("login/totp", mfa_token=value, code="0").json["error"] != "mfa_token_invalid",
                    account.id,
                )
            case "verification link":
                return entry_of(post("email/verify", token=value))
            case "email change link":
                return entry_of(post("email/confirm", token=value))
            case "reset link":
                return entry_of(post("password/reset", token=value, new_password=password))
            case "invitation":
                return entry_of(post("invitations/accept", token=value, password=password))
            case "set-up":
                return entry_of(post("totp/confirm", code=code_for(value)))

    def answer(self, factor, mfa_token, device):
        """Try a secret as the second step."""
        if factor.kind == "passkey":
            asked = device.call("POST", "/auth/login/passkey/options", {"mfa_token": mfa_token})
            if asked.status_code != 200:
                return Entry(False)
            body = {
                "credential": factor.value.get(asked.json, rp_id=factor.facts["rp_id"]),
                "mfa_token": mfa_token,
            }
            return entry_of(device.call("POST", "/auth/login/passkey", body))
        code = factor.value if factor.kind == "recovery code" else code_for(factor.value, 1)
        return entry_of(device.call("POST", "/auth/login/totp", {"mfa_token": mfa_token, "code": code}))

    def visit_provider(
        self, device, subject, email=None, is_verified=False, path="/account/providers/acme", **fields
    ):
        self.provider.claims = {"sub": subject, "email": email, "email_verified": is_verified}
        self.provider.userinfo = {"sub": subject}
        page = visit(device, self.provider, path, **fields)
        if 'name="mfa_token"' in page.text:
            offered = secret_on(page) if "otpauth://" in page.text else None
            return Entry(True, mfa_token=field_of(page, "mfa_token"), offered_secret=offered)
        if any(cookie.startswith("refresh_token=") for cookie in page.headers.getlist("Set-Cookie")):
            return entry_of(device.refresh())
        return Entry(page.status_code == 303 and "provider_linked" in page.location)


def entry_of(response):
    assert response.status_code < 500, response.text
    body = response.json or {}
    if body.get("error") == "mfa_required":
        return Entry(
            True, mfa_token=body["mfa_token"], offered_secret=body.get("enrollment", {}).get("secret")
        )
    user_id = body.get("user", {}).get("id")
    return Entry(response.status_code < 400, user_id, recovery_codes=body.get("recovery_codes", ()))


@contextlib.contextmanager
def without_a_trace(site):
    """Put the database back afterwards, so that a check changes nothing of what it checks."""
    database = site.services.database
    if database.engine.dialect.name == "sqlite":
        # Many times as fast as the general way below.
        copy, original = sqlite3.connect(":memory:"), sqlite3.connect(database.engine.url.database)
        with contextlib.closing(copy), contextlib.closing(original):
            original.execute("PRAGMA synchronous = OFF")
            original.backup(copy)
            yield
            copy.backup(original)
        return
    with database.read() as connection:
        before = {
            table: connection.execute(table.select()).mappings().all() for table in metadata.sorted_tables
        }
    yield
    with database.write() as connection:
        for table in reversed(before):
            connection.execute(table.delete())
        for table, rows in before.items():
            if rows:
                connection.execute(table.insert(), rows)
