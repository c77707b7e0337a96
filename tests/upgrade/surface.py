"""Print what a program can rely on in the authapp at the path given, as JSON: {part: {fact: value}}.

It runs against every release, so it uses no module that a release is free to move. Each fact stands alone,
so that an addition is a new fact and changes no old one.
"""

import contextlib
import dataclasses
import hashlib
import importlib
import inspect
import itertools
import json
import pkgutil
import re
import sys
import threading
import tomllib
import uuid
from pathlib import Path

import click
import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from flask import Flask
from jwt.algorithms import ECAlgorithm
from werkzeug import Request, Response
from werkzeug.serving import make_server

import authapp

QUICK = {"BCRYPT_ROUNDS": 4, "BACKGROUND_JOBS": "off"}
HAS_PAGE_GUARD = "login_required" in authapp.__all__


def python_names():
    yield from exported(authapp)
    if hasattr(authapp, "testing"):
        yield from exported(authapp.testing, "testing.")
    if HAS_PAGE_GUARD:
        app = host(QUICK)
        with app.test_request_context():
            yield from (
                (f"current_user.{name}", True) for name in dir(authapp.current_user) if name[0] != "_"
            )
        for name in app.jinja_env.globals.keys() - Flask("plain").jinja_env.globals.keys():
            yield f"{name} in the host's templates", True


def exported(module, prefix=""):
    for member in module.__all__:
        name, value = prefix + member, getattr(module, member)
        # By type, because a proxy such as the current user cannot be asked anything outside a request.
        if issubclass(type(value), type):
            yield from class_facts(name, value)
        elif type(value) is type(python_names):
            yield from signature_facts(name, value)
        else:
            yield name, True
            if type(value) is type(authapp):
                yield from exported(value, f"{name}.")


def class_facts(name, cls):
    yield name, True
    for base in cls.__mro__[1:-1]:
        if base.__module__ == "builtins" or base.__name__ in authapp.__all__:
            yield f"{name} is a {base.__name__}", True
    if dataclasses.is_dataclass(cls):
        for field in dataclasses.fields(cls):
            yield f"{name}.{field.name}", True
    # The other classes are only ever handed out.
    if (dataclasses.is_dataclass(cls) or issubclass(cls, Exception)) and inspect.isfunction(cls.__init__):
        yield from signature_facts(f"{name}.__init__", cls.__init__)
    for member, value in inspect.getmembers(cls):
        if member.startswith("_") or hasattr(Exception, member):
            continue
        if inspect.isfunction(value):
            yield from signature_facts(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}", True


def signature_facts(name, function):
    required = []
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{name}() takes {each.kind.description}", True
            continue
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{name}() takes at {position}", each.name
        if each.kind is not each.POSITIONAL_ONLY:
            yield f"{name}() takes {each.name}=", True
        if each.default is each.empty:
            required.append(each.name)
        else:
            yield f"{name}() default of {each.name}", repr(each.default)
    yield f"{name}() requires", required


def routes(app):
    for rule in app.url_map.iter_rules():
        for method in rule.methods - {"HEAD", "OPTIONS"}:
            yield f"{method} {rule.rule}", rule.endpoint


def command_facts(name, command, parent=None):
    context = click.Context(command, parent)
    required = []
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.params:
        spellings = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
        for spelling in (*spellings, *each.secondary_opts):
            yield from parameter_facts(f"{name} {spelling}", each.to_info_dict())
        if each.required:
            required.append(spellings[0])
    yield f"{name} requires", required
    if isinstance(command, click.Group):
        for child in command.list_commands(context):
            yield from command_facts(f"{name} {child}", command.get_command(context, child), context)


def parameter_facts(name, info):
    yield name, "flag" if info.get("is_flag") else "value"
    if info["multiple"] or info["nargs"] == -1:
        yield f"{name} repeats", True
    if info["default"] and isinstance(info["default"], str | int):
        yield f"{name} default", info["default"]
    for choice in info["type"].get("choices", ()):
        yield f"{name} accepts {choice}", True


def commands(root):
    for name, target in tomllib.loads((root / "pyproject.toml").read_text())["project"]["scripts"].items():
        yield from command_facts(name, pkgutil.resolve_name(target))


def errors(root):
    """tests/test_docs.py holds this table, and that of the settings, to the code."""
    for code in re.findall(r"^\| \d{3} \| `(\w+)` \|", (root / "docs/api.md").read_text(), re.MULTILINE):
        yield code, authapp.Refusal(code).status


def settings(root):
    table = re.findall(r"^\| `([A-Z_]+)` \|(.*?)\|", (root / "docs/settings.md").read_text(), re.MULTILINE)
    for name, default in table:
        yield name, True
        if plain := re.fullmatch(r" `([^`]*)` ", default):
            yield f"{name} default", plain[1]
    if (page := root / "docs/providers.md").exists():
        yield from ((name, True) for name in re.findall("`(PROVIDER_NAME_[A-Z_]+)`", page.read_text()))


def cookies(known_settings):
    """Every cookie that a browser is given on its way through the site, without the random part of its name."""
    with issuer() as issuer_url:
        provider = {"ISSUER": issuer_url, "CLIENT_ID": "id", "CLIENT_SECRET": "secret"}
        later = {"DEVICE_BINDING": "enforce", "PROVIDERS": "acme"}
        later |= {f"PROVIDER_ACME_{name}": value for name, value in provider.items()}
        usual = {**QUICK, "RATE_LIMITS": "off", **(later if "PROVIDERS" in known_settings else {})}
        for url in ("http://localhost", "https://example.com", "https://example.com/id"):
            given = {**usual, "PUBLIC_URL": url}
            apps = {f"at {url}": authapp.create_app(given)}
            if HAS_PAGE_GUARD:
                apps[f"at {url}, mounted"] = host(given)
            for where, app in apps.items():
                for response in browse(app, url):
                    for name, attributes in cookies_set_by(response):
                        yield f"{name} {where}", attributes


def cookies_set_by(response):
    for header in response.headers.getlist("Set-Cookie"):
        pair, *attributes = header.split("; ")
        if "Max-Age=0" not in attributes:
            lasting = sorted(each for each in attributes if not each.startswith(("Max-Age", "Expires")))
            yield re.sub("_[0-9a-f]{8,}$", "_*", pair.partition("=")[0]), "; ".join(lasting)


def browse(app, url):
    """Yields the answers. A release gives 404 for what it lacks."""
    client, (origin, prefix) = app.test_client(), re.fullmatch("(.*//[^/]+)(.*)", url).groups()

    def post(path, **options):
        return client.post(prefix + path, base_url=origin, **options)

    def follow(path):
        while path:
            yield (response := client.get(path, base_url=origin, headers={"Sec-Fetch-Site": "none"}))
            path = response.location

    def lose(name):
        for scheme, path in itertools.product(("", "__Secure-", "__Host-"), ("/account", "/auth/refresh")):
            for each in (prefix + path, "/"):
                client.delete_cookie(scheme + name, domain=origin.partition("//")[2], path=each)

    password = {"password": "correct horse battery"}
    yield (
        registered := post("/auth/register", json={"email": f"{uuid.uuid4().hex}@example.com", **password})
    )
    if offer := re.search('challenge="([^"]+)"', registered.headers.get("Secure-Session-Registration", "")):
        key = ec.generate_private_key(ec.SECP256R1())
        header = {"typ": "dbsc+jwt", "jwk": ECAlgorithm.to_jwk(key.public_key(), as_dict=True)}
        signed = jwt.encode({"jti": offer[1]}, key, "ES256", header)
        yield post("/auth/binding/register", headers={"Secure-Session-Response": signed})
    bearer = {"Authorization": f"Bearer {registered.json['access_token']}"}
    yield post("/auth/reauthenticate", json=password, headers=bearer)
    yield post("/account/providers/acme")
    lose("access_token")
    yield from follow(f"{prefix}/account/sessions")
    if "public" in app.view_functions:
        lose("access_token")
        lose("refresh_token")
        yield from follow("/public")


@contextlib.contextmanager
def issuer():
    """As much of a provider as it takes to set out for it."""

    @Request.application
    def discovery(_request):
        endpoints = dict.fromkeys(("issuer", "authorization_endpoint", "token_endpoint", "jwks_uri"), url)
        return Response(json.dumps(endpoints), mimetype="application/json")

    server = make_server("127.0.0.1", 0, discovery)
    url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield url
    server.shutdown()


def host(settings):
    app = Flask("host")
    authapp.mount(app, settings)
    app.get("/public", endpoint="public")(lambda: authapp.current_user.email or "A visitor")
    return app


def theme_files(root, app):
    for name in app.jinja_env.list_templates():
        yield f"templates/{name}", True
    for path in (root / "static").iterdir():
        yield f"static/{path.name}", True


def migrations(root):
    for path in (root / "migrations/versions").glob("[0-9]*.py"):
        yield path.name, hashlib.sha256(path.read_text().encode()).hexdigest()


def loaded_by_gunicorn():
    config = importlib.import_module("authapp.gunicorn_config")
    return [config.__name__, config.worker_class, config.logger_class, "authapp:create_app", "wsgi:app"]


def describe(root):
    assert Path(authapp.__file__).is_relative_to(root), f"{authapp.__file__} was imported instead"
    app = authapp.create_app({**QUICK, "METRICS_TOKEN": "m" * 32})
    parts = {
        "python": python_names(),
        "routes": routes(app),
        "errors": errors(root),
        "commands": commands(root),
        "settings": settings(root),
        "cookies": cookies(dict(settings(root))),
        "theme": theme_files(root, app),
        "migrations": migrations(root),
    }
    surface = {part: dict(sorted(dict(facts).items())) for part, facts in parts.items()}
    return {"loaded_by_gunicorn": loaded_by_gunicorn(), "surface": surface}


if __name__ == "__main__":
    print(json.dumps(describe(Path(sys.argv[1]))))
