import ssl
from pathlib import Path

import pytest
import trustme
from werkzeug import Response

from authapp.errors import SettingsError
from authapp.flows.operator.check.installation import check_installation
from authapp.methods.providers.visits import client_of
from authapp.settings import load_settings
from tests.support.provider import StandIn, set_out

ACME = {
    "PROVIDERS": "acme",
    "PROVIDER_ACME_ISSUER": "https://id.example/",
    "PROVIDER_ACME_CLIENT_ID": "id",
    "PROVIDER_ACME_CLIENT_SECRET": "hush",
}


def findings(site, part):
    return [(each.status, each.message) for each in check_installation(site.services) if each.part == part]


def test_the_named_providers_need_only_credentials_and_a_secret_may_be_a_file(tmp_path):
    (tmp_path / "secret").write_text("hush\n")
    given = {"PROVIDERS": "Google, microsoft,gitlab,github,my-firm"}
    given["PROVIDER_MY_FIRM_ISSUER"] = "https://login.microsoftonline.com/example.com/v2.0"
    for name in ("GOOGLE", "MICROSOFT", "GITLAB", "GITHUB", "MY_FIRM"):
        given |= {
            f"PROVIDER_{name}_CLIENT_ID": "id",
            f"PROVIDER_{name}_CLIENT_SECRET_FILE": tmp_path / "secret",
        }

    providers = load_settings(given).providers

    assert [(each.label, each.kind, each.issuer) for each in providers] == [
        ("Google", "google", "https://accounts.google.com"),
        ("Microsoft", "microsoft", "https://login.microsoftonline.com/common/v2.0"),
        ("GitLab", "openid", "https://gitlab.com"),
        ("GitHub", "github", "https://github.com"),
        ("My-firm", "microsoft", given["PROVIDER_MY_FIRM_ISSUER"]),
    ]
    assert {each.client_secret for each in providers} == {"hush"}
    assert "hush" not in repr(providers)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("PROVIDERS", "a/b"),
        ("PROVIDERS", "acme,ACME"),
        ("PROVIDER_ACME_ISSUER", ""),
        ("PROVIDER_ACME_ISSUER", "http://id.example"),
        ("PROVIDER_ACME_ISSUER", "http://127.0.0.1.example"),
        ("PROVIDER_ACME_ISSUER", "https://user:hush@id.example"),
        ("PROVIDER_ACME_ISSUER", "https://["),
        ("PROVIDER_ACME_CLIENT_ID", ""),
        ("PROVIDER_ACME_CLIENT_SECRET", "hush\nhush"),
        ("PROVIDER_ACME_LABEL", "two\nlines"),
        ("PROVIDER_ACME_SECRET", "hush"),
    ],
)
def test_a_wrong_setting_is_named(name, value):
    with pytest.raises(SettingsError, match=name) as caught:
        load_settings({**ACME, name: value})
    assert "hush" not in str(caught.value)


def test_check_tries_discovery_and_prints_the_redirect_uri(make_site, provider):
    site = make_site(**provider.settings(), PUBLIC_URL="https://example.com/id")
    register = "The redirect URI to register is https://example.com/id/account/providers/acme/callback"
    assert findings(site, "provider acme") == [("ok", f"Discovery works. {register}")]

    provider.document = {"issuer": "https://other.example"}
    [(status, message)] = findings(site, "provider acme")
    assert status == "failed"
    assert "another issuer, 'https://other.example'. Check PROVIDER_ACME_ISSUER" in message

    provider.spoiled = {"openid-configuration": Response(status=503)}
    [(status, message)] = findings(site, "provider acme")
    assert (status, message.endswith(register)) == ("warning", True)


def test_over_https_the_certificate_is_checked_and_the_cookie_is_the_hosts_own(
    make_site, listen, monkeypatch
):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    provider = StandIn(listen, tls)
    site = make_site(**provider.settings(), PUBLIC_URL="https://localhost/id")
    assert "The certificate was not accepted" in findings(site, "provider acme")[0][1]

    authority.cert_pem.write_to_path("authority.pem")
    monkeypatch.setenv("SSL_CERT_FILE", "authority.pem")
    client_of.cache_clear()
    device = site.device()
    callback = provider.approve(set_out(device, "/id/account/providers/acme"))

    assert [cookie.key[:16] for cookie in device.http._cookies.values()] == ["__Host-provider_"]
    assert device.http.get(callback).location == "/id/account/sessions"


def test_discovery_is_not_followed_from_https_to_http(make_site, listen, monkeypatch):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path("authority.pem")
    monkeypatch.setenv("SSL_CERT_FILE", "authority.pem")
    provider = StandIn(listen, tls)
    plain = provider.url.replace("https:", "http:")
    provider.spoiled = {"openid-configuration": Response(status=301, headers={"Location": plain})}

    [(status, message)] = findings(make_site(**provider.settings()), "provider acme")

    client_of.cache_clear()
    assert status == "failed"
    assert f"redirects to '{plain}', outside its origin" in message


def test_check_warns_of_settings_that_are_not_read(make_site, provider):
    lines = [f"{name}={value}" for name, value in provider.settings().items()]
    lines += ["PROVIDER_ACME_LABLE=Acme", "PROVIDER_GOOGLE_CLIENT_ID=id", "PROVIDER_ACME_CLIENT_ID_FILE=id"]
    Path(".env").write_text("\n".join(lines))

    assert [message for _, message in findings(make_site(BCRYPT_ROUNDS=10), "settings")] == [
        "PROVIDER_ACME_LABLE in .env is not a setting. Did you mean PROVIDER_ACME_LABEL?",
        "PROVIDER_ACME_CLIENT_ID_FILE in .env is not read. Only secrets and URLs can come from a file.",
        "PROVIDER_GOOGLE_CLIENT_ID is not read, because PROVIDERS does not list that provider.",
    ]


def test_the_providers_are_listed_and_without_any_the_pages_name_none(make_site, site):
    listed = site.device().call("GET", "/auth/providers").json
    assert listed == {"providers": [{"name": "acme", "label": "Acme"}]}
    assert "Continue with Acme" in site.device().page("/account/register").text

    plain = make_site()
    assert "Continue with" not in plain.device().page("/account/login").text
    assert "Linked accounts" not in plain.registered().page("/account/security").text


@pytest.mark.parametrize(
    ("host", "page", "status"),
    [
        ("www.example.com", "www.example.com", 400),
        ("example.com", "example.com", 200),
        ("behind-the-proxy:8000", "example.com", 200),
    ],
)
def test_a_sign_in_starts_only_where_its_cookie_will_come_back(make_site, provider, host, page, status):
    site = make_site(**provider.settings(), PUBLIC_URL="https://example.com/sso")
    headers = {"Referer": f"https://{page}/sso/account/login"}

    answer = site.device().http.post(
        "/sso/account/providers/acme", base_url=f"https://{host}", headers=headers
    )

    assert answer.status_code == status
    assert ('href="https://example.com/sso/account/login"' in answer.text) == (status == 400)
