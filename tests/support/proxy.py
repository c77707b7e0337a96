"""A TCP relay on loopback, for watching or cutting what passes between authapp and a server."""

import contextlib
import socket
import threading


class Relay:
    """Counts round trips: each time a client speaks after the server has, or for the first time."""

    def __init__(self, target_port):
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.round_trips = 0
        self._is_cut = False
        self._sockets = []

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_error):
        self.cut()
        _close(self._listener)

    def cut(self):
        """Close every connection, and each new one until `mend`."""
        self._is_cut = True
        while self._sockets:
            _close(self._sockets.pop())

    def mend(self):
        self._is_cut = False

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                if self._is_cut:
                    _close(client)
                    continue
                server = socket.create_connection(self._target)
                self._sockets += [client, server]
                last_speaker = [server]
                for source, sink in ((client, server), (server, client)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    arguments = (source, sink, source is client, last_speaker)
                    threading.Thread(target=self._pump, args=arguments, daemon=True).start()

    def _pump(self, source, sink, from_client, last_speaker):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                self.round_trips += from_client and last_speaker[0] is not source
                last_speaker[0] = source
                sink.sendall(data)
        _close(sink)


class SilentRelay(Relay):
    """Its cut loses what is sent and tells nobody, as a firewall that drops packets does."""

    _is_silent = False

    def __exit__(self, *_error):
        super().cut()
        _close(self._listener)

    def cut(self):
        self._is_silent = True

    def mend(self):
        # A connection that has lost bytes cannot go on.
        super().cut()
        super().mend()
        self._is_silent = False

    def _pump(self, source, sink, *_direction):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if not self._is_silent:
                    sink.sendall(data)
        _close(sink)


class ReplyDropper(Relay):
    """Passes a request on, keeps the whole reply in `dropped`, and hangs up. For `Connection: close`."""

    def __init__(self, target_port):
        super().__init__(target_port)
        self.dropped = []

    def _pump(self, source, sink, from_client, last_speaker):
        if from_client:
            super()._pump(source, sink, from_client, last_speaker)
            return
        with contextlib.suppress(OSError):
            self.dropped.append(b"".join(iter(lambda: source.recv(65536), b"")))
        _close(sink)


def _close(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
