"""deploy/nginx.conf in a real nginx, with only its ports, name and paths changed."""

import json
from types import SimpleNamespace

import pytest
import trustme

from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.devices import EMAIL, RemoteDevice, outcome
from tests.support.nginx import Nginx
from tests.support.servers import ROOT, free_port
from tests.support.site import MINUTE, token_in
from tests.support.watching import METRICS_TOKEN, log_lines


@pytest.fixture
def front(serve, tmp_path):
    authority, plain_port, port = trustme.CA(), free_port(), free_port()
    certificate = authority.issue_cert("localhost")
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "fullchain.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "privkey.pem")
    browser = RemoteDevice(f"https://localhost:{port}")
    browser.http.verify = str(tmp_path / "authority.pem")
    node = serve(
        PUBLIC_URL=browser.url,
        TRUSTED_PROXIES=1,
        METRICS_TOKEN=METRICS_TOKEN,
        BACKGROUND_JOBS="off",
        SERVICE_TOKEN="s" * 32,
    )

    config = (ROOT / "deploy/nginx.conf").read_text()
    for usual, actual in {
        "listen 80;": f"listen 127.0.0.1:{plain_port};",
        "listen 443 ": f"listen 127.0.0.1:{port} ",
        "listen [::]": "# listen [::]",
        "127.0.0.1:8000;": f"127.0.0.1:{node.port};",
        "auth.example.com": "localhost",
        "/etc/ssl/authapp": tmp_path,
        "/var/log/nginx": tmp_path,
    }.items():
        assert usual in config
        config = config.replace(usual, str(actual))
    with Nginx(tmp_path, port, config) as nginx:
        plain = RemoteDevice(f"http://localhost:{plain_port}")
        yield SimpleNamespace(nginx=nginx, node=node, browser=browser, plain=plain)


@pytest.mark.long
def test_it_serves_over_tls_and_refuses_in_the_error_format(front, tmp_path):
    ada = front.browser
    ada.http.headers.update({"X-Forwarded-For": "203.0.113.7", "X-Request-Id": "mine", "Origin": ada.url})

    registered = ada.register()
    assert (outcome(registered), outcome(ada.refresh())) == (201, 200)
    assert "__Secure-refresh_token" in ada.http.cookies
    assert "This device" in ada.send("GET", "/").text
    assert ada.sessions()[0]["ip"] == "127.0.0.1"
    request_id = registered.headers["X-Request-Id"]
    assert log_lines(front.node, request_id=request_id, route="/auth/register")
    assert f'"request_id":"{request_id}"' in (tmp_path / "authapp.access.log").read_text()

    assert (
        ada.send("GET", "/metrics", headers={"Authorization": f"Bearer {METRICS_TOKEN}"}).status_code == 404
    )
    as_backend = {"Authorization": f"Bearer {'s' * 32}"}
    assert (
        outcome(ada.send("PATCH", f"/auth/admin/users/{ada.user['id']}", json={}, headers=as_backend)) == 200
    )
    assert outcome(ada.login(password="x" * 65536)) == (413, "request_too_large")
    front.node.stop()
    refused = ada.refresh()
    assert (outcome(refused), refused.headers["Retry-After"]) == ((503, "unavailable"), "2")


@pytest.mark.long
def test_no_log_keeps_a_links_token_even_when_authapp_is_down(front, site, clock, tmp_path):
    ada = front.browser
    ada.register()
    ada.call("POST", "/auth/password/forgot", {"email": EMAIL})
    clock.advance(10 * MINUTE)
    token = token_in(site.take_mail()[-1])
    link = f"/account/reset-password?token={token}"

    moved = front.plain.send("GET", link, allow_redirects=False)
    assert (moved.status_code, moved.headers["Location"]) == (308, f"https://localhost{link}")
    assert ada.send("GET", link).status_code == 200
    ada.send("GET", link.replace("?", "%3F"))
    ada.send("GET", "/static/auth-client.js", headers={"Referer": ada.url + link})
    front.node.stop()
    assert ada.send("GET", link).status_code == 503
    front.nginx.stop()

    assert [path.name for path in tmp_path.glob("*.log") if token in path.read_text()] == []
    lines = map(json.loads, (tmp_path / "authapp.access.log").read_text().splitlines())
    statuses = [line["status"] for line in lines if line["path"] == "/account/reset-password"]
    assert statuses == ["308", "200", "404", "503"]
