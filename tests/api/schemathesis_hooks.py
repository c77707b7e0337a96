"""Loaded by schemathesis, to keep it signed in although many of its cases sign out or delete the account."""

import os
import secrets

import schemathesis

from tests.support.devices import RemoteDevice

device = RemoteDevice(os.environ["PUBLIC_URL"])


@schemathesis.auth(refresh_interval=None)
class SignedIn:
    def get(self, case, context):
        if not case.operation.definition.raw["security"]:
            return None
        if case.path == "/auth/refresh" or not device.verify().ok:
            assert device.register(f"{secrets.token_hex(8)}@example.com").status_code == 201
        return device

    def set(self, case, device, context):
        if case.path == "/auth/refresh":
            case.cookies["refresh_token"] = device.http.cookies["refresh_token"]
            return
        token = os.environ["METRICS_TOKEN"] if case.path == "/metrics" else device.access_token
        case.headers["Authorization"] = f"Bearer {token}"
        if case.method == "PATCH" and "session_id" in case.path_parameters:
            case.path_parameters["session_id"] = device.session_id
