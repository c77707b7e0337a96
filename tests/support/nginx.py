"""A real nginx on loopback."""

import socket

from tests.support.servers import Server, find_program

_TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


class Nginx(Server):
    """`site` is what goes inside the http block; it listens on `port`."""

    def __init__(self, folder, port, site):
        self._program, self.folder, self.port, self._site = find_program("nginx"), folder, port, site

    def start(self):
        paths = "".join(f"{name}_temp_path {self.folder}/nginx-{name};" for name in _TEMPORARY)
        config = self.folder / f"nginx-{self.port}.conf"
        config.write_text(
            f"daemon off; master_process off; pid {config}.pid; error_log stderr; events {{}}\n"
            f"http {{ access_log off; {paths}\n{self._site}\n}}"
        )
        self.launch(
            [self._program, "-e", "stderr", "-p", self.folder, "-c", config], config.with_suffix(".log")
        )
        return self.wait_until_ready(self._accepts, [OSError])

    def _accepts(self):
        socket.create_connection(("127.0.0.1", self.port), timeout=5).close()
        return True
