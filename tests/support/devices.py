"""Clients with a cookie jar of their own: each plays one device."""

import requests

EMAIL = "ada@example.com"
PASSWORD = "correct horse battery"
FIREFOX_ON_MAC = "Mozilla/5.0 (Macintosh; Intel Mac OS X 10.15; rv:140.0) Gecko/20100101 Firefox/140.0"
SAFARI_ON_IPHONE = (
    "Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X) AppleWebKit/605.1.15 "
    "(KHTML, like Gecko) Version/18.0 Mobile/15E148 Safari/604.1"
)


def body_of(response):
    return response.json() if callable(response.json) else response.json


def outcome(response):
    """The status, with the error code if there is one: 200, or (401, "session_revoked")."""
    return (
        response.status_code
        if response.status_code < 400
        else (response.status_code, body_of(response)["error"])
    )


def set_cookies(response):
    """The Set-Cookie headers of a test client's response, by name, in order."""
    return {header.partition("=")[0]: header for header in response.headers.getlist("Set-Cookie")}


class Api:
    """The JSON API, keeping the tokens that it is handed."""

    access_token = session_id = user = body_token = None

    def call(self, method, path, json=None, headers=None, **options):
        """With the access token, if there is one."""
        bearer = {"Authorization": f"Bearer {self.access_token}"} if self.access_token else {}
        return self._keep(
            self.send(method, path, json=json, headers={**bearer, **(headers or {})}, **options)
        )

    def register(self, email=EMAIL, password=PASSWORD, **more):
        return self._keep(
            self.send("POST", "/auth/register", json={"email": email, "password": password, **more})
        )

    def login(self, email=EMAIL, password=PASSWORD, **more):
        return self._keep(
            self.send("POST", "/auth/login", json={"email": email, "password": password, **more})
        )

    def refresh(self, key=None):
        body = {"refresh_token": self.body_token} if self.body_token else None
        headers = {"Idempotency-Key": key} if key else {}
        return self._keep(self.send("POST", "/auth/refresh", json=body, headers=headers))

    def verify(self):
        return self.call("GET", "/auth/verify")

    def sessions(self):
        return body_of(self.call("GET", "/auth/sessions"))["sessions"]

    def _keep(self, response):
        if response.status_code in (200, 201) and "access_token" in (body := body_of(response) or {}):
            self.access_token, self.session_id, self.user = (
                body["access_token"],
                body["session_id"],
                body["user"],
            )
            self.body_token = body.get("refresh_token")
        return response


class Device(Api):
    """Talks to an app in this process."""

    def __init__(self, app, user_agent=FIREFOX_ON_MAC, ip="127.0.0.1"):
        self.http = app.test_client()
        self.http.environ_base.update(HTTP_USER_AGENT=user_agent, REMOTE_ADDR=ip)

    def send(self, method, path, json=None, **options):
        return self.http.open(path, method=method, **({} if json is None else {"json": json}), **options)

    def page(self, path):
        return self.http.get(path, follow_redirects=True)

    def submit(self, path, **fields):
        return self.http.post(path, data=fields, follow_redirects=True)

    @property
    def refresh_token(self):
        cookie = self.http.get_cookie("refresh_token", path="/auth/refresh")
        return self.body_token or (cookie and cookie.value)

    @refresh_token.setter
    def refresh_token(self, token):
        if self.body_token:
            self.body_token = token
        else:
            self.http.set_cookie("refresh_token", token, path="/auth/refresh")

    def lose_access_cookie(self):
        self.http.delete_cookie("access_token", path="/account")


class RemoteDevice(Api):
    """Talks to a running server."""

    def __init__(self, url, user_agent=FIREFOX_ON_MAC):
        self.url, self.http = url, requests.Session()
        self.http.trust_env = False
        self.http.headers.update({"User-Agent": user_agent, "Connection": "close"})

    def send(self, method, path, **options):
        return self.http.request(method, self.url + path, timeout=60, **options)
