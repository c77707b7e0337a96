"""An installation that any version can serve, and its users, seen from outside."""

import contextlib
import email
import email.policy
import secrets
import time

import pyotp

from tests.support.devices import RemoteDevice, outcome
from tests.support.servers import wait_until
from tests.support.site import text_of, token_in

NEW_PASSWORD = "a different staple"
REVOKED = (401, "session_revoked")


class Installation:
    def __init__(self, folder, settings):
        self.folder, self.settings = folder, settings

    @contextlib.contextmanager
    def served_by(self, code, **more):
        with code.node(self.folder, {**self.settings, **more}) as node:
            yield node

    def command(self, code, *arguments, **more):
        return code.command(self.folder, {**self.settings, **more}, *arguments)

    def mail_to(self, email_address):
        paths = sorted(self.folder.glob("instance/mail/*.eml"))
        messages = [
            email.message_from_bytes(path.read_bytes(), policy=email.policy.default) for path in paths
        ]
        return [message for message in messages if email_address in message.get("To", "")]

    def mailed_token(self, email_address, page):
        """Waits for a message with a link to a page whose path has the word `page`."""

        def find():
            found = [each for each in self.mail_to(email_address) if f"/{page}" in text_of(each)]
            return found and token_in(found[-1])

        return wait_until(find)


@contextlib.contextmanager
def new_installation(request, backend, **more):
    """On SQLite it has the default paths, and the secrets that its first node generates."""
    folder = request.getfixturevalue("tmp_path_factory").mktemp("installation")
    common = {"PUBLIC_URL": "http://localhost:8000", "BCRYPT_ROUNDS": 4, "RATE_LIMITS": "off", **more}
    if backend == "sqlite":
        yield Installation(folder, common)
        return
    postgres, redis_server = request.getfixturevalue("postgres"), request.getfixturevalue("redis_server")
    keys = {name: secrets.token_hex(32) for name in ("SECRET_KEY", "JWT_ACCESS_SECRET", "JWT_REFRESH_SECRET")}
    url = postgres.new_database()
    yield Installation(folder, {**common, **keys, "DATABASE_URL": url, "REDIS_URL": redis_server.url})
    postgres.drop_database(url)


class Person(RemoteDevice):
    """One device of a new user. Cookies take no notice of ports, so they follow it from node to node."""

    def __init__(self, node, email_address=None):
        super().__init__(node.url)
        self.email = email_address or f"{secrets.token_hex(6)}@example.com"

    def at(self, node):
        self.url = node.url
        return self

    def post(self, path, **body):
        return self.call("POST", path, body)

    def sees_account_page(self):
        page = self.send("GET", "/account/security", allow_redirects=False)
        return page.status_code == 200 and self.email in page.text

    def add_second_factor(self):
        self.totp = pyotp.TOTP(self.post("/auth/totp").json()["secret"])
        self.recovery_codes = self.post("/auth/totp/confirm", code=self.totp.now()).json()["recovery_codes"]
        return self

    def next_code(self):
        """The present one may have been spent on setting up."""
        return self.totp.at(int(time.time()) + 30)

    def begin_sign_in(self):
        response = self.login(self.email)
        assert outcome(response) == (403, "mfa_required")
        return response.json()["mfa_token"]

    def sign_in_with(self, code):
        return self.post("/auth/login/totp", mfa_token=self.begin_sign_in(), code=code)


def registered(node, **fields):
    person = Person(node)
    assert outcome(person.register(person.email, **fields)) == 201
    return person


def another_device(person, node, **fields):
    device = Person(node, person.email)
    assert outcome(device.login(person.email, **fields)) == 200
    return device
