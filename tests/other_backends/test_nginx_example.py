"""examples/nginx/auth_request.conf in a real nginx, between authapp and a service that echoes what it gets."""

from types import SimpleNamespace

import pytest
from flask import Flask, request

from authapp.flows.operator import administer
from tests.support.devices import EMAIL, RemoteDevice, outcome
from tests.support.nginx import Nginx
from tests.support.servers import ROOT, free_port
from tests.support.site import MINUTE, OPERATOR

CLAIMED = {
    spelling: "mallory"
    for name in ("X-Auth-User-Id", "X-Auth-Email", "X-Auth-Roles", "X-Auth-Session-Id")
    for spelling in (name, name.replace("-", "_"), name.replace("-", "."))
}


def echoing_service(seen):
    app = Flask("service")

    @app.route("/api/<path:_rest>", methods=["GET", "POST"])
    def echo(_rest):
        seen.append({name: value for name, value in request.headers if "auth" in name.lower()})
        return {"error": "the service's own", "length": len(request.data)}, int(
            request.args.get("status", 200)
        )

    return app


@pytest.fixture
def proxy(make_site, listen, tmp_path):
    port, seen = free_port(), []
    url = f"http://127.0.0.1:{port}"
    site = make_site(PUBLIC_URL=url, TRUSTED_PROXIES=1)
    server = listen(site.app)
    config = (ROOT / "examples/nginx/auth_request.conf").read_text()
    for usual, actual in {8080: port, 8000: server.port, 9000: listen(echoing_service(seen)).port}.items():
        config = config.replace(f"127.0.0.1:{usual};", f"127.0.0.1:{actual};")
    # As a deployment would for a service that takes uploads.
    config = config.replace("location /api/ {", "location /api/ { client_max_body_size 5m;")
    with Nginx(tmp_path, port, config):
        ada = RemoteDevice(url)
        assert outcome(ada.register()) == 201
        yield SimpleNamespace(site=site, server=server, ada=ada, seen=seen)


def test_the_service_is_told_who_is_asking_and_the_client_has_no_say(proxy):
    ada = proxy.ada
    who = {"X-Auth-User-Id": ada.user["id"], "X-Auth-Email": EMAIL, "X-Auth-Session-Id": ada.session_id}

    assert outcome(ada.call("GET", "/api/notes", headers=CLAIMED)) == 200
    administer.set_roles(proxy.site.services, OPERATOR, ada.user["id"], ["editor", "staff"])
    ada.refresh()
    upload = ada.call("POST", "/api/notes", headers=CLAIMED, data=b"x" * 2_000_000)

    assert upload.json()["length"] == 2_000_000
    assert proxy.seen == [who, {**who, "X-Auth-Roles": "editor,staff"}]
    assert outcome(ada.call("GET", "/api/notes?status=500")) == (500, "the service's own")


def test_a_refusal_keeps_its_code_and_never_reaches_the_service(proxy, clock):
    ada, stranger = proxy.ada, RemoteDevice(proxy.ada.url)

    missing = stranger.call("POST", "/api/notes", {"text": "hello"}, headers=CLAIMED)
    assert (outcome(missing), missing.headers["WWW-Authenticate"]) == (
        (401, "access_token_missing"),
        "Bearer",
    )
    clock.advance(15 * MINUTE)
    assert outcome(ada.call("GET", "/api/notes")) == (401, "access_token_expired")
    ada.refresh()
    ada.call("POST", "/auth/logout")
    assert outcome(ada.call("GET", "/api/notes")) == (401, "session_revoked")
    assert ada.call("GET", "/_verify").status_code == 404
    assert proxy.seen == []


def test_an_outage_is_503_and_not_a_sign_out(proxy):
    proxy.site.sql("ALTER TABLE sessions RENAME TO out_of_reach")
    assert outcome(proxy.ada.verify()) == (503, "unavailable")
    without_database = proxy.ada.call("POST", "/api/notes.html", {})
    proxy.server.shutdown()
    proxy.server.server_close()
    without_authapp = proxy.ada.call("GET", "/api/notes")

    for answer in (without_database, without_authapp):
        assert outcome(answer) == (503, "unavailable")
        assert (answer.headers["Retry-After"], answer.headers["Content-Type"]) == ("2", "application/json")
    assert proxy.seen == []
