"""examples/flask_app, started as its first lines say."""

import sys

from authapp.flows.operator import administer
from tests.support.devices import EMAIL, PASSWORD, RemoteDevice, outcome
from tests.support.servers import ROOT, Node, free_port
from tests.support.site import OPERATOR


def test_the_example_guards_its_views_and_manages_sessions(site, settings, tmp_path):
    administer.create_user(site.services, OPERATOR, "help@example.com", PASSWORD, roles=["support"])
    port = free_port()
    command = [
        sys.executable,
        "-m",
        "flask",
        "--app",
        ROOT / "examples/flask_app/app.py",
        "run",
        "--port",
        port,
    ]

    prefixed = {f"AUTHAPP_{name}": value for name, value in settings.items()}
    with Node(tmp_path, {**prefixed, "PORT": port}, command) as node:
        ada, script, support = (RemoteDevice(node.url) for _ in range(3))
        assert "Your devices" in ada.send("GET", "/").text
        assert outcome(ada.call("GET", "/api/me")) == (401, "access_token_missing")

        ada.register()
        tokens = ada.send("POST", "/api/scripts", headers={"Authorization": f"Bearer {ada.access_token}"})
        script.body_token = tokens.json()["refresh_token"]
        script.refresh()
        assert script.call("GET", "/api/me").json() == {
            "email": EMAIL,
            "devices": ["Script", "Firefox on macOS"],
        }
        assert ada.call("DELETE", f"/api/scripts/{script.session_id}").json() == {"ended": True}
        assert outcome(script.call("GET", "/api/me")) == (401, "session_revoked")

        support.login("help@example.com")
        assert outcome(ada.call("POST", f"/api/users/{EMAIL}/sign-out")) == (403, "forbidden")
        assert outcome(support.call("POST", "/api/users/bob@example.com/sign-out")) == (404, "not_found")
        assert support.call("POST", f"/api/users/{EMAIL}/sign-out").json() == {"ended": 1}
        assert outcome(ada.call("GET", "/api/me")) == (401, "session_revoked")
