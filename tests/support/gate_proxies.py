"""The examples of a proxy in front of the gate, each in the real program, on other ports of loopback."""

import os
import re
import sysconfig

import requests

from tests.support.nginx import Nginx
from tests.support.servers import ROOT, Server, find_program

_OPTIONS = {"caddy": ["run", "--config", "Caddyfile"], "traefik": ["--configFile=traefik.yml"]}
PROXIES = ("nginx", *_OPTIONS)


def example_proxy(name, folder, ports):
    """`ports` maps each port of the example to the one to use."""

    def moved(path):
        return re.sub(r"(?<=:)(8080|8000|9000)\b", lambda usual: str(ports[int(usual[0])]), path.read_text())

    if name == "nginx":
        return Nginx(folder, ports[8080], moved(ROOT / "examples/nginx/gate.conf"))
    for path in (ROOT / "examples" / name).iterdir():
        (folder / path.name).write_text(moved(path))
    return _Proxy(name, folder, ports[8080])


class _Proxy(Server):
    """The examples switch off admin ports, update checks, certificates and telemetry."""

    def __init__(self, name, folder, port):
        self._command = [find_program(name, sysconfig.get_path("scripts")), *_OPTIONS[name]]
        self._folder, self._url = folder, f"http://localhost:{port}/healthz"

    def start(self):
        # Its files stay in the test's folder, and it inherits no address of a proxy or a collector.
        env = {"PATH": os.environ["PATH"], "HOME": str(self._folder)}
        self.launch(self._command, self._folder / "proxy.log", cwd=self._folder, env=env)
        return self.wait_until_ready(
            lambda: requests.get(self._url, timeout=30).ok, [requests.ConnectionError]
        )
