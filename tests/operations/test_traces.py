"""What docs/operations.md says of OpenTelemetry, in a process of its own since the instrumentation replaces Flask."""

import re
import subprocess
import sys

import pytest

from tests.support.servers import ROOT, environment

SCRIPT = """
from opentelemetry.instrumentation.flask import FlaskInstrumentor
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SimpleSpanProcessor

provider = TracerProvider()
provider.add_span_processor(SimpleSpanProcessor(ConsoleSpanExporter()))
FlaskInstrumentor().instrument(tracer_provider=provider)

import authapp, flask

app = flask.Flask("shop", instance_path=sys.argv[1])
authapp.Authapp(app)
for url in (
    "/account/reset-password?token=SECRET",
    "/account/login?next=/account/confirm-email?token%3DSECRET",
    "/account/providers/github/callback?code=SECRET",
    "/account/register",
):
    app.test_client().get(url)
"""


@pytest.mark.parametrize("follows_docs", [False, True])
def test_spans_hold_tokens_unless_those_urls_are_excluded(tmp_path, follows_docs):
    advice = re.findall(r"^(OTEL_\w+)='(.*)'$", (ROOT / "docs/operations.md").read_text(), re.MULTILINE)
    env = environment(dict(advice) if follows_docs else {})

    command = [sys.executable, "-c", f"import sys\n{SCRIPT}", tmp_path / "instance"]
    result = subprocess.run(command, env=env, capture_output=True, text=True, check=True)

    assert '"name": "GET /account/register"' in result.stdout
    assert ("SECRET" in result.stdout) is not follows_docs
    assert "span missing" not in result.stderr
