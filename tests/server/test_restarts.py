"""gunicorn's signals, --preload, and a port that systemd holds."""

import json
import signal
import socket
import sys

import pytest

from tests.support.backends import postgres_only
from tests.support.devices import EMAIL, PASSWORD, RemoteDevice, outcome
from tests.support.servers import ROOT, SERVE, Node, environment, wait_until
from tests.support.watching import METRICS_TOKEN, log_lines, refreshing_throughout, scrape, workers_of


def signed_in_devices(node, count=3):
    RemoteDevice(node.url).register()
    devices = [RemoteDevice(node.url) for _ in range(count)]
    assert {outcome(device.login()) for device in devices} == {200}
    return devices


def hang_up(node, workers):
    """Returns once the earlier workers are gone."""
    earlier = wait_until(lambda: len(workers_of(node)) == workers and workers_of(node))
    node.process.send_signal(signal.SIGHUP)
    wait_until(lambda: all(log_lines(node, message=f"Worker exiting (pid: {pid})") for pid in earlier))


@pytest.mark.long
def test_hup_applies_new_settings_and_drops_no_request(serve, tmp_path):
    node = serve(WEB_CONCURRENCY=2, METRICS_TOKEN=METRICS_TOKEN)
    devices = signed_in_devices(node)
    del devices[0].http.headers["Connection"]

    with refreshing_throughout(devices):
        (tmp_path / ".env").write_text("ACCESS_TOKEN_TTL=5m\n")
        hang_up(node, workers=2)

    assert devices[0].refresh().json()["expires_in"] == 300
    assert scrape(devices[0])["refreshes_total", "rotate"] == len(log_lines(node, route="/auth/refresh"))


@pytest.mark.long
@postgres_only
def test_preloaded_workers_have_their_own_connections_jobs_and_request_ids(settings, tmp_path):
    config = ["-c", ROOT / "gunicorn.conf.py"]
    command = [sys.executable, "-m", "gunicorn", *config, "--preload", "wsgi:app"]
    with Node(tmp_path, {**settings, "WEB_CONCURRENCY": 2}, command) as node:
        devices = signed_in_devices(node)

        with refreshing_throughout(devices):
            hang_up(node, workers=2)

        devices[0].call("POST", "/auth/logout")
        assert outcome(devices[0].verify()) == (401, "session_revoked")
        devices[0].call("POST", "/auth/password/forgot", {"email": EMAIL})
        mail = settings["DATA_DIR"] / "mail"
        wait_until(lambda: any("reset-password" in path.read_text() for path in mail.glob("*.eml")))
        ids = [line["request_id"] for line in log_lines(node, logger="authapp.access")]
        assert len(set(ids)) == len(ids)
        assert log_lines(node, level="error") == []


@pytest.mark.long
def test_term_finishes_the_request_in_hand_and_exits_cleanly(serve):
    node, body = serve(), json.dumps({"email": EMAIL, "password": PASSWORD})
    head = (
        "POST /auth/register HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        f"Content-Length: {len(body)}\r\nExpect: 100-continue\r\n\r\n"
    )
    with socket.create_connection(("127.0.0.1", node.port), 60) as connection, connection.makefile() as reply:
        connection.sendall(head.encode())
        assert (reply.readline(), reply.readline()) == ("HTTP/1.1 100 Continue\n", "\n")
        node.process.terminate()
        wait_until(lambda: log_lines(node, message="Handling signal: term"))
        connection.sendall(body.encode())

        assert reply.readline().startswith("HTTP/1.1 201")

    assert node.process.wait(60) == 0


class NodeOnHeldPort(Node):
    """Is handed its listening socket as deploy/authapp.socket would hand it."""

    def __init__(self, folder, settings, listener):
        script = 'exec 3<&0 </dev/null; LISTEN_FDS=1 LISTEN_PID=$$ exec "$@"'
        port = listener.getsockname()[1]
        super().__init__(folder, {**settings, "PORT": port}, ["sh", "-c", script, "sh", *SERVE])
        self._listener = listener

    def spawn(self):
        options = {"cwd": self.folder, "env": environment(self.settings), "stdin": self._listener}
        self.launch(self.command, self.folder / "node.log", **options)
        return self


@pytest.mark.long
def test_a_whole_restart_on_a_held_port_drops_no_request(settings, tmp_path):
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        NodeOnHeldPort(tmp_path, {**settings, "WEB_CONCURRENCY": 1}, listener) as node,
        refreshing_throughout(signed_in_devices(node)),
    ):
        node.process.terminate()
        assert node.process.wait(60) == 0
        node.start()
