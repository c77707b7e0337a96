"""An app that mounted a release changes to `Authapp` as it upgrades."""

import json

import pytest

from authapp import SettingsError
from tests.support.devices import EMAIL, PASSWORD, Device, outcome
from tests.support.projects import project  # noqa: F401
from tests.upgrade.releases import since_0_2

REGISTER = f"""
import authapp, flask
app = flask.Flask("shop")
authapp.mount(app, {{"BCRYPT_ROUNDS": 4, "BACKGROUND_JOBS": False}})
body = {{"email": {EMAIL!r}, "password": {PASSWORD!r}}}
reply = (http := app.test_client()).post("/auth/register", json=body)
print(flask.json.dumps([reply.json["access_token"], http.get_cookie("refresh_token", path="/auth/refresh").value]))
"""


@since_0_2
def test_it_is_told_what_to_set_and_nobody_is_signed_out(release, project):  # noqa: F811
    bare = {
        "DATABASE_URL": "sqlite:///shop.db",
        "PUBLIC_URL": "http://localhost:5000",
        "SECRET_KEY": "k" * 40,
    }
    project.write_env(**bare)
    tokens = json.loads(release.python(project.folder, {}, "-c", REGISTER))

    with pytest.raises(
        SettingsError, match=r"(?s)AUTHAPP_DATABASE_URL=.*AUTHAPP_PUBLIC_URL.*AUTHAPP_SECRET_KEY"
    ):
        project.extended()

    device = Device(project.extended(**{f"AUTHAPP_{name}": value for name, value in bare.items()}))
    device.access_token, device.refresh_token = tokens
    assert [outcome(device.verify()), outcome(device.refresh()), outcome(device.login())] == [200] * 3
