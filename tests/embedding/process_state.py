"""Run in a fresh process: mount and use authapp, and print what that changed outside authapp and its host.

It reads JSON: `settings`; `modules`, the libraries to import first, so that what their own imports do is told
apart; and `meddling`, code that stands for a careless library, which runs last and is reported apart.
Without `modules`, it only prints which libraries were loaded.
"""

import contextlib
import copyreg
import csv
import datetime
import decimal
import gc
import http.client
import importlib.util
import itertools
import json
import locale
import logging
import mimetypes
import os
import re
import resource
import signal
import socket
import sqlite3
import sys
import threading
import time
import types
import uuid
import warnings
from pathlib import Path
from urllib.parse import urlsplit

import flask
import jwt
import prometheus_client
import psycopg
import sqlalchemy as sa
from sqlalchemy import orm

PLAIN = (type(None), bool, int, float, str, bytes)
DUMPED = (*PLAIN, list, tuple, dict, set, decimal.Decimal, uuid.UUID, datetime.datetime, datetime.timedelta)
# What Python and SQLAlchemy have loaded, and Flask's receivers, of which those for every app are compared apart.
BOOKKEEPING = re.compile(
    r"sys\.(modules|path_importer_cache)|typing\._overload_registry"
    r"|sqlalchemy\..*\.impls|flask\..*\.receivers"
)


def is_ours(name):
    return name.partition(".")[0] in ("authapp", "tests", "__main__")


def describe(value, depth=3):
    """Text that differs if the value is replaced, or if what it holds is."""
    if type(value) in PLAIN:
        return repr(value)
    if depth and issubclass(type(value), dict):
        return str([(describe(key, 0), describe(each, depth - 1)) for key, each in list(dict.items(value))])
    if depth and type(value) in (list, tuple, set):
        return str([describe(each, depth - 1) for each in list(value)])
    # Not isinstance, which would wake a proxy such as Flask's `request`.
    named = value if issubclass(type(value), (type, types.FunctionType)) else type(value)
    return f"{named.__module__}.{named.__qualname__} at {id(value)}"


def of_the_interpreter():
    os.umask(umask := os.umask(0o077))
    yield "umask", umask
    yield "working directory", Path.cwd()
    yield "CPU affinity", os.sched_getaffinity(0)
    yield "niceness", os.nice(0)
    yield "resource limits", [resource.getrlimit(limit) for limit in range(16)]
    yield "environment", dict(os.environ)
    yield "signal handlers", [signal.getsignal(number) for number in signal.valid_signals()]
    yield "blocked signals", signal.pthread_sigmask(signal.SIG_BLOCK, [])
    yield "gc", (gc.isenabled(), gc.get_threshold(), gc.get_debug(), gc.get_freeze_count(), gc.callbacks)
    yield "threads", (threading.stack_size(), sys.getswitchinterval(), threading.excepthook)
    yield "hooks", (sys.excepthook, sys.unraisablehook, sys.gettrace(), sys.getprofile())
    yield "limits", (sys.getrecursionlimit(), sys.get_int_max_str_digits(), csv.field_size_limit())
    yield "streams", (sys.stdin, sys.stdout, sys.stderr)
    yield "import path", sys.path
    yield "locale", (locale.setlocale(locale.LC_ALL), time.tzname)
    yield "decimal context", decimal.getcontext()
    yield "socket timeout", socket.getdefaulttimeout()
    yield "root logger", (logging.root.level, logging.root.handlers, logging.root.filters)
    yield "logging", (logging.getLoggerClass(), logging.getLogRecordFactory(), logging.root.manager.disable)


def of_the_libraries():
    yield "warnings filters", warnings.filters
    yield "import hooks", (sys.meta_path, sys.path_hooks)
    yield "mimetypes", (mimetypes.types_map, mimetypes.encodings_map)
    yield "pickling", copyreg.dispatch_table
    yield "sqlite3's adapters", (sqlite3.adapters, sqlite3.converters)
    yield "Prometheus's registry", sorted(each.name for each in prometheus_client.REGISTRY.collect())
    for name in jwt.algorithms.get_default_algorithms():
        yield f"PyJWT's {name}", (algorithm := jwt.get_algorithm_by_name(name), vars(algorithm))
    yield "psycopg's adapters", list(psycopg_adapters())
    for name, each in vars(flask.signals).items():
        if hasattr(each, "receivers_for"):
            yield f"every app's {name}", list(each.receivers_for(flask.Flask("another")))
    # A new object inherits the listeners of its class.
    engine, table = sa.create_engine("sqlite://"), sa.Table("table", sa.MetaData(), sa.Column("id"))
    for target in (engine, engine.pool, engine.dialect, table, table.metadata, table.c.id, orm.Session()):
        for event in filter(str.isidentifier, dir(target.dispatch)):
            if hasattr(listeners := getattr(target.dispatch, event, None), "for_modify"):
                yield f"{type(target).__name__}'s {event}", sorted(each.__qualname__ for each in listeners)
    for name, logger in list(logging.root.manager.loggerDict.items()):
        if isinstance(logger, logging.Logger) and not is_ours(name):
            state = logger.level, logger.handlers, logger.filters, logger.propagate, logger.disabled
            if state != (logging.NOTSET, [], [], True, False):
                yield f"the logger {name}", state


def psycopg_adapters():
    for kind, form in itertools.product(DUMPED, psycopg.adapt.PyFormat):
        with contextlib.suppress(psycopg.ProgrammingError):
            yield psycopg.adapters.get_dumper(kind, form)
    for info, form in itertools.product(psycopg.adapters.types, psycopg.pq.Format):
        yield [psycopg.adapters.get_loader(oid, form) for oid in (info.oid, info.array_oid)]


def attributes():
    """Those of every other module, and of the classes, functions and objects that it holds."""
    for module_name, module in list(sys.modules.items()):
        for name, value in () if is_ours(module_name) else members_of(module):
            yield f"{module_name}.{name}", value
            if not issubclass(type(value), types.ModuleType):
                yield from ((f"{module_name}.{name}.{key}", each) for key, each in members_of(value))


def members_of(value):
    with contextlib.suppress(AttributeError, TypeError):
        return list(object.__getattribute__(value, "__dict__").items())
    return []


def snapshot(pairs, text=repr):
    return {name: text(value) for name, value in pairs}


def differences(before, after):
    return sorted(name for name in before.keys() | after.keys() if before.get(name) != after.get(name))


def is_tampering(name, before, after):
    """Whether a changed attribute is more than a library's own bookkeeping, such as a cache or a lazy value."""
    if BOOKKEEPING.fullmatch(name):
        return False
    if after.count("authapp.") > before.count("authapp."):
        return True
    is_private = any(part.startswith("_") for part in name.split(".")[1:])
    was_object = re.fullmatch(r"\S+ at \d+", before)
    return bool(before) and bool(was_object or not is_private)


def mount_and_use(settings):
    import authapp
    from tests.support.authenticator import with_passkey
    from tests.support.devices import Device, outcome
    from tests.support.host_app import create_host
    from tests.support.provider import set_out

    app = create_host(settings)
    ada, grace = Device(app), Device(app)
    assert [outcome(each()) for each in (ada.register, ada.login, ada.refresh, ada.verify)] == [
        201,
        200,
        200,
        200,
    ]
    assert outcome(with_passkey(ada).sign_in(ada)) == 200
    ada.http.delete_cookie("access_token")
    assert "Notes for ada@example.com" in ada.page("/notes").text
    for path in ("/account/security", "/static/authapp.css", "/openapi.json"):
        assert ada.page(path).status_code == 200
    at_provider = urlsplit(set_out(grace))
    connection = http.client.HTTPConnection(at_provider.netloc)
    connection.request("GET", f"{at_provider.path}?{at_provider.query}")
    grace.page(connection.getresponse().headers["Location"])
    assert "Notes for" in grace.page("/notes").text
    metrics = ada.send("GET", "/metrics", headers={"Authorization": f"Bearer {settings['METRICS_TOKEN']}"})
    assert "authapp_" in metrics.text
    with app.app_context():
        for email in ("ada@example.com", "grace@example.com"):
            authapp.delete_user(email)
    app.extensions["authapp"].runtime.stop()


def main(settings, modules=(), meddling=""):
    assert "authapp" not in sys.modules
    if not modules:
        mount_and_use(settings)
        print(json.dumps([name for name in sys.modules if not is_ours(name)]))
        return
    interpreter = snapshot(of_the_interpreter())
    for name in modules:
        # A few are made by their packages, and cannot be asked for by name.
        if name not in sys.modules and importlib.util.find_spec(name.partition(".")[0]):
            importlib.import_module(name)
    # Python fills it in at first use, whoever asks.
    mimetypes.init()
    libraries = snapshot(of_the_libraries())
    # Kept, so that no new object can take the id of one that it replaces.
    kept = list(attributes())
    before = snapshot(kept, describe)

    def changes():
        now = snapshot(attributes(), describe)
        changed = differences(before, now)
        return [
            *differences(interpreter, snapshot(of_the_interpreter())),
            *differences(libraries, snapshot(of_the_libraries())),
            *(name for name in changed if is_tampering(name, before.get(name, ""), now.get(name, ""))),
        ]

    mount_and_use(settings)
    by_authapp = changes()
    exec(meddling)
    print(json.dumps([by_authapp, changes()]))


if __name__ == "__main__":
    main(**json.load(sys.stdin))
