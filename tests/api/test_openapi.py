"""/openapi.json is complete and true."""

import json
import re
import subprocess
import sys

import pyotp
import pytest
import schemathesis

from tests.support.authenticator import Key
from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.binding import PROVE, REGISTER, DeviceKey, challenge_in, offer_in
from tests.support.devices import EMAIL, PASSWORD
from tests.support.provider import StandIn, visit
from tests.support.servers import environment, free_port
from tests.support.site import MINUTE, token_in

SCHEMATHESIS_OPTIONS = (
    "--seed 1 --max-examples 10 --phases coverage,fuzzing --generation-database none --max-redirects 0 "
    "--suppress-health-check all --request-timeout 60 --no-color --checks all "
    # No schema can say that a password is not a common one, or that a link was mailed. The story below stands in.
    "--exclude-checks positive_data_acceptance"
)


def document_of(site):
    return site.device().send("GET", "/openapi.json").json


def operations_in(document):
    return {
        (method.upper(), path): operation
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    }


def test_it_is_valid_and_names_every_route_but_the_pages(site):
    document = document_of(site)

    schemathesis.openapi.from_dict(document).validate()
    assert operations_in(document).keys() == {
        (method, re.sub("<(.*?)>", r"{\1}", rule.rule))
        for rule in site.app.url_map.iter_rules()
        for method in rule.methods - {"HEAD", "OPTIONS"}
        if not rule.endpoint.startswith(("account.", "admin.", "static"))
    }
    names = [operation["operationId"] for operation in operations_in(document).values()]
    assert len(set(names)) == len(names)


def test_it_has_the_installations_own_url_and_cookie(make_site):
    document = document_of(make_site(PUBLIC_URL="https://example.com/sso"))

    assert document["servers"] == [{"url": "https://example.com/sso"}]
    assert document["components"]["securitySchemes"]["refreshCookie"]["name"] == "__Secure-refresh_token"


@pytest.mark.long
@pytest.mark.parametrize("signed_in", [False, True], ids=["stranger", "signed in"])
def test_schemathesis_finds_no_answer_that_it_does_not_allow(serve, signed_in):
    port = free_port()
    shared = {
        "PUBLIC_URL": f"http://127.0.0.1:{port}",
        "METRICS_TOKEN": "for-prometheus",
        "SERVICE_TOKEN": "s" * 32,
        # Without it a `username` is ignored, whatever it holds.
        "USERNAMES": "on",
    }
    # The stranger meets the limits, whose answers are in the document too.
    node = serve(PORT=port, RATE_LIMITS=not signed_in, BACKGROUND_JOBS="off", **shared)
    hooks = {"SCHEMATHESIS_HOOKS": "tests.api.schemathesis_hooks"} if signed_in else {}
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{shared['PUBLIC_URL']}/openapi.json"]

    run = subprocess.run(
        [*command, *SCHEMATHESIS_OPTIONS.split()],
        env=environment({**shared, **hooks, "NO_PROXY": "*"}),
        capture_output=True,
        text=True,
    )

    assert run.returncode == 0, run.stdout + run.stderr
    for served in (
        "POST /auth/refresh 200",
        "PATCH /auth/sessions/<session_id> 200",
        "DELETE /auth/profile 204",
    ):
        assert (served in node.log) == signed_in
    assert "GET /auth/profile 401" in node.log


class Witness:
    """Holds each answer to the document, read strictly: a member that it does not name is a fault too."""

    def __init__(self, document):
        for model in document["components"]["schemas"].values():
            model.setdefault("additionalProperties", False)
        self._schema, self._operations = schemathesis.openapi.from_dict(document), operations_in(document)
        self.unseen = {
            (*route, status)
            for route, operation in self._operations.items()
            for status in operation["responses"]
            if status < "400"
        }

    def expect(self, status, response):
        name = "{user_id}" if "/admin/" in response.request.path else "{session_id}"
        name = "{passkey_id}" if "/passkeys/" in response.request.path else name
        name = "{link_id}" if "/providers/" in response.request.path else name
        method, path = response.request.method, re.sub("[0-9a-f]{32}", name, response.request.path)
        assert response.status_code == status, response.text
        described = self._operations[method, path]["responses"][str(status)]
        assert list(described.get("content", [None])) == [response.mimetype]
        required = [name for name, header in described.get("headers", {}).items() if header["required"]]
        assert [name for name in required if name not in response.headers] == []
        self._schema[path][method].validate_response(response)
        self.unseen.discard((method, path, str(status)))
        return json.loads(response.text) if response.is_json else None


def test_every_success_that_it_describes_happens_as_described(make_site, clock, listen):
    """Generated requests cannot know a password, a code or a link."""
    site = make_site(METRICS_TOKEN="for-prometheus", SERVICE_TOKEN="s" * 32)
    witness, ada, phone = Witness(document_of(site)), site.device(), site.device()
    expect, new_password = witness.expect, {"new_password": PASSWORD + "!"}

    def link(page):
        (token,) = {token_in(each) for each in site.take_mail() if page in each.as_string()}
        return {"token": token}

    expect(302, ada.call("GET", "/auth/refresh"))
    expect(202, make_site(REQUIRE_EMAIL_VERIFICATION=True).device().register("bob@example.com"))
    expect(403, make_site(ALLOW_REGISTRATION=False).device().register())
    expect(403, make_site(REQUIRE_MFA=True).device().register("eve@example.com"))
    expect(201, ada.register(name="Ada"))
    expect(409, phone.register())
    for status in (302, 303):
        expect(status, ada.call("GET", "/auth/refresh?next=/"))
    linked = site.device()
    linked.page("/account/login")
    expect(200, linked.call("GET", "/auth/refresh"))
    for method in ("POST", "PUT", "PATCH", "DELETE"):
        expect(303, linked.call(method, "/auth/refresh/resend"))
        expect(307, ada.call(method, "/auth/refresh/resend?resend=1&next=/account/"))
    expect(302, linked.call("GET", "/auth/gate?redirect=1"))
    expect(401, linked.call("GET", "/auth/gate"))
    expect(200, make_site(PAGE_COOKIE_PATH="/").registered("gate@example.com").send("GET", "/auth/gate"))
    for path in ("verify", "sessions", "profile", "totp"):
        expect(200, ada.call("GET", f"/auth/{path}"))
    for method in ("POST", "PUT", "PATCH", "DELETE"):
        expect(200, ada.call(method, "/auth/verify"))
    for path in ("/.well-known/jwks.json", "/openapi.json", "/healthz", "/readyz"):
        expect(200, ada.call("GET", path))
    expect(200, ada.call("GET", "/metrics", headers={"Authorization": "Bearer for-prometheus"}))

    provider = StandIn(listen)
    grace = make_site(**provider.settings()).registered("grace@example.com")
    visit(grace, provider, "/account/providers/acme/link")
    expect(200, grace.call("GET", "/auth/providers"))
    (held,) = expect(200, grace.call("GET", "/auth/providers/links"))["links"]
    expect(204, grace.call("DELETE", f"/auth/providers/links/{held['id']}"))

    site.take_mail()
    expect(202, ada.call("POST", "/auth/email/resend"))
    expect(204, ada.call("POST", "/auth/email/verify", link("verify-email")))

    expect(200, phone.login(transport="body"))
    expect(200, phone.refresh())
    expect(200, ada.call("PATCH", f"/auth/sessions/{phone.session_id}", {"device_name": "Phone"}))
    expect(204, ada.call("DELETE", f"/auth/sessions/{phone.session_id}"))
    expect(401, phone.refresh())
    expect(204, phone.call("POST", "/auth/logout"))
    expect(204, phone.call("DELETE", "/auth/refresh", {"refresh_token": phone.refresh_token}))
    expect(204, ada.call("POST", "/auth/logout-all", {"keep_current": True}))

    clock.advance(11 * MINUTE)
    expect(403, ada.call("POST", "/auth/totp"))
    expect(200, ada.call("POST", "/auth/reauthenticate", {"password": PASSWORD}))
    secret = expect(200, ada.call("POST", "/auth/totp"))["secret"]
    expect(200, ada.call("POST", "/auth/totp/confirm", {"code": pyotp.TOTP(secret).at(int(clock.now))}))
    code = expect(200, ada.call("POST", "/auth/totp/recovery-codes"))["recovery_codes"][0]
    mfa_token = expect(403, ada.login())["mfa_token"]
    expect(401, ada.call("POST", "/auth/login/totp", {"mfa_token": mfa_token, "code": "wrong"}))
    expect(200, ada.call("POST", "/auth/login/totp", {"mfa_token": mfa_token, "code": code}))
    expect(204, ada.call("DELETE", "/auth/totp"))

    expect(204, ada.call("POST", "/auth/password", {"current_password": PASSWORD, **new_password}))
    expect(409, ada.call("DELETE", "/auth/password"))
    key = Key()
    for route in ("passkey-options", "login/passkey/options"):
        expect(200, ada.call("POST", f"/auth/{route}"))
    expect(201, key.add_to(ada))
    expect(200, key.sign_in(ada))
    expect(200, ada.call("POST", "/auth/reauthenticate/passkey/options"))
    expect(200, key.confirm(ada))
    expect(200, ada.call("GET", "/auth/passkeys"))
    expect(200, ada.call("PATCH", f"/auth/passkeys/{key.id}", {"name": "Laptop"}))
    expect(204, ada.call("DELETE", "/auth/password"))
    expect(200, ada.call("GET", "/auth/password"))
    expect(204, ada.call("POST", "/auth/password/add", new_password))
    expect(204, ada.call("DELETE", f"/auth/passkeys/{key.id}"))
    expect(401, key.sign_in(phone))
    expect(202, ada.call("POST", "/auth/password/forgot", {"email": EMAIL}))
    expect(
        204, ada.call("POST", "/auth/password/reset", {**link("reset-password"), "new_password": PASSWORD})
    )
    expect(200, ada.login())
    expect(202, ada.call("POST", "/auth/email", {"email": "new@example.com"}))
    expect(204, ada.call("POST", "/auth/email/confirm", link("confirm-email")))
    expect(200, ada.call("PATCH", "/auth/profile", {"name": "Countess"}))
    expect(204, ada.call("DELETE", "/auth/profile"))

    backend = site.device()
    backend.access_token = "s" * 32
    expect(201, backend.call("POST", "/auth/admin/invitations", {"email": EMAIL}))
    expect(201, ada.call("POST", "/auth/invitations/accept", {**link("invitation"), "password": PASSWORD}))
    expect(201, backend.call("POST", "/auth/admin/users", {"email": "cy@example.com"}))
    user = f"/auth/admin/users/{ada.user['id']}"
    expect(200, backend.call("PATCH", user, {"claims": {"tenant": 1}}))
    for path in ("/auth/admin/users", user, f"{user}/sessions"):
        expect(200, backend.call("GET", path))
    for path in (f"{user}/sessions", user):
        expect(204, backend.call("DELETE", path))

    bind_a_device(make_site(PUBLIC_URL="https://localhost", DEVICE_BINDING="enforce").device(), expect, clock)

    assert witness.unseen == set()


def bind_a_device(browser, expect, clock):
    key, offer = DeviceKey(), offer_in(browser.register("bound@example.com"))
    for status in (200, 400):
        expect(status, browser.send("POST", REGISTER, headers=key.registration(offer)))
    named = {"Sec-Secure-Session-Id": browser.session_id}
    expect(403, challenged := browser.send("POST", PROVE, headers=named))
    signed = {"Secure-Session-Response": key.sign(challenge_in(challenged))}
    expect(200, browser.send("POST", PROVE, headers=named | signed))
    expect(200, browser.send("POST", PROVE))
    clock.advance(MINUTE)
    for method in ("POST", "DELETE"):
        expect(307, browser.send(method, "/auth/refresh"))
        expect(401, browser.send(method, "/auth/refresh?proof_asked=3"))
        expect(503, browser.send(method, "/auth/refresh", headers={"Secure-Session-Skipped": "unreachable"}))
