"""Sign-ins a second with a passkey, beside those with a password at bcrypt's real cost, and after a long history."""

import base64
import hashlib
import json
import secrets
import struct
from collections import deque
from collections.abc import Iterable

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from fido2 import cbor
from fido2.cose import ES256

from benchmarks.harness.accounts import BROWSER, PASSWORD, new_email, register
from benchmarks.harness.bench import Bench
from benchmarks.harness.clients import CONNECTIONS, Repeater, dealt, find, http_request, json_field
from benchmarks.harness.load import Measurement
from benchmarks.harness.options import Options
from benchmarks.harness.population import Population, write_history
from benchmarks.harness.product import PUBLIC_URL, Installation
from benchmarks.harness.report import TARGET_COLUMNS, progress, ratio_row, table
from benchmarks.harness.rounds import Contender, Schedule, run_rounds
from benchmarks.harness.web_server import Reply, WebServer

FULL, QUICK = Schedule(rounds=5, seconds=6), Schedule(rounds=1, seconds=2)
LEAST_RATIO = 30
# So many that each signs in about as often as one of the password's users, and has as long a history.
PASSKEY_USERS = LEAST_RATIO * CONNECTIONS
# Short rounds, since each sign-in adds to its user's history.
FULL_HISTORY_ROUNDS, QUICK_HISTORY_ROUNDS = Schedule(rounds=15, seconds=1), Schedule(rounds=1, seconds=0.5)
FULL_HISTORY, QUICK_HISTORY = 5_000, 200
# Other people's sessions. Without them PostgreSQL would read the whole table for everyone alike.
FULL_CROWD, QUICK_CROWD = Population(100_000), Population(2_000)
LEAST_SPEED_KEPT = 0.9
CHALLENGE = json_field("challenge")
# The user is present and verified; and at registration, a key follows.
FLAGS, FLAGS_WITH_KEY = 0x05, 0x45


def run(bench: Bench, options: Options) -> list[str]:
    return [*_beside_passwords(bench, options), *_after_a_history(bench, options)]


def _beside_passwords(bench: Bench, options: Options) -> list[str]:
    installation = Installation.on_postgres(bench, "sign_ins")
    server, for_set_up = installation.serve(BCRYPT_ROUNDS="12"), installation.serve()
    progress("registering")
    passwords = Contender("password", server, [_password_user(server) for _ in range(CONNECTIONS)])
    users = [PasskeyUser(for_set_up) for _ in range(CONNECTIONS if options.quick else PASSKEY_USERS)]
    passkeys = Contender("passkey", server, [PasskeyUsers(share) for share in dealt(users)])
    run_rounds([passwords, passkeys], QUICK if options.quick else FULL)

    # A passkey's sign-in is two requests.
    rates = {"password": passwords.rate, "passkey": passkeys.rate / 2}
    ratio = ratio_row(
        "passkey sign-ins, to password sign-ins", rates["passkey"] / rates["password"], LEAST_RATIO
    )
    return [
        table(TARGET_COLUMNS, [ratio]),
        table(("sign-in", "a second"), [(name, f"{rate:,.1f}") for name, rate in rates.items()]),
    ]


def _after_a_history(bench: Bench, options: Options) -> list[str]:
    """Each connection has one user, since one user's sign-ins wait for each other."""
    count = QUICK_HISTORY if options.quick else FULL_HISTORY
    progress(f"writing histories of {count:,} sessions")
    installation = Installation.on_postgres(bench, "histories")
    installation.migrate()
    with bench.postgres.connect("histories") as database:
        (QUICK_CROWD if options.quick else FULL_CROWD).write(database)
        server = installation.serve()
        users = [PasskeyUser(server) for _ in range(CONNECTIONS)]
        write_history(database, [user.first_session_id for user in users], count)
    new, old = (
        NewUsers("no ended sessions", server, []),
        Contender(f"{count:,} ended sessions", server, users),
    )
    run_rounds([new, old], QUICK_HISTORY_ROUNDS if options.quick else FULL_HISTORY_ROUNDS)

    ratio = ratio_row(
        f"passkey sign-ins with {old.name}, to those with none", old.rate / new.rate, LEAST_SPEED_KEPT
    )
    most = max(len(requests) for each in new.rounds for requests in each.latencies_by_client) // 2
    rows = [(each.name, f"{each.rate / 2:,.1f}") for each in (new, old)]
    return [
        table(TARGET_COLUMNS, [ratio]),
        table(("a passkey's user begins with", "sign-ins a second"), rows),
        f"Those with none are new in each round, and had at most {most} by its end.",
    ]


class NewUsers(Contender):
    """Registers other users for each round, so that they gather no history."""

    def measure(self, seconds: float) -> Measurement:
        self.clients = [PasskeyUser(self.server) for _ in range(CONNECTIONS)]
        return super().measure(seconds)


def _password_user(server: WebServer) -> Repeater:
    email = new_email()
    headers = _same_browser(register(server, email))
    body = json.dumps({"email": email, "password": PASSWORD})
    return Repeater([http_request("POST", "/auth/login", headers, body)])


def _same_browser(registered: Reply) -> dict[str, str]:
    """A browser that is new to the account would have each sign-in send mail."""
    return {**BROWSER, "Cookie": f"device_id={registered.cookies()['device_id']}"}


class PasskeyUser:
    """Asks for a challenge and answers it, in turn."""

    def __init__(self, server: WebServer) -> None:
        registered = register(server, new_email())
        self._headers = _same_browser(registered)
        self.first_session_id: str = registered.json()["session_id"]
        self._key, self._id = ec.generate_private_key(ec.SECP256R1()), secrets.token_bytes(32)
        self._challenge: str | None = None

        bearer = {"Authorization": f"Bearer {registered.json()['access_token']}"}
        options = server.call("POST", "/auth/passkey-options", {}, bearer).accepted().json()
        self._handle = options["user"]["id"]
        server.call("POST", "/auth/passkeys", self._created(options["challenge"]), bearer).accepted()

    @property
    def is_signing_in(self) -> bool:
        return self._challenge is not None

    def next_request(self) -> bytes:
        if self._challenge is None:
            return http_request("POST", "/auth/login/passkey/options", self._headers)
        return http_request(
            "POST", "/auth/login/passkey", self._headers, json.dumps(self._signed(self._challenge))
        )

    def take_reply(self, reply: bytes) -> None:
        self._challenge = find(CHALLENGE, reply).decode() if self._challenge is None else None

    def _created(self, challenge: str) -> object:
        key = cbor.encode(ES256.from_cryptography_key(self._key.public_key()))
        data = (
            _authenticator_data(FLAGS_WITH_KEY)
            + bytes(16)
            + struct.pack(">H", len(self._id))
            + self._id
            + key
        )
        return self._body(
            clientDataJSON=_text(_client_data("create", challenge)),
            attestationObject=_text(cbor.encode({"fmt": "none", "attStmt": {}, "authData": data})),
        )

    def _signed(self, challenge: str) -> object:
        data, client_data = _authenticator_data(FLAGS), _client_data("get", challenge)
        signature = self._key.sign(data + hashlib.sha256(client_data).digest(), ec.ECDSA(SHA256()))
        return self._body(
            clientDataJSON=_text(client_data),
            authenticatorData=_text(data),
            signature=_text(signature),
            userHandle=self._handle,
        )

    def _body(self, **response: str) -> object:
        return {"credential": {"rawId": _text(self._id), "type": "public-key", "response": response}}


class PasskeyUsers:
    """They take turns on one connection."""

    def __init__(self, users: Iterable[PasskeyUser]) -> None:
        self._users = deque(users)

    def next_request(self) -> bytes:
        return self._users[0].next_request()

    def take_reply(self, reply: bytes) -> None:
        self._users[0].take_reply(reply)
        if not self._users[0].is_signing_in:
            self._users.rotate(-1)


def _authenticator_data(flags: int) -> bytes:
    return hashlib.sha256(b"localhost").digest() + struct.pack(">BI", flags, 0)


def _client_data(ceremony: str, challenge: str) -> bytes:
    return json.dumps({"type": f"webauthn.{ceremony}", "challenge": challenge, "origin": PUBLIC_URL}).encode()


def _text(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()
