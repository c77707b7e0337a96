"""`require_sign_in` and `current_identity`, on a host and on `create_app`'s own app."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest
import sqlalchemy as sa
from flask import Blueprint, Flask

import authapp
from authapp.flows.operator import administer
from tests.support.backends import postgres_only
from tests.support.devices import EMAIL, Device, outcome
from tests.support.site import MINUTE, OPERATOR

STALE = (403, "reauthentication_required")


@pytest.fixture(params=["mounted", "create_app"])
def app(request, mount, site):
    return mount() if request.param == "mounted" else site.app


@pytest.fixture
def ada(app):
    return Device(app)


def add_view(app, guard, path="/api/notes"):
    """Returns the identities for which the view ran."""
    seen = []

    def view():
        seen.append(authapp.current_identity())
        return {}

    app.add_url_rule(path, path, guard(view))
    return seen


def visit(device, path="/api/notes"):
    return outcome(device.call("GET", path))


def test_the_view_learns_who_is_signed_in(app, ada, clock):
    seen = add_view(app, authapp.require_sign_in)
    ada.register()

    assert visit(ada) == 200
    assert seen == [
        authapp.Identity(
            user_id=ada.user["id"],
            session_id=ada.session_id,
            email=EMAIL,
            roles=(),
            auth_time=datetime.fromtimestamp(clock.now, UTC),
            amr=("pwd",),
        )
    ]


@pytest.mark.parametrize(
    "guard", [authapp.require_sign_in(), lambda view: view], ids=["guard", "current_identity alone"]
)
def test_every_bad_token_is_refused_in_the_error_format(app, ada, clock, guard):
    seen = add_view(app, guard)
    missing = ada.call("GET", "/api/notes")
    assert (outcome(missing), missing.headers["WWW-Authenticate"]) == (
        (401, "access_token_missing"),
        "Bearer",
    )

    ada.register()
    ada.access_token += "x"
    assert visit(ada) == (401, "access_token_invalid")
    ada.refresh()
    clock.advance(15 * MINUTE)
    assert visit(ada) == (401, "access_token_expired")
    ada.refresh()
    ada.call("POST", "/auth/logout")
    assert visit(ada) == (401, "session_revoked")
    assert seen == []


def test_the_pages_cookie_opens_no_guarded_view(app, ada):
    add_view(app, authapp.require_sign_in, "/account/notes")
    ada.register()

    assert outcome(ada.http.get("/account/notes")) == (401, "access_token_missing")


def test_a_role_counts_as_the_database_has_it_now(app, ada, site):
    seen = add_view(app, authapp.require_sign_in(role="editor"))
    ada.register()

    administer.set_roles(site.services, OPERATOR, ada.user["id"], ["editors", "Editor", "admin2"])
    assert visit(ada) == (403, "forbidden")
    administer.set_roles(site.services, OPERATOR, ada.user["id"], ["editor"])
    assert visit(ada) == 200
    ada.refresh()
    administer.set_roles(site.services, OPERATOR, ada.user["id"], [])
    assert visit(ada) == (403, "forbidden")
    assert [identity.roles for identity in seen] == [("editor",)]


@pytest.mark.parametrize(
    ("recent", "seconds"), [(True, 600), (timedelta(minutes=2), 120), ("1m", 60), (1, 1)]
)
def test_a_recent_sign_in_is_renewed_by_the_password_not_by_refreshing(mount, clock, recent, seconds):
    app = mount()
    add_view(app, authapp.require_sign_in(recent=recent))
    ada = Device(app)
    ada.register(password="a long enough phrase")

    clock.advance(seconds)
    assert visit(ada) == 200
    clock.advance(1)
    ada.refresh()
    assert visit(ada) == STALE
    ada.call("POST", "/auth/reauthenticate", {"password": "a long enough phrase"})
    assert visit(ada) == 200


def test_an_async_view_is_guarded_and_gets_its_arguments(app, ada):
    # Flask's own runner needs asgiref, which authapp has no other use for.
    app.async_to_sync = lambda view: lambda **arguments: asyncio.run(view(**arguments))

    @app.get("/api/notes/<int:number>")
    @authapp.require_sign_in
    async def note(number):
        await asyncio.sleep(0)
        return {"number": number, "email": authapp.current_identity().email}

    assert visit(ada, "/api/notes/7") == (401, "access_token_missing")
    ada.register()
    assert ada.call("GET", "/api/notes/7").json == {"number": 7, "email": EMAIL}


def test_an_identity_does_not_pass_to_the_next_request_in_a_shared_app_context(app, ada):
    add_view(app, lambda view: view)
    ada.register()

    with app.app_context():
        assert visit(ada) == 200
        assert visit(Device(app)) == (401, "access_token_missing")


def test_catch_all_handlers_do_not_turn_a_refusal_into_a_fault(mount):
    app, api = Flask("host"), Blueprint("api", __name__)
    for scope in (app, api):
        scope.register_error_handler(Exception, lambda error: ({"error": type(error).__name__}, 500))
    api.add_url_rule("/guarded", "guarded", authapp.require_sign_in(dict))
    app.register_blueprint(api)
    add_view(app, lambda view: view)

    @app.get("/own-outage")
    @authapp.require_sign_in
    def own_outage():
        raise sa.exc.TimeoutError

    ada = Device(mount(app))
    assert visit(ada, "/guarded") == visit(ada) == (401, "access_token_missing")
    ada.register()
    assert visit(ada, "/own-outage") == (500, "TimeoutError")


def test_the_hosts_own_handler_for_refusals_is_kept(mount):
    app = Flask("host")
    app.register_error_handler(authapp.Refusal, lambda refusal: ({"error": f"my {refusal.code}"}, 418))
    add_view(app, lambda view: view)

    assert visit(Device(mount(app))) == (418, "my access_token_missing")


@postgres_only
def test_an_outage_is_503_from_the_guard_and_from_a_function(app, ada, settings, postgres):
    add_view(app, authapp.require_sign_in(role="editor"))
    app.add_url_rule("/api/devices", "devices", lambda: authapp.list_sessions(EMAIL))
    ada.register()
    name = settings["DATABASE_URL"].rpartition("/")[2]

    postgres.run(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    postgres.run(f"SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = '{name}'")
    answers = [ada.call("GET", path) for path in ("/api/notes", "/api/devices")]
    postgres.run(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")

    assert {(outcome(each), each.headers["Retry-After"]) for each in answers} == {((503, "unavailable"), "2")}
    assert visit(ada) == (403, "forbidden")


@pytest.mark.parametrize(
    "options",
    [{"role": ""}, {"role": "a,b"}, {"role": ["admin"]}, {"recent": 0}, {"recent": None}, {"recent": "soon"}],
    ids=str,
)
def test_a_mistaken_guard_fails_where_it_is_written_rather_than_letting_everyone_in(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must be"):
        authapp.require_sign_in(**options)


def test_a_role_without_its_keyword_says_how_to_write_it():
    with pytest.raises(TypeError, match='role="admin"'):
        authapp.require_sign_in("admin")
