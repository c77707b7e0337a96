"""A stand-in for an OpenID provider and for GitHub, whose every answer a test can spoil."""

import base64
import functools
import hashlib
import html
import json
import re
import secrets
import threading
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa
from werkzeug import Request, Response

from authapp.infra import clock
from tests.support.devices import EMAIL

CLIENT_ID, CLIENT_SECRET = "the-client", "the:client+secret"
ACCESS_TOKEN = "an-access-token-of-the-provider"


@functools.cache
def key_named(_name):
    return rsa.generate_private_key(65537, 2048)


def without_none(fields):
    return {name: value for name, value in fields.items() if value is not None}


class StandIn:
    """In `claims`, `document`, `reply` and `user`, a value replaces the usual one, and None leaves it out."""

    def __init__(self, listen, tls=None):
        server = listen(Request.application(self._serve))
        if tls:
            server.socket, server.ssl_context = tls.wrap_socket(server.socket, server_side=True), tls
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        self.claims, self.document, self.key_fields, self.userinfo = {}, {}, {}, {"sub": "ada-1"}
        self.user, self.emails = {}, [{"email": EMAIL, "primary": True, "verified": True}]
        self.key_name, self.reply = "first", {}
        # By the last part of the path: a Response, or a function that makes one.
        self.spoiled = {}
        self.requests, self.asked, self._codes = [], None, {}
        self.released = threading.Event()

    def settings(self, name="acme", path=""):
        prefix = f"PROVIDER_{name.upper()}_"
        values = {"ISSUER": self.url + path, "CLIENT_ID": CLIENT_ID, "CLIENT_SECRET": CLIENT_SECRET}
        return {"PROVIDERS": name, **{prefix + ending: value for ending, value in values.items()}}

    def approve(self, url, **more):
        """What the provider's own pages do. Returns where they send the browser."""
        assert url.startswith(self.url)
        self.asked = asked = dict(parse_qsl(urlsplit(url).query))
        self._codes[code := secrets.token_hex(8)] = asked
        query = urlencode(without_none({"code": code, "state": asked["state"], **more}))
        return f"{urlsplit(asked['redirect_uri']).path}?{query}"

    def hang(self):
        self.released.wait(60)
        return Response(status=503)

    def sign(self, claims):
        return jwt.PyJWS().encode(
            json.dumps(claims).encode(), key_named(self.key_name), "RS256", {"kid": self.key_name}
        )

    def _serve(self, request):
        self.requests.append(part := request.path.rpartition("/")[2])
        if (spoiled := self.spoiled.get(part)) is not None:
            return spoiled if isinstance(spoiled, Response) else spoiled()
        if part == "authorize":
            session = f"session={secrets.token_hex(8)}; HttpOnly"
            return Response(
                status=302, headers={"Location": self._back_from(request.url), "Set-Cookie": session}
            )
        if part in ("userinfo", "user", "emails"):
            assert request.headers["Authorization"] == f"Bearer {ACCESS_TOKEN}"
        answers = {
            "openid-configuration": self.discovery,
            "keys": self._keys,
            "token": lambda: self._tokens(request),
            "access_token": lambda: self._tokens(request),
            "userinfo": lambda: self.userinfo,
            "user": lambda: without_none({"id": 42, "login": "ada", "name": None, **self.user}),
            "emails": lambda: self.emails,
        }
        return Response(json.dumps(answers[part]()), mimetype="application/json")

    def _back_from(self, url):
        path = self.approve(url)
        return self.asked["redirect_uri"] + path[path.index("?") :]

    def discovery(self):
        paths = {"authorization": "authorize", "token": "token", "userinfo": "userinfo"}
        endpoints = {f"{name}_endpoint": f"{self.url}/{path}" for name, path in paths.items()}
        return without_none(
            {"issuer": self.url, "jwks_uri": f"{self.url}/keys", **endpoints, **self.document}
        )

    def _keys(self):
        public = json.loads(jwt.algorithms.RSAAlgorithm.to_jwk(key_named(self.key_name).public_key()))
        return {"keys": ["junk", {"kty": "?"}, {**public, "kid": self.key_name, **self.key_fields}]}

    def _tokens(self, request):
        form, basic = request.form, request.authorization
        sent = (basic.username, basic.password) if basic else (form["client_id"], form["client_secret"])
        if (tuple(map(unquote, sent)) if basic else sent) != (CLIENT_ID, CLIENT_SECRET):
            return {"error": "invalid_client"}
        asked = self._codes.get(form["code"], {})
        challenge = base64.urlsafe_b64encode(hashlib.sha256(form["code_verifier"].encode()).digest())
        expected = asked.get("code_challenge"), asked.get("redirect_uri")
        # A code works again and again, so that it is authapp that has to refuse a replay.
        if (challenge.decode().rstrip("="), form["redirect_uri"]) != expected:
            return {"error": "invalid_grant"}
        now = int(clock.now())
        usual = {"iss": self.url, "sub": "ada-1", "aud": CLIENT_ID, "iat": now, "exp": now + 600}
        person = {"email": EMAIL, "email_verified": True, "name": "Ada", "auth_time": now}
        claims = without_none({**usual, **person, "nonce": asked["nonce"], **self.claims})
        tokens = {"access_token": ACCESS_TOKEN, "token_type": "Bearer", "id_token": self.sign(claims)}
        return without_none(tokens | self.reply)


def set_out(device, path="/account/providers/acme", **fields):
    """Press a provider's button. Returns the URL at the provider."""
    page = device.submit(path, **fields)
    assert page.status_code == 200, page.text
    return html.unescape(re.search(r'content="0; url=([^"]+)"', page.text)[1])


def visit(device, provider, path="/account/providers/acme", **fields):
    """There and back. Returns the callback's answer."""
    return device.http.get(provider.approve(set_out(device, path, **fields)))
