"""A mounted app with no PUBLIC_URL does not know its port."""

from tests.support.authenticator import with_passkey
from tests.support.devices import Device, outcome


def test_passkeys_work_on_any_port_of_localhost_and_nowhere_else(mount):
    device = Device(mount())
    device.register()
    key = with_passkey(device, origin="http://localhost:5000")
    assert outcome(key.sign_in(device)) == 200
    for origin in ("http://localhost.example.net:5000", "http://other.localhost:5000"):
        assert outcome(key.sign_in(device, origin=origin)) == (401, "passkey_invalid")
