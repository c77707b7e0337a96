"""What the nodes run: authapp with a clock that the harness sets, and defects that it can switch on."""

import contextlib
import mmap
import os
import signal
import struct
import time
from pathlib import Path

import authapp
from authapp.domain import ids, sessions
from authapp.domain.sessions import revocations, rules
from authapp.domain.sessions.revocations import Blacklist
from authapp.domain.sessions.rotation import Rotation
from authapp.infra import clock
from authapp.infra.database.connections import Database
from authapp.infra.redis.server import RedisServer

_LAYOUT = struct.Struct("dq48s")


class Controls:
    """A few bytes that the harness and the workers of one node share."""

    def __init__(self, path):
        self.path = Path(path)
        if not self.path.exists():
            self.path.write_bytes(bytes(_LAYOUT.size))
        with self.path.open("r+b") as file:
            self._memory = mmap.mmap(file.fileno(), 0)

    @property
    def seconds_ahead(self):
        return _LAYOUT.unpack(self._memory)[0]

    @seconds_ahead.setter
    def seconds_ahead(self, seconds):
        self._memory[:8] = struct.pack("d", seconds)

    @property
    def redis_detour(self):
        """A port that new connections to Redis go through, or 0."""
        return _LAYOUT.unpack(self._memory)[1]

    @redis_detour.setter
    def redis_detour(self, port):
        self._memory[8:16] = struct.pack("q", port)

    @property
    def defect(self):
        return _LAYOUT.unpack(self._memory)[2].rstrip(b"\0").decode()

    @defect.setter
    def defect(self, name):
        self._memory[16:] = struct.pack("48s", name.encode())


def create_app():
    controls = Controls(os.environ["FAULT_CONTROLS"])
    clock.now = lambda: time.time() + controls.seconds_ahead
    _allow_a_detour_to_redis(controls)
    _plant_in_rules(controls)
    _plant_in_blacklist(controls)
    _plant_in_refresh(controls)
    app = authapp.create_app()
    # As it would on https, which the clients here are spared.
    app.extensions["authapp"].cookies.makes_offers = True
    app.wsgi_app = _dying_before_the_reply(app.wsgi_app, controls)
    return app


def _allow_a_detour_to_redis(controls):
    connect = RedisServer.new_connection

    def connect_by_detour(server):
        unopened = connect(server)
        unopened._connection.port = controls.redis_detour or unopened._connection.port
        return unopened

    RedisServer.new_connection = connect_by_detour


def _plant_in_rules(controls):
    decide = rules.decide

    def decide_wrongly(session, *arguments):
        outcome = decide(session, *arguments)
        if outcome is rules.Outcome.REPEAT_SUCCESSOR:
            if controls.defect == "a retry is taken for theft":
                return rules.Outcome.REUSE
            if controls.defect == "a retry gets a successor of its own":
                object.__setattr__(session, "salt", ids.new_id())
            if controls.defect == "a retry raises":
                raise RuntimeError("planted")
        return outcome

    rules.decide = decide_wrongly


def _plant_in_blacklist(controls):
    add = Blacklist.add

    def add_or_not(blacklist, entries):
        _die_once_at("death before Redis is told", controls)
        if controls.defect != "Redis is not told of sign-outs":
            add(blacklist, entries)

    Blacklist.add = add_or_not


def _plant_in_refresh(controls):
    attempt = Rotation.attempt

    def revive_and_attempt(rotation, on, presented):
        if controls.defect == f"a {presented.transport.value} refresh revives its session":
            session_id, record = presented.token.session_id, revocations.table
            # The record goes too, or the session could not be ended again in a later trial.
            with on.write() if isinstance(on, Database) else contextlib.nullcontext(on) as connection:
                connection.execute(record.delete().where(record.c.session_id == session_id))
                sessions.update(connection, session_id, ended_at=None, end_reason=None)
        return attempt(rotation, on, presented)

    Rotation.attempt = revive_and_attempt


def _dying_before_the_reply(wsgi_app, controls):
    def serve(environ, start_response):
        is_refresh = (environ["REQUEST_METHOD"], environ["PATH_INFO"]) == ("POST", "/auth/refresh")

        def start(status, *arguments):
            if is_refresh and status.startswith("200"):
                _die_once_at("death before a refresh is answered", controls)
            return start_response(status, *arguments)

        return wsgi_app(environ, start)

    return serve


def _die_once_at(moment, controls):
    if controls.defect == moment:
        controls.defect = ""
        os.kill(os.getpid(), signal.SIGKILL)
