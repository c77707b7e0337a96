"""The fast lane cannot be told from the views, and gives way to other people's code."""

import contextlib
import json
import logging
import random
import secrets

import flask
import pytest
import redis
import sqlalchemy as sa

import authapp
from authapp.binding import keys
from authapp.domain.sessions.rotation import Rotation
from tests.support.backends import sqlite_only
from tests.support.binding import DeviceKey
from tests.support.devices import PASSWORD, Device, outcome
from tests.support.watching import METRICS_TOKEN, scrape

SEED, STEPS = 10, 500
APP_ORIGIN = "https://app.example"
DEVICE_KEY = DeviceKey()
ODD_HEADERS = [
    {"Secure-Session-Skipped": "unreachable"},
    {"Origin": "http://localhost"},
    {"Origin": APP_ORIGIN},
    {"Origin": "https://evil.example"},
    {"Sec-Fetch-Site": "cross-site"},
    {"Referer": "https://evil.example/page"},
    {"Idempotency-Key": "short"},
    {"Idempotency-Key": "a key of some length"},
    {"X-Forwarded-For": "203.0.113.7"},
    *(
        {"Host": host}
        for host in ("LOCALHOST:8000", "a..b", "a b", "[::1]:80", "localhost:0", "localhost:99999")
    ),
    *({"Authorization": value} for value in ("", "Bearer ", "Bearer x", "Basic eDp5")),
    *({"Content-Type": value} for value in ("text/plain", "application/json; charset=UTF-8", "")),
]
ODD_BODIES = ["", "{}", "{", "[]", '{"refresh_token":1}', '{"refresh_token":"undefined"}', " " * 70_000]


def count_requests_that_reach_flask(app, monkeypatch):
    reached, dispatch = [], app.full_dispatch_request
    monkeypatch.setattr(
        app, "full_dispatch_request", lambda: reached.append(flask.request.path) or dispatch()
    )
    return reached


class Script:
    """Clients that mostly behave. Given one seed and the same answers, it sends the same requests."""

    def __init__(self, site, clock, monkeypatch):
        self.site, self.clock, self.dice = site, clock, random.Random(SEED)
        self.answers, self.people, self.is_sending = [], 0, False
        monkeypatch.setattr(secrets, "token_bytes", self.random_bytes)
        self.clients = [self.new_client() for _ in range(4)]

    def random_bytes(self, count):
        """Fixed within a request, since one that leaves the lane has drawn a salt in vain."""
        return (random.Random(len(self.answers)) if self.is_sending else self.dice).randbytes(count)

    def new_client(self):
        self.people += 1
        transport = self.dice.choice(["cookie", "body"])
        device = self.site.registered(f"zoë{self.people}@example.com", transport=transport)
        client = {
            "device": device,
            "access": device.access_token,
            "tokens": [device.refresh_token],
            "more": "",
        }
        if transport == "cookie" and self.site.services.binding.is_on and self.dice.random() < 0.8:
            offer = self.site.services.binding.tickets.offer(device.session_id, "no permit")
            keys.register(self.site.services, DEVICE_KEY.sign(offer, jwk=DEVICE_KEY.jwk))
            return client | {"proofs": [""]}
        return client | {"proofs": None}

    def proof_cookie(self, client):
        """Of a bound session: mostly a new one, and at times an old one or none."""
        services, session_id, proofs = self.site.services, client["device"].session_id, client["proofs"]
        if not proofs:
            return ""
        signed = DEVICE_KEY.sign(services.binding.tickets.challenge(session_id, self.clock.now))
        if answer := keys.prove(services, session_id, signed):
            proofs.append(f"; device_proof={answer.proof}")
        return self.dice.choice([proofs[-1]] * 4 + ["", self.dice.choice(proofs)])

    def step(self):
        client = self.dice.choice(self.clients)
        actions = {
            self.refresh: 20,
            self.verify: 15,
            self.wait: 3,
            self.reauthenticate: 0.3,
            self.sign_out: 0.5,
        }
        self.dice.choices(list(actions), list(actions.values()))[0](client)

    def sometimes(self, odd, usual):
        return self.dice.choice(odd) if self.dice.random() < 0.1 else usual

    def send(self, method, path, headers, data=""):
        for _ in range(3):
            headers |= self.sometimes(ODD_HEADERS, {})
        self.is_sending = True
        response = self.site.app.test_client(use_cookies=False).open(
            path + self.sometimes(["?a=1", "/"], ""),
            method=self.sometimes(["HEAD", "PUT", "OPTIONS"], method),
            headers={"X-Request-Id": f"step-{len(self.answers)}", **headers},
            data=data,
        )
        self.is_sending = False
        # Werkzeug lists the allowed methods in no fixed order.
        kept = [header for header in response.headers if header[0] != "Allow"]
        self.answers.append((response.status, kept, response.data))
        return response

    def refresh(self, client):
        tokens = client["tokens"]
        token = self.sometimes([*tokens[-3:], tokens[-1][:-2], ""], tokens[-1])
        if bool(client["device"].body_token) != self.sometimes([True, False], False):
            headers, data = {}, json.dumps({"refresh_token": token})
        else:
            twin = self.sometimes([f"; refresh_token={tokens[0]}", "; other=1"], "")
            headers, data = {"Cookie": f"refresh_token={token}{twin}{client['more']}"}, ""
            headers["Cookie"] += self.proof_cookie(client)
        headers["Content-Type"] = "application/json"
        response = self.send("POST", "/auth/refresh", headers, self.sometimes(ODD_BODIES, data))
        body = response.get_json(silent=True) or {}
        if "access_token" in body:
            client["access"] = body["access_token"]
            cookie = response.headers.get("Set-Cookie", "").partition(";")[0].partition("refresh_token=")[2]
            tokens.append(body.get("refresh_token") or cookie or tokens[-1])
        elif body.get("error") in ("session_revoked", "session_expired"):
            client.update(self.new_client())

    def verify(self, client):
        self.site.sync_blacklist()
        self.send("GET", "/auth/verify", {"Authorization": f"Bearer {client['access']}"})

    def wait(self, _client):
        self.clock.advance(self.dice.choice([1, 60, 1000]))

    def reauthenticate(self, client):
        device = client["device"]
        device.access_token = client["access"]
        device.call("POST", "/auth/reauthenticate", {"password": PASSWORD})
        if reauth_token := device.http.get_cookie("reauthenticated"):
            client["more"] = f"; reauthenticated={reauth_token.value}"

    def sign_out(self, client):
        client["device"].call("POST", "/auth/logout")


@pytest.mark.long
@pytest.mark.parametrize("binding", ["off", "enforce"])
def test_the_same_requests_get_the_same_answers_logs_and_metrics(
    make_site, backend, binding, request, clock, tmp_path, monkeypatch, caplog
):
    caplog.set_level(logging.INFO)
    began = clock.now

    def play(name, *, through_views, **more):
        clock.now = began
        site = make_site(
            DATA_DIR=tmp_path / name,
            METRICS_TOKEN=METRICS_TOKEN,
            ALLOWED_ORIGINS=APP_ORIGIN,
            TRUSTED_PROXIES=1,
            RATE_LIMITS="off",
            DEVICE_BINDING=binding,
            **more,
        )
        if through_views:
            site.app.before_request(lambda: None)
        reached = count_requests_that_reach_flask(site.app, monkeypatch)
        caplog.clear()
        script = Script(site, clock, monkeypatch)
        for _ in range(STEPS):
            script.step()
        lines = [getattr(record, "fields", {}) for record in caplog.records]
        seen = {
            "log": [line | {"ms": 0} for line in lines if line.get("request_id", "").startswith("step-")],
            "metrics": {
                key: total for key, total in scrape(site.device()).items() if key[0].endswith("total")
            },
            "events": site.events(),
            "sessions": site.sql("SELECT * FROM sessions ORDER BY id"),
        }
        return script.answers, seen, reached

    in_lane, seen_in_lane, reached_past_lane = play("lane", through_views=False)
    with contextlib.ExitStack() as stack:
        elsewhere = {}
        if backend == "postgres":
            postgres = request.getfixturevalue("postgres")
            elsewhere["DATABASE_URL"] = url = postgres.new_database()
            stack.callback(postgres.drop_database, url)
            with redis.Redis.from_url(request.getfixturevalue("redis_server").url) as connection:
                connection.flushall()
        in_views, seen_in_views, reached = play("views", through_views=True, **elsewhere)

    for ours, theirs in zip(in_lane, in_views, strict=True):
        assert ours == theirs
    assert seen_in_lane == seen_in_views
    assert len(seen_in_lane["log"]) == len(in_lane)
    assert {status[:3] for status, _, _ in in_lane} >= {"200", "400", "401", "403", "404", "405", "413"}
    assert any(status.startswith("307") for status, _, _ in in_lane) == (binding == "enforce")
    for path in ("/auth/refresh", "/auth/verify"):
        assert reached.count(path) - reached_past_lane.count(path) > STEPS / 10


@sqlite_only
@pytest.mark.parametrize("transport", ["cookie", "body"])
def test_the_limit_on_refreshing_holds_in_the_lane(site, transport, monkeypatch):
    device = site.registered(transport=transport)
    site.sql("UPDATE sessions SET budget_used_until = created_at + 299")
    reached = count_requests_that_reach_flask(site.app, monkeypatch)
    assert [outcome(device.refresh()) for _ in range(3)] == [200, 200, (429, "rate_limited")]
    assert reached == ["/auth/refresh"]


@sqlite_only
@pytest.mark.parametrize(
    ("error", "answer"),
    [(sa.exc.TimeoutError(), (503, "unavailable")), (ZeroDivisionError(), (500, "internal_error"))],
)
def test_a_rotation_that_fails_is_answered_and_not_tried_again(site, monkeypatch, error, answer):
    device, attempts = site.registered(), []

    def fail(*arguments):
        attempts.append(arguments)
        raise error

    monkeypatch.setattr(Rotation, "attempt", fail)
    assert outcome(device.refresh()) == answer
    assert len(attempts) == 1


def wrap_views(app, note):
    for endpoint, view in app.view_functions.items():
        app.view_functions[endpoint] = lambda view=view, **values: note() or view(**values)


ADDITIONS = {
    "before_request": lambda app, note: app.before_request(note),
    "after_request": lambda app, note: app.after_request(lambda response: note() or response),
    "teardown_request": lambda app, note: app.teardown_request(note),
    "teardown_appcontext": lambda app, note: app.teardown_appcontext(note),
    "url_value_preprocessor": lambda app, note: app.url_value_preprocessor(note),
    "a blueprint's hook": lambda app, note: app.before_request_funcs["auth"].append(note),
    "a wrapped view": wrap_views,
    "request_started": lambda app, note: flask.request_started.connect(note, app),
    "request_finished, from any app": lambda _app, note: flask.request_finished.connect(note),
    "request_tearing_down": lambda app, note: flask.request_tearing_down.connect(note, app),
    "appcontext_pushed": lambda app, note: flask.appcontext_pushed.connect(note, app),
    "appcontext_tearing_down": lambda app, note: flask.appcontext_tearing_down.connect(note, app),
    "appcontext_popped": lambda app, note: flask.appcontext_popped.connect(note, app),
}


@sqlite_only
@pytest.mark.parametrize("addition", ADDITIONS)
def test_added_code_runs_for_every_request(make_site, addition):
    device, site, calls = make_site().registered(transport="body"), make_site(), []
    device.http = site.app.test_client()

    def note(*_arguments, **_options):
        calls.append(1)

    ADDITIONS[addition](site.app, note)
    try:
        assert (outcome(device.refresh()), outcome(device.verify())) == (200, 200)
    finally:
        flask.request_finished.disconnect(note)
    assert len(calls) == 2


@sqlite_only
def test_flask_still_refuses_an_untrusted_host(site):
    device = site.registered()
    site.app.config["TRUSTED_HOSTS"] = ["auth.example"]
    assert outcome(device.verify()) == outcome(device.refresh()) == (400, "invalid_request")


@sqlite_only
def test_a_mounted_app_has_the_lane_whatever_hooks_its_host_has(settings, monkeypatch):
    host, reached = flask.Flask("host"), []
    authapp.mount(host, {**settings, "BACKGROUND_JOBS": "off"})
    host.before_request(lambda: None)
    device = Device(host)
    device.register()
    monkeypatch.setattr(flask.Flask, "full_dispatch_request", reached.append)
    with flask.request_started.connected_to(reached.append, host):
        assert (outcome(device.refresh()), outcome(device.verify())) == (200, 200)
    assert reached == []
    host.extensions["authapp"].services.database.engine.dispose()
