"""A test suite that makes an app for each test: python -m benchmarks.peers.app_factories LIBRARY DATABASE TESTS

It prints the seconds that a test takes on average, by the clock and in CPU time.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from flask import Flask
from flask.testing import FlaskClient
from flask_sqlalchemy import SQLAlchemy

EMAIL = "ada@example.com"
WARM_UP_TESTS = 3

db = SQLAlchemy()


def new_app(folder: Path, database_url: str) -> Flask:
    app = Flask(__name__, instance_path=str(folder))
    app.config.update(TESTING=True, SECRET_KEY="k" * 32, SQLALCHEMY_DATABASE_URI=database_url)
    db.init_app(app)
    with app.app_context():
        db.create_all()
    return app


def with_authapp() -> Callable[[Flask], FlaskClient]:
    from authapp import Authapp, User, create_user, current_user, login_required
    from authapp.testing import sign_in

    class Member(db.Model):
        id = db.Column(db.Integer, primary_key=True)
        account_id = db.Column(db.String(64), unique=True)
        email = db.Column(db.String(255))

    auth = Authapp()

    @auth.user_loader
    def load(account: User) -> Member | None:
        return db.session.scalar(db.select(Member).filter_by(account_id=account.id))

    def signed_in_client(app: Flask) -> FlaskClient:
        auth.init_app(app)
        app.get("/private")(login_required(lambda: f"Hello, {current_user.email}"))
        with app.app_context():
            # This would be refused if an earlier test's accounts were still there.
            account = create_user(EMAIL)
            db.session.add(Member(account_id=account.id, email=EMAIL))
            db.session.commit()
        client = app.test_client()
        sign_in(client, EMAIL)
        return client

    return signed_in_client


def with_flask_security() -> Callable[[Flask], FlaskClient]:
    from flask_security import Security, SQLAlchemyUserDatastore, auth_required, current_user
    from flask_security.models import fsqla_v3 as models

    models.FsModels.set_db_info(db)

    class Role(db.Model, models.FsRoleMixin):
        pass

    class User(db.Model, models.FsUserMixin):
        pass

    datastore = SQLAlchemyUserDatastore(db, User, Role)

    def signed_in_client(app: Flask) -> FlaskClient:
        app.config["SECURITY_PASSWORD_SALT"] = "s" * 32
        Security(app, datastore)
        app.get("/private")(auth_required()(lambda: f"Hello, {current_user.email}"))
        with app.app_context():
            user = datastore.create_user(email=EMAIL)
            db.session.commit()
            user_id = user.get_id()
        client = app.test_client()
        # As Flask-Login's test client does. Neither side hashes a password.
        with client.session_transaction() as session:
            session.update(_user_id=user_id, _fresh=True)
        return client

    return signed_in_client


LIBRARIES = {"authapp": with_authapp, "flask-security": with_flask_security}
DATABASES = {"memory": "sqlite://", "file": "sqlite:///app.db"}


def main(library: str, database: str, tests: str) -> None:
    signed_in_client = LIBRARIES[library]()

    def run_tests(count: int) -> None:
        for _ in range(count):
            app = new_app(Path(tempfile.mkdtemp(dir=Path.cwd())), DATABASES[database])
            page = signed_in_client(app).get("/private")
            if page.text != f"Hello, {EMAIL}":
                sys.exit(f"The guarded page answered {page.status}: {page.text[:1000]}")

    run_tests(WARM_UP_TESTS)
    began, cpu_before = time.perf_counter(), time.process_time()
    run_tests(int(tests))
    print((time.perf_counter() - began) / int(tests), (time.process_time() - cpu_before) / int(tests))


if __name__ == "__main__":
    main(*sys.argv[1:])
