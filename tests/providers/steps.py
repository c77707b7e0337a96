import re

import pyotp

from tests.support.devices import outcome
from tests.support.provider import visit

LINK, CONFIRM = "/account/providers/acme/link", "/account/providers/acme/confirm"


def entered(site, provider, path="/account/providers/acme", **fields):
    """A device that has signed in through the provider."""
    device = site.device()
    assert visit(device, provider, path, **fields).status_code == 303
    assert device.refresh().status_code == 200
    return device


def with_authenticator(device, clock):
    totp = pyotp.TOTP(device.call("POST", "/auth/totp").json["secret"])
    assert outcome(device.call("POST", "/auth/totp/confirm", {"code": totp.at(clock.now)})) == 200
    clock.advance(60)
    return totp


def count(site, table):
    return site.sql(f"SELECT count(*) FROM {table}")[0][0]


def is_untouched(site):
    return [count(site, table) for table in ("users", "sessions", "provider_links")] == [0, 0, 0]


def links_of(device):
    return device.call("GET", "/auth/providers/links").json["links"]


def hidden(page, name):
    return re.search(rf'name="{name}" value="([^"]+)"', page.text)[1]
