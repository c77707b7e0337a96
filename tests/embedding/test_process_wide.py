"""Mounting and using authapp changes nothing process-wide, but for the guard against the host's migrations."""

import json
import re
import subprocess
import sys

from tests.support.backends import both_backends
from tests.support.provider import StandIn
from tests.support.servers import environment

# Changes of each kind, by the name under which they have to be noticed.
MEDDLING = {
    "PyJWT's HS256": "jwt.get_algorithm_by_name('HS256').hash_alg = None",
    "psycopg's adapters": "psycopg.adapters.register_dumper(dict, psycopg.types.string.StrDumper)",
    "sqlite3's adapters": "sqlite3.register_adapter(complex, str)",
    "Engine's begin": "sa.event.listen(sa.Engine, 'begin', lambda connection: None)",
    "every app's request_started": "flask.request_started.connect(is_ours)",
    "the logger urllib3": "logging.getLogger('urllib3').setLevel('ERROR')",
    "Prometheus's registry": "prometheus_client.Counter('meddled', '')",
    "warnings filters": "warnings.simplefilter('ignore', FutureWarning)",
    "mimetypes": "mimetypes.add_type('text/x-meddled', '.meddled')",
    "gc": "gc.set_threshold(12345)",
    "signal handlers": "signal.signal(signal.SIGUSR1, signal.SIG_IGN)",
    "environment": "os.environ['MEDDLED'] = '1'",
    "http.client.HTTPConnection._send_output": "http.client.HTTPConnection._send_output = lambda: None",
    "flask.Request.max_form_parts": "flask.Request.max_form_parts = 1",
}


def in_fresh_process(**given):
    command = [sys.executable, "-m", "tests.embedding.process_state"]
    done = subprocess.run(
        command, input=json.dumps(given, default=str), env=environment({}), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@both_backends
def test_only_the_guard_against_migrations_is_left_behind(settings, listen, tmp_path):
    provider = StandIn(listen)
    provider.claims = {"email": "grace@example.com"}
    settings = settings | provider.settings() | {"METRICS_TOKEN": "m" * 32, "DEVICE_BINDING": "observe"}
    modules = in_fresh_process(settings=settings | {"DATA_DIR": tmp_path / "rehearsal"})

    changes, after_meddling = in_fresh_process(
        settings=settings, modules=modules, meddling="\n".join(MEDDLING.values())
    )

    guard = [name for name in changes if re.fullmatch(r"alembic\..*\.comparators\._registry", name)]
    assert guard
    assert [name for name in changes if name not in guard] == []
    assert MEDDLING.keys() - set(after_meddling) == set()
