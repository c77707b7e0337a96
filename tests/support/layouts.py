"""A Flask app with a base template of its own, on Bootstrap-Flask, Flask-WTF and Flask-Babel."""

from dataclasses import dataclass

from babel.messages import Catalog, mofile
from flask import Blueprint, Flask, flash, g, redirect, render_template_string, request
from flask_babel import Babel, get_locale
from flask_bootstrap import Bootstrap5
from flask_wtf import CSRFProtect
from jinja2 import DictLoader

import authapp
from tests.support.site import Site

_NAVIGATION = """
<a class="navbar-brand" href="{{ url_for('main.home') }}">{{ shop }}</a>
<a class="nav-link{{ ' active' if request.endpoint.startswith('main.') }}"
   href="{{ url_for('main.home') }}">{{ _("Home") }}</a>
<a class="nav-link" href="{{ url_for(request.endpoint, lang='es', **request.view_args) }}" lang="es">Español</a>
{% if current_user.is_authenticated %}
<a class="nav-link" href="{{ account_url() }}" id="who">{{ current_user.greeting() }}</a>
<a class="nav-link" href="{{ logout_url() }}">Leave</a>
{% else %}
<a class="nav-link" href="{{ login_url() }}" id="who">Enter</a>
{% endif %}
"""
_HEAD = """<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><meta name="csrf-token" content="{{ csrf_token() }}">"""
TEMPLATES = {
    "navigation.html": _NAVIGATION,
    "head.html": _HEAD,
    "bootstrap.html": """<!doctype html>
<html lang="{{ g.locale }}"{% if config.IS_DARK %} data-bs-theme="dark"{% endif %}>
<head>{% include "head.html" %}{{ bootstrap.load_css() }}
<title>{% if title %}{{ title }} - {% endif %}{{ shop }}</title></head>
<body>
<nav class="navbar navbar-expand bg-body-tertiary"><div class="container justify-content-start">
<div class="navbar-nav flex-wrap align-items-center">{% include "navigation.html" %}</div></div></nav>
<main class="container mt-3">
{% for message in get_flashed_messages() %}<div class="alert alert-info">{{ message }}</div>{% endfor %}
{% block content %}{% endblock %}
</main>
<footer class="container"><div class="row"><div class="col"><div class="card p-3">
<p class="lead m-0">Open daily <span class="badge text-bg-secondary">New</span></p></div></div></div></footer>
{{ bootstrap.load_js() }}
</body></html>""",
    "plain.html": """<!doctype html>
<html lang="{{ g.locale }}">
<head>{% include "head.html" %}<title>{% block title %}{% endblock %} - {{ shop }}</title>
<style nonce="{{ g.nonce }}">
{% if config.IS_DARK %}body { background: #1b1720; color: #e8e4ee } a { color: #d0b8ff }{% endif %}
nav a { display: inline-block; padding: 0.25rem }
</style></head>
<body>
<nav>{% include "navigation.html" %}</nav><hr>
{% for message in get_flashed_messages() %}<p>{{ message }}</p>{% endfor %}
{% block content %}{% endblock %}
<hr><footer>Open daily</footer>
</body></html>""",
}


@dataclass
class Member:
    nickname: str

    def greeting(self):
        return f"Hello, {self.nickname}"


def create_shop(settings, folder, templates=None, **config):
    """`settings` are authapp's, by their bare names."""
    app = Flask("shop", root_path=str(folder))
    app.config.update(SECRET_KEY="the shop's own", BOOTSTRAP_SERVE_LOCAL=True, **config)
    app.config.update(
        {f"AUTHAPP_{name}": value for name, value in {"LAYOUT": "bootstrap.html", **settings}.items()}
    )
    app.jinja_loader = DictLoader({**TEMPLATES, **(templates or {})})
    Bootstrap5(app)
    CSRFProtect(app)
    Babel(app, default_translation_directories=_translations(folder), locale_selector=_language)
    auth = authapp.Authapp(app)
    auth.user_loader(lambda account: Member(account.name or account.email))
    app.context_processor(lambda: {"shop": "Corner Shop"})

    @app.before_request
    def note_language():
        g.locale = str(get_locale())

    main = Blueprint("main", __name__)
    main.get("/", endpoint="home")(lambda: render_template_string("{% extends config.AUTHAPP_LAYOUT %}"))
    main.post("/order", endpoint="order")(lambda: "Ordered")

    @main.get("/flash")
    def say():
        flash("Your basket is saved")
        return redirect("/account/login")

    app.register_blueprint(main)
    return app


def _language():
    return request.args.get("lang") or request.accept_languages.best_match(["en", "es"])


def _translations(folder):
    catalog = Catalog("es")
    catalog.add("Home", "Inicio")
    (messages := folder / "translations/es/LC_MESSAGES").mkdir(parents=True, exist_ok=True)
    with (messages / "messages.mo").open("wb") as file:
        mofile.write_mo(file, catalog)
    return str(folder / "translations")


class Shop(Site):
    def __init__(self, settings, folder, templates=None, **config):
        self.app = create_shop({"BACKGROUND_JOBS": "off", **settings}, folder, templates, **config)
        mounted = self.app.extensions["authapp"]
        self.services, self.runtime = mounted.services, mounted.runtime
        self.runtime.start()
        self.sync_blacklist()
