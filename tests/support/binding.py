"""A device's key, and a scripted browser that uses it as Chrome does."""

import copy
import re
from urllib.parse import urlsplit

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from authapp.infra import clock
from tests.support.devices import Device

ORIGIN = "https://localhost"
PROOF, PERMIT = "device_proof", "device_permit"
REGISTER, PROVE = "/auth/binding/register", "/auth/binding/prove"
_QUOTA, _QUOTA_SECONDS = 6, 540


class DeviceKey:
    def __init__(self, algorithm="ES256", bits=2048):
        is_rsa, self.algorithm = algorithm.startswith(("RS", "PS")), algorithm
        self.private = (
            rsa.generate_private_key(65537, bits) if is_rsa else ec.generate_private_key(ec.SECP256R1())
        )
        self.jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(self.private.public_key(), as_dict=True)

    def sign(self, challenge, **header):
        return jwt.encode({"jti": challenge}, self.private, self.algorithm, {"typ": "dbsc+jwt", **header})

    def registration(self, offer):
        return {"Secure-Session-Response": self.sign(offer, jwk=self.jwk)}


def offer_in(response):
    found = re.search(r'challenge="([^"]+)"', response.headers.get("Secure-Session-Registration", ""))
    return found and found[1]


def challenge_in(response):
    found = re.match(r'"([^"]+)";id="', response.headers.get("Secure-Session-Challenge", ""))
    return found and found[1]


class Browser(Device):
    """On https, and it follows redirects. It knows nothing of binding, so it is Firefox, or a thief."""

    def __init__(self, app, prefix="", **options):
        super().__init__(app, **options)
        self.prefix, self.statuses = prefix, []

    def send(self, method, path, json=None, **options):
        return self.visit(self.prefix + path, method, **({} if json is None else {"json": json}), **options)

    def visit(self, url, method="GET", **options):
        for _ in range(20):
            response = self.request(method, url, **options)
            self.statuses.append(response.status_code)
            if response.status_code not in (302, 303, 307):
                return response
            url = response.headers["Location"]
            if response.status_code != 307:
                method, options = "GET", {"headers": options.get("headers")}
        raise AssertionError("too many redirects")

    def request(self, method, url, **options):
        return self.http.open(url, method=method, base_url=ORIGIN, **options)

    def page(self, path):
        return self.send("GET", path)

    def submit(self, path, **fields):
        return self.send("POST", path, data=fields)

    def use_node(self, app):
        self.http.application = app

    def cookies(self):
        return {re.sub("^__.*?-", "", name): each.value for (_, _, name), each in self.http._cookies.items()}

    def drop_cookie(self, name):
        for key in [key for key in self.http._cookies if key[2].endswith(name)]:
            del self.http._cookies[key]

    def copied(self):
        """A thief with every cookie."""
        thief = Browser(self.http.application, self.prefix, user_agent="curl/8", ip="203.0.113.66")
        thief.http._cookies = copy.deepcopy(self.http._cookies)
        return thief


class Chrome(Browser):
    """It fails the test on an answer for which Chrome would delete its key."""

    def __init__(self, app, prefix="", key=None):
        super().__init__(app, prefix)
        self.key, self.instructions, self.offer = key or DeviceKey(), None, None
        self.challenge = self.last_signed = None
        self.signing_times, self.proof_expires_at = [], 0
        # Whether it goes on to another page after signing in, alongside which Chrome gets its first proof.
        self.browses_on = True
        # Routes whose requests are served and whose replies are lost, and those that are not reached at all.
        self.losing, self.unreachable = set(), set()
        # Routes whose replies stop after the headers, so that only their cookies are taken.
        self.cut_short = set()

    def request(self, method, url, headers=None, **options):
        headers = dict(headers or {})
        if self.instructions and clock.now() >= self.proof_expires_at:
            self.drop_cookie(PROOF)
        if self._is_in_scope(url) and PROOF not in self.cookies() and (excuse := self.prove()):
            headers["Secure-Session-Skipped"] = excuse
        response = super().request(method, url, headers=headers, **options)
        if offer := offer_in(response):
            self.offer, self.challenge = offer, None
            self.take_offer()
        return response

    def take_offer(self):
        answer = self._post(REGISTER, self.key.registration(self.offer))
        if answer is not None and answer.status_code == 200:
            self._take(answer)
            if self.browses_on:
                self.prove()

    def prove(self):
        """Returns why it could not, if it could not."""
        for _ in range(3):
            headers = {"Sec-Secure-Session-Id": self.instructions["session_identifier"]}
            if self.challenge:
                if not (signed := self._sign()):
                    return "quota_exceeded"
                headers["Secure-Session-Response"] = signed
            answer = self._post(PROVE, headers)
            if answer is None or answer.status_code >= 500:
                return "unreachable"
            assert answer.status_code == 200 or (answer.status_code == 403 and challenge_in(answer))
            self.challenge = challenge_in(answer)
            if answer.status_code == 200:
                return self._take(answer)
        raise AssertionError("too many challenges")

    def _sign(self):
        if not self.last_signed or self.last_signed[0] != self.challenge:
            if sum(clock.now() - each < _QUOTA_SECONDS for each in self.signing_times) >= _QUOTA:
                return None
            self.signing_times.append(clock.now())
            self.last_signed = (self.challenge, self.key.sign(self.challenge))
        return self.last_signed[1]

    def _take(self, answer):
        self.instructions = answer.json if answer.json.get("continue", True) else None
        if self.instructions:
            self.proof_expires_at = clock.now() + int(
                re.search(r"Max-Age=(\d+)", answer.headers["Set-Cookie"])[1]
            )

    def _post(self, route, headers):
        if route in self.unreachable:
            return None
        before = copy.deepcopy(self.http._cookies)
        answer = super().request("POST", self.prefix + route, headers=headers)
        if route in self.losing:
            self.http._cookies = before
            return None
        return None if route in self.cut_short else answer

    def _is_in_scope(self, url):
        rules = self.instructions["scope"]["scope_specification"] if self.instructions else []
        path = urlsplit(url).path + "/"
        matching = [rule["type"] for rule in rules if path.startswith(rule["path"].rstrip("/") + "/")]
        return matching[-1:] == ["include"]
