"""Steps that many tests share, such as reading the last mail or setting up a second factor."""

import html
import re
from collections import Counter
from urllib.parse import urlsplit

import pyotp

from authapp.infra import clock
from authapp.infra.database.connections import metadata
from tests.support.devices import EMAIL, body_of, outcome
from tests.support.site import link_in, token_in

NEW_PASSWORD = "a different staple"
NEW_EMAIL = "countess@example.org"
WRONG, LIMITED = (401, "invalid_credentials"), (429, "rate_limited")
REVOKED, WRONG_CODE = (401, "session_revoked"), (401, "invalid_code")


def tally(responses):
    return dict(Counter(map(outcome, responses)))


def dump(site):
    """Every row of every table, as text."""
    return "\n".join(str(tuple(row)) for name in metadata.tables for row in site.sql(f"SELECT * FROM {name}"))


def subjects(site):
    return [message["Subject"] for message in site.take_mail()]


def last_mail(site):
    return site.take_mail()[-1]


def page_behind(message):
    link = urlsplit(link_in(message))
    return f"{link.path}?{link.query}"


def forgot(device, email=EMAIL, **options):
    return device.call("POST", "/auth/password/forgot", {"email": email}, **options)


def reset_token(site, email=EMAIL):
    assert outcome(forgot(site.device(), email)) == 202
    return token_in(last_mail(site))


def reset(device, token, password=NEW_PASSWORD):
    return device.call("POST", "/auth/password/reset", {"token": token, "new_password": password})


def confirm_address(site):
    assert (
        outcome(site.device().call("POST", "/auth/email/verify", {"token": token_in(last_mail(site))})) == 204
    )


def code_for(secret, steps_ahead=0):
    return pyotp.HOTP(secret).at(int(clock.now() // 30) + steps_ahead)


def enrol(device):
    """Returns the secret and the recovery codes. It spends the step before this one, so this one's code is free."""
    secret = body_of(device.call("POST", "/auth/totp"))["secret"]
    confirmed = device.call("POST", "/auth/totp/confirm", {"code": code_for(secret, -1)})
    return secret, body_of(confirmed)["recovery_codes"]


def first_step(device, **options):
    response = device.login(**options)
    assert outcome(response) == (403, "mfa_required")
    return body_of(response)["mfa_token"]


def second_step(device, mfa_token, code):
    return device.call("POST", "/auth/login/totp", {"mfa_token": mfa_token, "code": code})


def login_with_code(device, code, **options):
    return second_step(device, first_step(device, **options), code)


def field_of(page, name):
    tag = re.search(rf'<input[^>]*name="{name}"[^>]*>', page.text)[0]
    return html.unescape(re.search(r'value="([^"]*)"', tag)[1])


def secret_on(page):
    return re.search(r"otpauth://[^\"]*secret=(\w+)", page.text)[1]


def recovery_codes_on(page):
    return list(dict.fromkeys(re.findall(r"(?:[a-z2-7]{4}-){5}[a-z2-7]{4}", page.text)))
