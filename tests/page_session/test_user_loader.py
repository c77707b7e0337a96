"""With a user loader, `current_user` is the app's own object, as it is under Flask-Login."""

import asyncio
import contextlib
import copy
import functools
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import flask_login
import pytest
import sqlalchemy as sa
from flask import Flask, copy_current_request_context, render_template_string, stream_with_context
from flask_caching import Cache
from flask_socketio import SocketIO
from flask_sqlalchemy import SQLAlchemy

import authapp
from authapp import current_account, current_user, login_required
from authapp.testing import sign_in
from tests.page_session.conftest import code_under
from tests.support.backends import both_backends, postgres_only, sqlite_unless_marked  # noqa: F401

ADA, BOB = "ada@example.com", "bob@example.com"
NAVIGATION = "{{ current_user.email if current_user.is_authenticated else 'Sign in' }}"


class Blog:
    """An app with its own users and their posts, and no sign-in yet."""

    def __init__(self, path, *bases):
        self.app = Flask("blog")
        self.app.config.update(SECRET_KEY="the blog's", SQLALCHEMY_DATABASE_URI=f"sqlite:///{path}")
        self.db = db = SQLAlchemy(self.app)

        class Member(*bases, db.Model):
            id = db.Column(db.Integer, primary_key=True)
            email = db.Column(db.Text)
            about_me = db.Column(db.Text)

            def greeting(self):
                return f"Hello, {self.email}"

        class Post(db.Model):
            id = db.Column(db.Integer, primary_key=True)
            author_id = db.Column(db.ForeignKey(Member.id))
            author = db.relationship(Member, backref="posts")

        self.Member, self.Post, self.loads = Member, Post, []
        with self.app.app_context():
            db.create_all()

    def member(self, email):
        if not (member := self.Member.query.filter_by(email=email).first()):
            self.db.session.add(member := self.Member(email=email))
            self.db.session.commit()
        return member

    def load(self, account):
        self.loads.append(account)
        return self.member(account.email)

    def view(self, view, path="/view"):
        self.app.add_url_rule(path, path, view)

    def browser(self, email, **fields):
        client = self.app.test_client()
        sign_in(client, email, **fields)
        return client

    def answers(self, view):
        """To Ada, Bob, a visitor, and Ada again."""
        self.view(view)
        ada = self.browser(ADA)
        return [each.get("/view").text for each in (ada, self.browser(BOB), self.app.test_client(), ada)]


@pytest.fixture
def make_blog(settings, clock, tmp_path):
    with contextlib.ExitStack() as stack:

        def make(*bases, with_authapp=True, has_loader=True, **more):
            blog = Blog(tmp_path / f"blog-{with_authapp}.db", *bases)
            with blog.app.app_context():
                stack.callback(blog.db.engine.dispose)
            if with_authapp:
                given = {**settings, "BACKGROUND_JOBS": "off", **more}
                blog.app.config.update({f"AUTHAPP_{name}": value for name, value in given.items()})
                blog.auth = authapp.Authapp()
                if has_loader:
                    blog.auth.user_loader(blog.load)
                blog.auth.init_app(blog.app)
                installation = blog.app.extensions["authapp"]
                stack.callback(installation.services.database.engine.dispose)
                stack.callback(installation.runtime.stop)
                installation.runtime.start()
                if blacklist := installation.services.blacklist:
                    blacklist.sync(clock.now)
            return blog

        yield make


@pytest.fixture
def blog(make_blog):
    return make_blog()


def what_a_blog_does(blog, me):
    db, Member, Post = blog.db, blog.Member, blog.Post
    ada, bob = blog.member(ADA), blog.member(BOB)
    db.session.add_all([Post(author=me), Post(author=bob)])
    me.about_me = "Counts things"
    db.session.add(me)
    db.session.commit()
    return {
        "equal": [ada == me, me == ada, bob == me, me == bob, me == None],  # noqa: E711
        "unequal": [ada != me, me != ada, bob != me, me != bob],
        "in": [me in [bob, ada], me in [bob], ada in [me], bob in [me]],
        "instance": [isinstance(me, Member), isinstance(me, Post), me.__class__ is Member],
        "state": [bool(me), me.is_authenticated, me.is_anonymous, hasattr(me, "roles")],
        "own": [me.id, me.greeting(), "greeting" in dir(me), vars(me) is vars(ada)],
        "saved": db.session.scalars(sa.text("SELECT about_me FROM member ORDER BY id")).all(),
        "posts": [
            [post.id for post in posts]
            for posts in (me.posts, Post.query.filter_by(author=me), Post.query.filter(Post.author != me))
        ],
        "object": [me._get_current_object() is ada, sa.inspect(me) is sa.inspect(ada), me in db.session],
        "template": render_template_string(
            "{{ current_user.greeting() }} {{ current_user == ada }}", ada=ada
        ),
    }


@pytest.mark.parametrize("bases", [(flask_login.UserMixin,), ()], ids=["UserMixin", "no mixin"])
def test_the_apps_code_does_what_it_did_under_flask_login(make_blog, bases):
    before, after = make_blog(flask_login.UserMixin, with_authapp=False), make_blog(*bases)
    flask_login.LoginManager(before.app).user_loader(lambda id: before.db.session.get(before.Member, id))
    before.view(lambda: str(flask_login.login_user(before.member(ADA))), "/login")
    before.view(flask_login.login_required(lambda: what_a_blog_does(before, flask_login.current_user)))
    after.view(login_required(lambda: what_a_blog_does(after, current_user)))
    client = before.app.test_client()
    client.get("/login")

    expected = client.get("/view").json
    assert expected["posts"] == [[1], [1], [2]]
    assert after.browser(ADA).get("/view").json == expected
    assert len(after.loads) == 1


def test_a_visitor_is_as_without_a_loader(blog):
    def view():
        user = current_user
        return [bool(user), user.is_anonymous, user.id, user.roles, isinstance(user, blog.Member), str(user)]

    blog.view(view)
    assert blog.app.test_client().get("/view").json == [False, True, None, [], False, repr(current_user)]
    assert blog.loads == []


@pytest.mark.parametrize("has_loader", [True, False])
def test_a_login_manager_that_is_left_keeps_the_templates_name_only_without_a_loader(make_blog, has_loader):
    blog = make_blog(has_loader=False)
    flask_login.LoginManager(blog.app).user_loader(lambda id: None)
    if has_loader:
        blog.auth.user_loader(blog.load)

    def view():
        given = render_template_string("{{ current_user }}", current_user="the view's")
        return [
            render_template_string(NAVIGATION),
            render_template_string("{{ current_account.email }}"),
            given,
        ]

    blog.view(view)
    assert blog.browser(ADA).get("/view").json == [ADA if has_loader else "Sign in", ADA, "the view&#39;s"]


def test_the_loader_in_the_docs_makes_a_row_once(blog):
    class Documented(blog.db.Model):
        id = sa.Column(sa.Integer, primary_key=True)
        account_id = sa.Column(sa.Text, unique=True)

    with blog.app.app_context():
        blog.db.create_all()
    exec(code_under("Your own user class"), {"auth": blog.auth, "db": blog.db, "Member": Documented})
    assert blog.answers(lambda: str(current_user.id)) == ["1", "2", "None", "1"]


def test_the_loader_runs_only_when_the_object_is_read(blog):
    page = "{{ current_user.is_authenticated and not current_user.is_anonymous }} {{ current_account.email }}"
    blog.view(login_required(role="editor")(lambda: current_user and render_template_string(page)))
    assert blog.browser(ADA, roles=["editor"]).get("/view").text == f"True {ADA}"
    assert blog.loads == []


@both_backends
@pytest.mark.parametrize("guard", [login_required, authapp.require_sign_in])
def test_one_load_serves_the_hooks_the_view_and_the_template(blog, guard):
    blog.app.before_request(lambda: current_user.email and None)
    blog.app.teardown_request(lambda error: current_user.email)
    blog.view(guard(lambda: f"{current_user.id} {render_template_string(NAVIGATION)}"))
    client = blog.browser(ADA, external_id="7")
    # As in a test suite, the app context outlives the requests.
    with blog.app.app_context():
        assert [client.get("/view").text for _ in range(2)] == [f"1 {ADA}"] * 2
        assert blog.loads == [authapp.get_user(ADA)] * 2
    assert (type(blog.loads[0]), blog.loads[0].external_id) == (authapp.User, "7")


@postgres_only
def test_with_redis_the_account_is_read_once_and_again_after_any_change(blog, monkeypatch):
    blog.view(lambda: current_user.email)
    blog.view(lambda: authapp.update_user(ADA, external_id="7") and current_user.email, "/change")
    client = blog.browser(ADA, claims={"plan": "free"})
    client.get("/view")
    blog.loads[0].claims["plan"] = "changed by the loader"
    with monkeypatch.context() as patch:
        patch.setattr(blog.app.extensions["authapp"].services.database, "read", None)
        assert client.get("/view").text == ADA
    client.get("/change")
    with blog.app.app_context():
        authapp.update_user(ADA, roles=["editor"])
    client.get("/view")
    assert [(each.claims, each.external_id, each.roles) for each in blog.loads[1:]] == [
        ({"plan": "free"}, None, ()),
        ({"plan": "free"}, "7", ()),
        ({"plan": "free"}, "7", ("editor",)),
    ]


def test_the_loader_is_told_the_username(make_blog):
    blog = make_blog(USERNAMES=True)
    blog.view(lambda: [current_user.id, current_account.username])
    assert blog.browser(ADA, username="Ada").get("/view").json == [1, "Ada"]
    assert blog.loads[0].username == "Ada"


def test_with_one_users_cookie_and_anothers_token_the_view_gets_its_guards(blog):
    blog.app.before_request(lambda: current_user.email and None)
    blog.view(authapp.require_sign_in(lambda: current_user.greeting()))
    client = blog.browser(ADA)
    client.environ_base.update(blog.browser(BOB).environ_base)
    assert client.get("/view").text == f"Hello, {BOB}"


def test_apps_in_one_process_keep_their_own_loaders(blog, make_host):
    host = make_host()
    host.app.get("/view")(lambda: current_user.id)
    client = host.app.test_client()
    assert sign_in(client, BOB).id == client.get("/view").text
    assert blog.answers(lambda: str(current_user.id)) == ["1", "2", "None", "1"]


@both_backends
def test_the_functions_take_current_user_for_its_account(blog):
    @login_required
    def leave():
        assert current_user == current_account == authapp.get_user(current_user)
        authapp.delete_user(current_user)
        blog.db.session.delete(current_user)
        blog.db.session.commit()
        return [authapp.get_user(ADA), blog.Member.query.count()]

    blog.view(leave)
    assert blog.browser(ADA).get("/view").json == [None, 0]


def test_a_loader_may_update_the_account_and_read_current_user(blog):
    seen = []

    @blog.auth.user_loader
    def load(account):
        seen.append(current_user.id == account.id)
        member = blog.member(current_user.email)
        authapp.update_user(account, external_id=str(member.id))
        return member

    blog.view(lambda: [current_user.id, current_account.external_id])
    client = blog.browser(ADA)
    with authapp.signals.user_updated.connected_to(
        lambda *_, **__: seen.append(current_user.email), blog.app
    ):
        assert client.get("/view").json == [1, "1"]
    assert seen == [True, ADA]


def test_a_loader_may_be_async_even_under_an_async_view(blog):
    # Flask's own runner needs asgiref, which authapp has no other use for.
    blog.app.async_to_sync = lambda function: lambda *given: asyncio.run(function(*given))

    @blog.auth.user_loader
    async def load(account):
        await asyncio.sleep(0)
        return blog.member(current_user.email)

    async def view():
        return current_user.greeting()

    blog.view(login_required(view), "/async")
    blog.view(lambda: current_user.greeting())
    client = blog.browser(ADA)
    assert [client.get(path).text for path in ("/view", "/async")] == [f"Hello, {ADA}"] * 2


def refuse(account):
    raise authapp.Refusal("Your trial has ended.")


@pytest.mark.parametrize(
    ("loader", "status"),
    [
        (lambda account: None, 403),
        (refuse, 403),
        (lambda account: 1 / 0, 500),
        (lambda account: account.misspelt, 500),
        (lambda account: current_user, 500),
    ],
    ids=["None", "Refusal", "an error", "AttributeError", "itself"],
)
def test_a_loader_that_gives_no_user_ends_the_request_with_the_apps_error_page(blog, loader, status):
    blog.auth.user_loader(lambda account: blog.loads.append(account) or loader(account))
    page = NAVIGATION + " {{ current_user.email }} {{ current_account.email }}"
    for code in (403, 500):
        blog.app.register_error_handler(code, lambda error: (render_template_string(page), error.code))

    def swallow():
        with contextlib.suppress(Exception):
            current_user.greeting()
        return str(current_user.id)

    blog.view(lambda: render_template_string(NAVIGATION), "/public")
    blog.view(login_required(lambda: str(current_user.id)), "/guarded")
    blog.view(login_required(swallow), "/swallowed")
    client = blog.browser(ADA)
    for path in ("/public", "/guarded", "/swallowed"):
        answer = client.get(path)
        assert (answer.status_code, answer.text) == (status, f"Sign in None {ADA}")
    assert len(blog.loads) == 3
    assert client.get("/account/sessions").status_code == 200


def test_hooks_see_a_visitor_once_the_loader_has_refused(blog):
    blog.auth.user_loader(lambda account: None)
    seen = []
    blog.app.after_request(lambda response: seen.append(current_user.id) or response)
    blog.app.teardown_request(lambda error: seen.append(current_user.id))
    blog.view(login_required(lambda: current_user.greeting()))

    assert (blog.browser(ADA).get("/view").status_code, seen) == (403, [None, None])


def test_an_api_call_is_told_in_json_that_the_loader_has_no_user(blog):
    blog.auth.user_loader(lambda account: None)
    blog.view(authapp.require_sign_in(lambda: current_user.greeting()))
    answer = blog.browser(ADA).get("/view")
    assert (answer.status_code, answer.json["error"]) == (403, "forbidden")


class Plain:
    def __init__(self, email):
        self.email = email


class Constant(Plain):
    def __repr__(self):
        return "<User>"


@dataclass(repr=False)
class Unhashable:
    email: str


@pytest.mark.parametrize("kind", [Plain, Constant, Unhashable])
@pytest.mark.parametrize("cache", ["Flask-Caching", "functools", "str"])
def test_a_cache_has_an_entry_for_each_user_whatever_their_class(blog, kind, cache):
    # One object for all is the worst that reusing memory can do.
    shared = kind(None)
    blog.auth.user_loader(lambda account: setattr(shared, "email", account.email) or shared)
    calls, entries = [], {}
    memoize = {
        "Flask-Caching": Cache(blog.app, config={"CACHE_TYPE": "SimpleCache"}).memoize(),
        "functools": functools.cache,
        "str": lambda get: lambda user: entries.get(f"{user}") or entries.setdefault(f"{user}", get(user)),
    }[cache]

    @memoize
    def basket_of(user):
        calls.append(user.email)
        return str(user.email)

    with blog.app.app_context():
        assert blog.answers(lambda: basket_of(current_user)) == [ADA, BOB, "None", ADA]
    assert calls == [ADA, BOB, None]


def test_looking_in_a_set_without_a_hash_is_warned_of_once(blog, caplog):
    class Unwarned(Plain):
        pass

    blog.auth.user_loader(lambda account: Unwarned(account.email))
    blog.answers(lambda: str(current_user in {Unwarned(BOB)}))

    assert caplog.text.count("Unwarned has no __hash__ of its own") == 1


def test_a_class_keeps_its_order_and_its_members_and_needs_no_is_active(blog):
    blog.auth.user_loader(lambda account: (account.email, "edit"))
    blog.view(
        lambda: [ADA in current_user, current_user < (BOB,), current_user > (BOB,), current_user.is_active]
    )

    assert blog.browser(ADA).get("/view").json == [True, True, False, True]


def test_a_class_keeps_its_own_hash_text_and_items(blog):
    class Named(dict):
        def __hash__(self):
            return hash(self["email"])

        def __str__(self):
            return self["email"]

    blog.auth.user_loader(lambda account: Named(email=account.email))
    blog.view(lambda: f"{current_user} {current_user['email']} {current_user in {Named(email=ADA)}}")
    assert blog.browser(ADA).get("/view").text == f"{ADA} {ADA} True"


@pytest.mark.parametrize(
    "keep",
    [
        copy.copy,
        copy.deepcopy,
        lambda user: pickle.loads(pickle.dumps(user)),
        lambda user: user._get_current_object(),
    ],
)
def test_a_copy_is_of_the_apps_object_and_stays_that_person(blog, keep):
    blog.auth.user_loader(lambda account: Plain(account.email))
    kept = []
    blog.answers(lambda: kept.append(keep(current_user)) or "")
    blog_users = [(type(each) is Plain, each.email) for each in kept]
    assert blog_users == [(True, ADA), (True, BOB), (False, None), (True, ADA)]


def about_me(blog):
    """What a connection knows of its user. Their posts can be read only in a live database session."""
    if not current_user:
        return None
    assert current_user in blog.db.session
    return [current_user.about_me, len(current_user.posts)]


def over_socket_io(blog, client, stack):
    socketio = SocketIO(blog.app, async_mode="threading")
    socketio.on_event("who", lambda: json.dumps(about_me(blog)))
    socket = socketio.test_client(blog.app, flask_test_client=client)
    return lambda: json.loads(socket.emit("who", callback=True))


def over_a_stream(blog, client, stack):
    def lines():
        while True:
            yield json.dumps(about_me(blog))

    blog.view(login_required(lambda: current_user.email and stream_with_context(lines())))
    # A thread of its own keeps the stream's context out of the test's.
    pool = stack.enter_context(ThreadPoolExecutor(1))
    response = pool.submit(client.get, "/view").result()
    stack.callback(lambda: pool.submit(response.close).result())
    chunks = response.iter_encoded()
    assert json.loads(pool.submit(next, chunks).result()) == [None, 0]
    return lambda: json.loads(pool.submit(next, chunks).result())


def over_a_copied_context(blog, client, stack):
    jobs = []
    blog.view(lambda: jobs.append(copy_current_request_context(lambda: about_me(blog))) or current_user.email)
    client.get("/view")
    return jobs[0]


@pytest.mark.parametrize("connect", [over_socket_io, over_a_stream, over_a_copied_context])
def test_an_open_connection_has_a_fresh_object_until_the_sign_out(blog, clock, connect):
    with contextlib.ExitStack() as stack:
        ask = connect(blog, blog.browser(ADA), stack)
        assert ask() == [None, 0]
        with blog.app.app_context():
            blog.member(ADA).about_me = "Changed"
            blog.db.session.commit()
        clock.advance(1)
        assert ask() == ["Changed", 0]
        with blog.app.app_context():
            authapp.revoke_sessions(ADA)
        clock.advance(1)
        assert ask() is None
