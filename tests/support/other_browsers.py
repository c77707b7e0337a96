"""The installed Firefox, WebKit and Chromium behind one small interface, for journeys that must work in all three.

Playwright drives only its own builds of the first two, so they are spoken to in WebDriver's terms. Those two send
whatever is not for loopback to a proxy that refuses it, and so cannot call out.
"""

import json
import signal
import socket

import requests
from playwright.sync_api import Error as PlaywrightError

from tests.support.servers import Server, environment, find_program, free_port, wait_until


class BrowserError(Exception):
    pass


class Tab:
    """A subclass provides `open(url)`, `run(script)`, `_click(script)` and `_type(selector, text)`.

    A script is a JavaScript expression. If it gives a promise, `run` waits for it.
    """

    @property
    def url(self):
        return self.run("location.href")

    @property
    def text(self):
        return self.run("document.body.innerText")

    def fill(self, **fields):
        for name, text in fields.items():
            self._type(f"[name={name}]", text)

    def press(self, label, within="body"):
        """Click the first link or button with just that text."""
        controls = f"[...document.querySelectorAll({json.dumps(f'{within} :is(a, button)')})]"
        self._click(f"{controls}.find((each) => each.textContent.trim() === {json.dumps(label)})")

    def follow(self, label, within="body"):
        """Press it, and wait for the next page."""
        self.run("window.isLeft = true")
        self.press(label, within)
        self.wait_for("!window.isLeft")

    def see(self, text):
        self.wait_for(f"document.body.innerText.includes({json.dumps(text)})")

    def wait_for(self, condition):
        try:
            # A script fails if its page is replaced while it runs.
            wait_until(
                lambda: self.run(f"document.readyState === 'complete' && {condition}"),
                ignoring=[BrowserError],
            )
        except AssertionError:
            raise AssertionError(f"Not {condition} at {self.url}:\n{self.text}") from None


class Chromium(Tab):
    """Playwright's page in the same terms."""

    def __init__(self, page):
        self._page = page

    def open(self, url):
        self._page.goto(url)

    def run(self, script):
        try:
            return self._page.evaluate(f"() => ({script})")
        except PlaywrightError as error:
            raise BrowserError(error.message) from None

    def _click(self, script):
        self._page.evaluate_handle(script).as_element().click()

    def _type(self, selector, text):
        self._page.locator(selector).first.fill(text)


class _Driven(Tab, Server):
    """A browser process with a new profile in `folder`. `_send` takes a command by both protocols' names for it."""

    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        folder.mkdir()
        # Bound, so that it is nobody else's, and never listening.
        self._dead_end = socket.socket()
        self._dead_end.bind(("127.0.0.1", 0))
        self._proxy_port = self._dead_end.getsockname()[1]

    def _launch(self, *command, **variables):
        homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"), self.folder)
        self.launch(command, self.folder / "log", env=environment({**homes, **variables}))

    def stop(self):
        if self.process:
            self.kill()
        self._dead_end.close()

    def open(self, url):
        self._send("Navigate", "url", url=url)

    def run(self, script):
        return self._send("ExecuteScript", "execute/sync", script=f"return ({script})", args=[])

    def _click(self, script):
        element = self._element(script)
        self._send("ElementClick", f"element/{element}/click", id=element)

    def _type(self, selector, text):
        element = self._element(f"document.querySelector({json.dumps(selector)})")
        self._send("ElementClear", f"element/{element}/clear", id=element)
        self._send("ElementSendKeys", f"element/{element}/value", id=element, text=text)

    def _element(self, script):
        found = self.run(script)
        assert found, f"No {script} at {self.url}:\n{self.text}"
        return next(iter(found.values()))


class Firefox(_Driven):
    """Marionette is built in: each message is its length, a colon, and JSON."""

    _wire = None

    def start(self):
        preferences = {
            "marionette.port": self.port,
            "network.proxy.type": 1,
            **{f"network.proxy.{scheme}": "127.0.0.1" for scheme in ("http", "ssl")},
            **{f"network.proxy.{scheme}_port": self._proxy_port for scheme in ("http", "ssl")},
            "network.proxy.allow_bypass": False,
            "network.proxy.failover_direct": False,
            "network.dns.disabled": True,
            "network.trr.mode": 5,
            "network.captive-portal-service.enabled": False,
            "network.connectivity-service.enabled": False,
        }
        lines = (
            f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in preferences.items()
        )
        (self.folder / "user.js").write_text("".join(lines))
        options = ("--headless", "--marionette", "--no-remote", "--profile", self.folder)
        self._launch(find_program("firefox-esr"), *options)
        self.wait_until_ready(self._connect, [OSError])
        self._send("NewSession", None)
        return self

    def stop(self):
        super().stop()
        if self._wire:
            self._wire.close()

    def _connect(self):
        with socket.create_connection(("127.0.0.1", self.port), timeout=120) as connection:
            self._wire = connection.makefile("rwb")
        return self._receive()

    def _send(self, command, _path, **parameters):
        message = json.dumps([0, 0, f"WebDriver:{command}", parameters]).encode()
        self._wire.write(b"%d:%s" % (len(message), message))
        self._wire.flush()
        _, _, error, result = self._receive()
        if error:
            raise BrowserError(error["message"])
        return result and result.get("value")

    def _receive(self):
        length = b""
        while (character := self._wire.read(1)) != b":":
            if not character:
                raise ConnectionError("Firefox hung up.")
            length += character
        return json.loads(self._wire.read(int(length)))


class WebKit(_Driven):
    """WebKitGTK, which has Safari's engine but a network stack and cookie store of its own. It needs a display."""

    def start(self):
        # About one time in thirty the driver never answers its first command, before any page has been opened.
        for _ in range(3):
            try:
                return self._start(seconds=30)
            except requests.Timeout:
                self._stop_processes()
                self.port = free_port()
        return self._start(seconds=120)

    def _start(self, seconds):
        driver = (find_program("WebKitWebDriver"), "--host=127.0.0.1", f"--port={self.port}")
        # A display number of its own: --auto-servernum can choose one that another test is just taking or leaving.
        display = (find_program("xvfb-run"), f"--server-num={self.port}")
        self._launch(*display, *driver, TMPDIR=self.folder, NO_AT_BRIDGE=1)
        self._url = f"http://127.0.0.1:{self.port}"
        self.wait_until_ready(lambda: requests.get(f"{self._url}/status", timeout=60), [OSError])
        dead_end = f"127.0.0.1:{self._proxy_port}"
        proxy = {"httpProxy": dead_end, "sslProxy": dead_end, "noProxy": ["localhost", "127.0.0.1"]}
        wanted = {"alwaysMatch": {"proxy": {"proxyType": "manual", **proxy}}}
        self._url += f"/session/{self._send(None, 'session', seconds, capabilities=wanted)['sessionId']}"
        return self

    def stop(self):
        self._stop_processes()
        self._dead_end.close()

    def _stop_processes(self):
        # Xvfb removes its lock file only if it is asked to stop.
        if self.process:
            self.signal_all(signal.SIGTERM)
            self.process.wait()

    def _send(self, _command, path, seconds=120, **parameters):
        answer = requests.post(f"{self._url}/{path}", json=parameters, timeout=seconds)
        value = answer.json()["value"]
        if not answer.ok:
            raise BrowserError(f"{value['error']}: {value['message']}")
        return value
