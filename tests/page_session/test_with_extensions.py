"""The guards and `current_user` beside Flask-Cors, Flask-Limiter, Flask-Admin and Flask-SocketIO."""

import pytest
from flask import Blueprint, redirect, request
from flask_admin import Admin, AdminIndexView
from flask_admin.contrib.sqla import ModelView
from flask_babel import Babel
from flask_cors import CORS, cross_origin
from flask_limiter import Limiter
from flask_limiter.util import get_remote_address
from flask_socketio import SocketIO
from flask_sqlalchemy import SQLAlchemy

import authapp
from authapp import current_account, current_user, login_required, require_sign_in
from authapp.testing import sign_in
from tests.page_session.conftest import code_under
from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.devices import PASSWORD
from tests.support.site import HOUR

ADA, BOB = "ada@example.com", "bob@example.com"
SPA = "https://spa.example.com"
PREFLIGHT = {
    "Origin": SPA,
    "Access-Control-Request-Method": "PUT",
    "Access-Control-Request-Headers": "authorization",
}
either_guard = pytest.mark.parametrize("guard", [login_required, require_sign_in])


def browser(host, email, **fields):
    """It has cookies, and no bearer token."""
    client = host.app.test_client()
    sign_in(client, email, **fields)
    del client.environ_base["HTTP_AUTHORIZATION"]
    return client


def bearer(host, email):
    with host.app.app_context():
        authapp.get_user(email) or authapp.create_user(email)
        return {"Authorization": f"Bearer {authapp.start_session(email, transport='body').access_token}"}


@either_guard
@pytest.mark.parametrize("where", ["blueprint", "view", "cross_origin"])
def test_a_preflight_passes_and_runs_no_view(host, guard, where):
    api, ran = Blueprint("api", __name__), []

    def view():
        ran.append(request.method)
        return ""

    if where == "blueprint":
        api.before_request(guard(role="editor")(lambda: None))
    else:
        view = guard(view)
    if where == "cross_origin":
        view = cross_origin(origins=SPA)(view)
    else:
        CORS(api, origins=SPA)
    api.add_url_rule("/api/notes", "notes", view, methods=["PUT", "OPTIONS"])
    host.app.register_blueprint(api)

    for client in (host.app.test_client(), browser(host, ADA, roles=["editor"])):
        answer = client.options("/api/notes", headers=PREFLIGHT)
        assert (answer.status_code, answer.text) == (200, "")
        assert answer.access_control_allow_origin == SPA
        assert "authorization" in answer.access_control_allow_headers
    stranger = host.app.test_client()
    assert stranger.put("/api/notes", headers=PREFLIGHT).status_code in (401, 403)
    assert ran == []


@either_guard
def test_any_other_options_request_is_guarded(host, guard):
    host.app.add_url_rule("/dav", "dav", guard(lambda: current_user.email), methods=["OPTIONS"])
    client = host.app.test_client()
    assert client.options("/dav").status_code in (302, 401)
    sign_in(client, ADA)
    assert client.options("/dav").text == ADA


@pytest.fixture
def seen(host):
    """Whom a hook has seen."""
    emails = []
    host.app.before_request(lambda: emails.append(current_user.email))
    host.app.route("/api", methods=["GET", "POST"])(require_sign_in(lambda: current_user.email))
    return emails


def test_a_hook_knows_a_bearer_whose_page_cookie_has_expired(host, seen, clock):
    client = browser(host, ADA)
    clock.advance(HOUR)
    headers = bearer(host, ADA)
    answers = [client.get("/api", headers=headers), client.post("/api", headers={**headers, "Origin": SPA})]
    assert [(each.status_code, each.text) for each in answers] == [(200, ADA)] * 2
    assert seen == [ADA, ADA]


def test_a_call_with_no_good_token_is_refused_at_once(host, seen, clock):
    client, expired = browser(host, ADA), bearer(host, ADA)
    clock.advance(HOUR)
    revoked = bearer(host, BOB)
    with host.app.app_context():
        authapp.revoke_sessions(BOB)
    tried = [{}, expired, revoked, {"Authorization": "Bearer another-service's"}]
    assert [client.get("/api", headers=headers).status_code for headers in tried] == [401] * 4
    assert seen == [None] * 4
    assert f"Home for {ADA}" in client.get("/", headers=tried[-1], follow_redirects=True).text


def test_a_bearer_token_opens_no_guarded_page_and_no_shared_cache_keeps_its_answer(host, seen):
    client, headers = host.app.test_client(), bearer(host, ADA)
    assert client.get("/notes", headers=headers).location == "/account/login?next=/notes"
    assert client.post("/upload", headers=headers).status_code == 307
    assert (host.app.uploads, seen) == ([], [None, None])
    home = client.get("/", headers=headers)
    assert (f"Home for {ADA}" in home.text, home.headers["Cache-Control"]) == (True, "private, no-store")


def test_flask_limiter_counts_each_bearer_by_themselves(host):
    Limiter(
        lambda: current_account.id or get_remote_address(),
        app=host.app,
        default_limits=["2 per day"],
        storage_uri="memory://",
    )
    host.app.get("/api")(require_sign_in(lambda: ""))
    client, ada, bob = host.app.test_client(), bearer(host, ADA), bearer(host, BOB)
    statuses = [client.get("/api", headers=each).status_code for each in (ada, ada, ada, bob, {})]
    assert statuses == [200, 200, 429, 200, 401]


@pytest.fixture
def posts(host, tmp_path):
    """Set Flask-Admin up as the docs say. Returns a function that lists the posts' titles."""
    host.app.config["SQLALCHEMY_DATABASE_URI"] = f"sqlite:///{tmp_path / 'posts.db'}"
    db, names = SQLAlchemy(host.app), {"app": host.app}

    class Post(db.Model):
        id = db.Column(db.Integer, primary_key=True)
        title = db.Column(db.Text)

    # Flask-Admin needs it wherever it is installed.
    Babel(host.app)
    exec(code_under("Flask-Admin"), names)

    class PostView(names["ForStaff"], ModelView):
        pass

    names["admin"].add_view(PostView(Post, db))
    with host.app.app_context():
        db.create_all()
        engine = db.engine

    def titles():
        with host.app.app_context():
            return [post.title for post in Post.query]

    yield titles
    engine.dispose()


@pytest.mark.parametrize("path", ["/admin/", "/admin/post/"])
def test_flask_admin_by_the_docs_admits_only_the_role(host, posts, clock, path):
    assert host.app.test_client().get(path).location == f"/account/login?next={path}"
    clients = browser(host, ADA, roles=["staff"]), browser(host, BOB)
    for _ in ("fresh", "expired"):
        assert [each.get(path, follow_redirects=True).status_code for each in clients] == [200, 403]
        clock.advance(HOUR)


def submit(client, url, **fields):
    """Send the whole form again after each 307, as a browser does. `follow_redirects` sends only what is unread."""
    answer = client.post(url, data=fields)
    return submit(client, answer.location, **fields) if answer.status_code == 307 else answer


def test_flask_admin_by_the_docs_keeps_a_form_that_is_sent_late(host, posts, clock):
    ada, bob = browser(host, ADA, roles=["staff"]), browser(host, BOB)
    forged = ada.post("/admin/post/new/", data={"title": "Forged"}, headers={"Origin": SPA})
    clock.advance(HOUR)
    late = [submit(ada, "/admin/post/new/", title="Ada's"), submit(bob, "/admin/post/new/", title="Bob's")]
    assert [each.status_code for each in (forged, *late)] == [403, 302, 403]
    assert posts() == ["Ada's"]


@pytest.mark.parametrize("wait", [0, HOUR], ids=["fresh", "expired"])
@pytest.mark.parametrize("next_url", [lambda: request.url, lambda: None], ids=["request.url", "default"])
def test_flask_admins_usual_redirect_shows_the_form_to_a_user_without_the_role(host, clock, wait, next_url):
    class Index(AdminIndexView):
        def is_accessible(self):
            return "staff" in current_user.roles

        def inaccessible_callback(self, name, **kwargs):
            return redirect(authapp.login_url(next=next_url()))

    Babel(host.app)
    Admin(host.app, index_view=Index())
    with host.app.app_context():
        authapp.create_user(ADA, password=PASSWORD, roles=["staff"])
    client, origin = browser(host, BOB), host.services.settings.public_origin
    clock.advance(wait)

    form = client.get(f"{origin}/admin/", follow_redirects=True)
    assert (form.request.path, 'type="password"' in form.text) == ("/account/login", True)
    page = client.post(form.request.url, data={"email": ADA, "password": PASSWORD}, follow_redirects=True)
    assert (page.status_code, page.request.path) == (200, "/admin/")


def connect(host, client, **handlers):
    socketio = SocketIO(host.app, async_mode="threading")
    for event, handler in handlers.items():
        socketio.on_event(event, handler)
    return socketio.test_client(host.app, flask_test_client=client)


def test_a_guarded_socket_io_handler_acknowledges_with_the_error(host, clock):
    ran = []

    def say(text):
        ran.append(text)
        return "said"

    handlers = {
        "say": login_required(say),
        "edit": login_required(role="editor")(say),
        "pay": login_required(recent=True)(say),
        "call": require_sign_in(say),
    }
    socket = connect(host, browser(host, ADA), connect=lambda: None, **handlers)
    clock.advance(HOUR)

    assert socket.emit("say", "first", callback=True) == "said"
    errors = [socket.emit(event, "no", callback=True)["error"] for event in ("edit", "pay", "call")]
    assert errors == ["forbidden", "reauthentication_required", "access_token_missing"]
    with host.app.app_context():
        authapp.delete_user(ADA)
    assert socket.emit("say", "second", callback=True)["error"] == "sign_in_required"
    assert ran == ["first"]


@either_guard
@pytest.mark.parametrize("is_signed_in", [True, False])
def test_a_guarded_connect_handler_refuses_a_visitor(host, guard, is_signed_in):
    socketio = SocketIO(host.app, async_mode="threading")
    socketio.on_event("connect", guard(lambda: None))
    client, headers = (browser(host, ADA), bearer(host, ADA)) if is_signed_in else (None, None)
    assert (
        socketio.test_client(host.app, flask_test_client=client, headers=headers).is_connected()
        == is_signed_in
    )


def test_a_socket_that_the_cookie_opened_is_not_kept_by_a_bearer_token(host):
    socketio = SocketIO(host.app, async_mode="threading")
    socketio.on_event("connect", login_required(lambda: None))
    socketio.on_event("who", lambda: [current_user.email])
    socket = socketio.test_client(host.app, flask_test_client=browser(host, ADA), headers=bearer(host, BOB))
    assert socket.emit("who", callback=True) == [ADA]
    with host.app.app_context():
        authapp.revoke_sessions(ADA)
    assert socket.emit("who", callback=True) == [None]
