"""A small blog with users of its own. examples/blog/README.md says how to run it."""

import os

from flask import Flask, request
from flask_babel import Babel, get_locale
from flask_bootstrap import Bootstrap5
from flask_wtf import CSRFProtect

import pages
import sign_in
from models import db


def create_app() -> Flask:
    app = Flask(__name__)
    app.config.update(
        SECRET_KEY=os.environ["SECRET_KEY"],
        SQLALCHEMY_DATABASE_URI=os.environ.get("DATABASE_URL", "sqlite:///blog.db"),
        BOOTSTRAP_SERVE_LOCAL=True,
    )
    db.init_app(app)
    app.config.update(AUTHAPP_APP_NAME="Blog", AUTHAPP_LAYOUT="base.html", AUTHAPP_USERNAMES=True)
    sign_in.auth.init_app(app)
    app.register_blueprint(pages.blueprint)
    Babel(app, locale_selector=lambda: request.accept_languages.best_match(["en", "es"]))
    Bootstrap5(app)
    CSRFProtect(app)
    app.add_template_global(get_locale)
    with app.app_context():
        db.create_all()
    return app
