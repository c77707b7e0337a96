"""`current_user` is never the wrong person: as a cache key, as a copy, and on a connection that stays open."""

import copy
import functools
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import simple_websocket
import sqlalchemy as sa
from flask import copy_current_request_context, render_template_string, request, stream_with_context
from flask_caching import Cache
from flask_socketio import SocketIO

import authapp
from authapp import current_user
from authapp.testing import sign_in
from tests.support.backends import sqlite_only
from tests.support.site import DAY, HOUR

ADA, BOB = "ada@example.com", "bob@example.com"


def browser(host, email, **fields):
    client = host.app.test_client()
    sign_in(client, email, **fields)
    return client


def answers(host, view):
    """To Ada, Bob, a visitor, and Ada again."""
    host.app.get("/view")(view)
    ada = browser(host, ADA)
    return [each.get("/view").text for each in (ada, browser(host, BOB), host.app.test_client(), ada)]


def do(host, action, *arguments, **fields):
    with host.app.app_context():
        action(*arguments, **fields)


def break_database(host, patch):
    def fail():
        raise sa.exc.TimeoutError("out")

    patch.setattr(host.services.database, "read", fail)


def who():
    return [current_user.email, list(current_user.roles)]


@sqlite_only
@pytest.mark.parametrize("cache", ["Flask-Caching", "functools"])
def test_a_memoized_function_has_an_entry_for_each_user(host, cache):
    memoize = (
        functools.cache
        if cache == "functools"
        else Cache(host.app, config={"CACHE_TYPE": "SimpleCache"}).memoize()
    )
    calls = []

    @memoize
    def basket_of(user):
        calls.append(user.email)
        return str(user.email)

    # As in a test suite, the app context outlives the requests.
    with host.app.app_context():
        assert answers(host, lambda: basket_of(current_user)) == [ADA, BOB, "None", ADA]
    assert calls == [ADA, BOB, None]


@sqlite_only
def test_a_cached_view_with_the_key_that_the_docs_give(host):
    cache = Cache(host.app, config={"CACHE_TYPE": "SimpleCache"})
    cached = cache.cached(make_cache_key=lambda **_: f"{request.full_path} {current_user.id}")
    assert answers(host, cached(lambda: str(current_user.email))) == [ADA, BOB, "None", ADA]


@sqlite_only
@pytest.mark.parametrize(
    "key",
    [
        lambda: str(current_user),
        lambda: render_template_string("{{ current_user }}"),
        lambda: pickle.dumps(current_user).hex(),
        lambda: repr(authapp.get_user(current_user)),
    ],
    ids=["str", "template", "pickle", "User"],
)
def test_a_key_made_from_the_user_is_theirs_alone(host, key):
    ada, bob, visitor, ada_again = answers(host, key)
    assert ada == ada_again and len({ada, bob, visitor}) == 3


@sqlite_only
def test_a_repr_has_an_id_and_nothing_else(host):
    text, *_ = answers(host, lambda: repr(current_user))
    with host.app.app_context():
        session = authapp.start_session(ADA, transport="body")
        assert text == f"<authapp.current_user {authapp.get_user(ADA).id}>"
    assert repr(session) == f"<authapp.NewSession {session.session_id}>"
    assert repr(current_user) == "<authapp.current_user visitor>"


@sqlite_only
def test_current_user_equals_their_own_user_and_no_other(host):
    def view():
        ada = authapp.get_user(ADA)
        return str({current_user == ada, ada == current_user, current_user in {ada}})

    assert answers(host, view) == ["{True}", "{False}", "{False}", "{True}"]


@sqlite_only
@pytest.mark.parametrize("keep", [copy.copy, copy.deepcopy, lambda user: pickle.loads(pickle.dumps(user))])
def test_a_copy_stays_the_person_it_was(host, keep):
    kept = []

    def view():
        kept.append(keep(current_user))
        return f"{kept[0].email} {kept[0] == current_user}"

    assert answers(host, view) == [f"{ADA} True", f"{ADA} False", f"{ADA} False", f"{ADA} True"]
    assert [(bool(each), each.is_anonymous, each.roles) for each in kept[1:3]] == [
        (True, False, ()),
        (False, True, ()),
    ]


@sqlite_only
def test_a_thread_has_the_user_only_with_the_requests_context(host):
    def view():
        with ThreadPoolExecutor(1) as pool:
            return str([pool.submit(job).result()[0] for job in (who, copy_current_request_context(who))])

    assert answers(host, view) == [str([None, email]) for email in (ADA, BOB, None, ADA)]


@sqlite_only
def test_a_subrequest_with_other_cookies_does_not_inherit_the_user(host):
    @authapp.login_required
    def view():
        with host.app.request_context({**request.environ, "HTTP_COOKIE": ""}):
            inner = current_user.email
        return [current_user.email, inner]

    host.app.get("/view")(view)
    assert browser(host, ADA).get("/view").json == [ADA, None]


@sqlite_only
def test_with_one_users_cookie_and_anothers_token_the_guard_decides(host, monkeypatch):
    def both():
        return [current_user.email, authapp.current_identity().email]

    def after_an_outage():
        with monkeypatch.context() as patch, pytest.raises(authapp.Refusal):
            break_database(host, patch)
            who()
        return both()

    @host.app.before_request
    def hook():
        authapp.current_identity()

    host.app.get("/page", endpoint="page")(authapp.login_required(both))
    host.app.get("/api", endpoint="api")(authapp.require_sign_in(after_an_outage))
    client = browser(host, ADA)
    client.environ_base.update(browser(host, BOB).environ_base)
    assert [client.get(path).json for path in ("/page", "/api")] == [[ADA, ADA], [BOB, BOB]]


@sqlite_only
def test_a_slow_view_keeps_the_user_whom_it_let_in(host, clock):
    @authapp.login_required
    def view():
        authapp.delete_user(current_user)
        clock.advance(5)
        return current_user.email

    host.app.get("/view")(view)
    assert browser(host, ADA).get("/view").text == ADA


def over_socket_io(host, client, *, on_connect=who):
    socketio = SocketIO(host.app, async_mode="threading")
    socketio.on_event("connect", lambda: on_connect() and None)
    socketio.on_event("who", who)
    socket = socketio.test_client(host.app, flask_test_client=client)
    return lambda: socket.emit("who", callback=True)


def over_a_stream(host, client, guard=authapp.login_required):
    def lines():
        while True:
            yield json.dumps(who())

    host.app.get("/stream", endpoint="stream")(guard(lambda: stream_with_context(lines())))
    # A thread of its own keeps the stream's context out of the test's.
    pool = ThreadPoolExecutor(1)
    response = pool.submit(client.get, "/stream").result()
    chunks = response.iter_encoded()
    pool.submit(next, chunks).result()
    host.closing += [lambda: pool.submit(response.close).result(), pool.shutdown]
    return lambda: json.loads(pool.submit(next, chunks).result())


def over_a_bearers_stream(host, client):
    return over_a_stream(host, client, authapp.require_sign_in)


def over_a_copied_context(host, client):
    jobs = []
    host.app.get("/job", endpoint="job")(lambda: jobs.append(copy_current_request_context(who)) or who())
    client.get("/job")
    return jobs[0]


def over_a_websocket(host, client):
    """A view that never returns, as Flask-Sock makes with the same library."""

    @host.app.route("/socket", websocket=True)
    @authapp.login_required
    def socket():
        server = simple_websocket.Server.accept(request.environ)
        server.receive()
        while True:
            server.send(json.dumps(who()))
            if server.receive() == "bye":
                server.close()
                return ""

    port = host.listen(host.app).server_port
    cookies = "; ".join(f"{each.key}={each.value}" for each in client._cookies.values())
    peer = simple_websocket.Client.connect(f"ws://127.0.0.1:{port}/socket", headers={"Cookie": cookies})
    host.closing.append(lambda: peer.send("bye"))
    return lambda: peer.send("who") or json.loads(peer.receive(10))


@pytest.fixture(
    params=[over_socket_io, over_a_stream, over_a_bearers_stream, over_a_copied_context, over_a_websocket]
)
def ask(request, host, listen):
    """Asks who is there, over a connection that Ada opened."""
    host.listen, host.closing = listen, []
    ask = request.param(host, browser(host, ADA, roles=["editor"]))
    assert ask() == [ADA, ["editor"]]
    yield ask
    for close in host.closing:
        close()


@pytest.mark.parametrize(
    "end",
    [authapp.revoke_sessions, authapp.delete_user, functools.partial(authapp.update_user, is_active=False)],
    ids=["signed out", "deleted", "disabled"],
)
def test_an_open_connection_loses_its_user(host, ask, clock, end):
    do(host, end, ADA)
    clock.advance(1)
    assert ask() == [None, []]
    # By now Redis has forgotten the revocation.
    clock.advance(HOUR)
    host.sync_blacklist()
    assert ask() == [None, []]


def test_an_open_connection_follows_changes_and_outlasts_its_cookie_but_not_its_session(host, ask, clock):
    clock.advance(HOUR)
    assert ask() == [ADA, ["editor"]]
    do(host, authapp.update_user, ADA, roles=["reader"], email=BOB)
    clock.advance(1)
    assert ask() == [BOB, ["reader"]]
    clock.advance(400 * DAY)
    assert ask() == [None, []]


def test_each_socket_io_event_is_checked_by_itself(host, monkeypatch):
    ask = over_socket_io(host, browser(host, ADA))
    with monkeypatch.context() as patch:
        break_database(host, patch)
        assert ask() == [None, []]
    assert ask() == [ADA, []]
    do(host, authapp.revoke_sessions, ADA)
    assert ask() == [None, []]


@sqlite_only
def test_a_socket_has_the_user_whose_cookie_was_good_when_it_connected(host, clock):
    socketio = SocketIO(host.app, async_mode="threading")
    socketio.on_event("connect", lambda: None)
    socketio.on_event("who", who)
    client = browser(host, ADA)
    early = socketio.test_client(host.app, flask_test_client=client)
    clock.advance(HOUR)
    late = socketio.test_client(host.app, flask_test_client=client)
    assert [each.emit("who", callback=True) for each in (early, late)] == [[ADA, []], [None, []]]


@sqlite_only
@pytest.mark.parametrize("guard", [authapp.login_required, authapp.require_sign_in])
def test_a_sockets_identity_ends_with_its_session(host, clock, guard):
    def identity():
        try:
            return list(authapp.current_identity().roles)
        except authapp.Refusal as refusal:
            return refusal.code

    socketio = SocketIO(host.app, async_mode="threading")
    socketio.on_event("connect", lambda: guard(identity)() and None)
    socketio.on_event("identity", identity)
    socket = socketio.test_client(host.app, flask_test_client=browser(host, ADA, roles=["editor"]))
    clock.advance(HOUR)
    do(host, authapp.update_user, ADA, roles=["reader"])
    assert socket.emit("identity", callback=True) == ["reader"]
    do(host, authapp.revoke_sessions, ADA)
    assert socket.emit("identity", callback=True) == "session_revoked"
