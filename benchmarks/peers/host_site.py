"""The small Flask app of the `pages` scenario, before anything is added to it."""

import os

from flask import Flask, render_template
from jinja2 import DictLoader

TEMPLATES = {
    "public.html": "<!doctype html><title>Notes</title><h1>Welcome</h1>",
    "private.html": "<!doctype html><title>Notes</title><h1>Hello, {{ current_user.name }}</h1>",
    "account.html": "<!doctype html><title>Notes</title><h1>Hello, {{ current_account.name }}</h1>",
}


def create_host() -> Flask:
    app = Flask(__name__)
    app.secret_key = os.environ["SECRET_KEY"]
    app.jinja_loader = DictLoader(TEMPLATES)
    app.add_url_rule("/public", "public", lambda: render_template("public.html"))
    return app


application = create_host()
