"""A field of the app's own in a registration, with the code that docs/python-api.md gives for it."""

import re
from pathlib import Path
from types import SimpleNamespace

import flask
import pytest
from flask_sqlalchemy import SQLAlchemy

import authapp
from authapp.testing import sign_in
from tests.providers.conftest import provider  # noqa: F401
from tests.support.devices import EMAIL, PASSWORD, Device, outcome
from tests.support.provider import visit
from tests.support.servers import ROOT

SECTION = (ROOT / "docs/python-api.md").read_text().split("### A field of your own")[1].split("\n### ")[0]
REFUSED = "Accept the terms to create an account."


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", SECTION, re.DOTALL)


@pytest.fixture
def make_app(settings, clock, tmp_path):
    made = []

    def make(**more):
        Path("templates/authapp").mkdir(parents=True)
        Path("templates/authapp/registration_fields.html").write_text(*blocks("html"))
        Path("templates/terms.html").write_text("Be kind.")
        app = flask.Flask("host", root_path=str(Path.cwd()))
        app.config["SQLALCHEMY_DATABASE_URI"] = f"sqlite:///{tmp_path}/host.db"
        given = settings | {"BACKGROUND_JOBS": "off"} | more
        app.config.update({f"AUTHAPP_{name}": value for name, value in given.items()})
        app.get("/", endpoint="home")(lambda: "Home")
        db, auth = SQLAlchemy(app), authapp.Authapp(app)
        names = {**vars(flask), "authapp": authapp, "app": app, "auth": auth, "db": db}
        exec("\n".join(blocks("python")), names)
        with app.app_context():
            db.create_all()

        def accepted():
            with app.app_context():
                ids = db.session.scalars(db.select(names["Acceptance"].user_id))
                return [authapp.get_user(each).email for each in ids]

        # A signal holds its receivers weakly, so `names` has to stay.
        made.append(SimpleNamespace(app=app, auth=auth, db=db, accepted=accepted, names=names))
        return made[-1]

    yield make
    for each in made:
        each.app.extensions["authapp"].services.database.engine.dispose()
        with each.app.app_context():
            each.db.engine.dispose()


def submit(host, **fields):
    return Device(host.app).submit("/account/register", **{"email": EMAIL, "password": PASSWORD, **fields})


def test_the_form_shows_the_field_refuses_without_it_and_keeps_what_was_typed(make_app):
    host = make_app()
    form = Device(host.app).page("/account/register").text
    assert re.search(r'name="terms" required >.*href="/terms".*Create account', form, re.DOTALL)

    refused = submit(host, name="Ada Ward")
    assert refused.status_code == 403
    assert REFUSED in refused.text and 'value="Ada Ward"' in refused.text and EMAIL in refused.text
    assert 'name="terms" required checked>' in submit(host, password="short", terms="on").text
    assert host.accepted() == []

    assert submit(host, terms="on").status_code == 200
    assert host.accepted() == [EMAIL]


@pytest.mark.parametrize("unticked", [{}, {"terms": False}, {"terms": None}, {"terms": ""}, {"terms": []}])
def test_json_takes_the_field_too(make_app, unticked):
    host = make_app()
    refused = Device(host.app).register(**unticked)
    assert outcome(refused) == (403, "forbidden") and REFUSED in refused.text

    assert outcome(Device(host.app).register(terms=True)) == 201
    assert host.accepted() == [EMAIL]


def test_the_app_gets_text_and_never_the_password(make_app):
    host, seen = make_app(), []

    @host.auth.before_registration
    def note(email, name):
        seen.append(authapp.registration_fields().to_dict(flat=False))

    Device(host.app).register(name="Ada", terms=True, age=36, topics=["a", "b"], more={"c": 1})
    submit(host, name="Ada", terms="on", topics=["a", "b"])

    assert seen == [
        {"terms": ["true"], "age": ["36"], "topics": ["a", "b"], "more": ['{"c": 1}']},
        {"terms": ["on"], "topics": ["a", "b"]},
    ]
    assert authapp.registration_fields() is None


@pytest.mark.parametrize("value", ["9" * 5000, "[" * 5000 + "]" * 5000, r'"\ud800"'], ids=len)
def test_json_that_cannot_be_read_is_refused(make_app, value):
    body = f'{{"email": "{EMAIL}", "password": "{PASSWORD}", "terms": {value}}}'
    answer = make_app().app.test_client().post("/auth/register", data=body, content_type="application/json")
    assert outcome(answer) == (400, "invalid_request")


def test_a_refusal_about_the_field_is_shown_as_text_and_so_is_its_value(make_app):
    host = make_app()
    Path("templates/authapp/registration_fields.html").write_text('<input value="{{ fields.team }}">')

    @host.auth.before_registration
    def refuse(email, name):
        message = f"There is no team {authapp.registration_fields()['team']}."
        raise authapp.Refusal(message, fields={"team": message})

    page = submit(host, terms="on", team='"><b>').text
    assert page.count("There is no team &#34;&gt;&lt;b&gt;.") == 1
    assert '<input value="&#34;&gt;&lt;b&gt;">' in page


def test_the_templates_links_follow_the_apps_prefix(make_app):
    page = make_app().app.test_client().get("/account/register", base_url="http://localhost/shop")
    assert 'href="/shop/terms"' in page.text


def test_the_value_is_stored_before_the_email_address_is_confirmed(make_app):
    host = make_app(REQUIRE_EMAIL_VERIFICATION=True)
    assert [outcome(Device(host.app).register(terms=True)) for _ in range(2)] == [202, 202]
    assert host.accepted() == [EMAIL]


def test_accounts_that_began_elsewhere_are_asked_on_a_page_of_the_apps(make_app, provider):  # noqa: F811
    host = make_app(**provider.settings())
    by_provider, by_import, by_operator = (Device(host.app) for _ in range(3))
    provider.claims = {"email": "provider@example.com"}
    assert visit(by_provider, provider).status_code == 303
    Path("users.csv").write_text("email\nimport@example.com\n")
    assert (
        host.app.test_cli_runner()
        .invoke(args="authapp users import users.csv --allow-no-passwords")
        .exit_code
        == 0
    )
    sign_in(by_import.http, "import@example.com")
    sign_in(by_operator.http, "operator@example.com")
    assert host.accepted() == []

    for device in (by_provider, by_import, by_operator):
        assert device.page("/").text == "Be kind."
        assert device.submit("/terms").text == "Home"
        assert device.page("/").text == "Home"
    assert len(host.accepted()) == 3
    assert Device(host.app).page("/").text == "Home"
