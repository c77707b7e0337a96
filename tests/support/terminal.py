"""Run the `authapp` command as an operator would."""

import inspect
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from click.testing import CliRunner

from authapp.cli import main
from tests.support.servers import environment

# Before 8.2, click mixes standard error into standard output unless it is told not to.
_APART = {"mix_stderr": False} if "mix_stderr" in inspect.signature(CliRunner).parameters else {}


class Terminal:
    """Runs it in this process. Keyword arguments in capitals are settings, and `exits` is the expected code."""

    def __init__(self, settings):
        self.settings = settings

    def __call__(self, *arguments, exits=0, stdin=None, **more):
        variables = {name: str(value) for name, value in {**self.settings, **more}.items()}
        # With color, click leaves escapes in, as it does on a terminal.
        options = {"env": variables, "color": True, "catch_exceptions": False, "input": stdin}
        result = self._invoke(list(map(str, arguments)), **options)
        both = result.stderr + result.stdout
        assert result.exit_code in (exits if isinstance(exits, tuple) else [exits]), both
        return SimpleNamespace(
            stdout=result.stdout, stderr=result.stderr, output=both, exit_code=result.exit_code
        )

    def _invoke(self, arguments, **options):
        return CliRunner(**_APART).invoke(main, arguments, prog_name="authapp", **options)

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options).stdout)

    def imports(self, content, *arguments, **options):
        Path("users").write_bytes(content.encode() if isinstance(content, str) else content)
        return self("users", "import", "users", *arguments, **options)

    def exported(self, **options):
        return json.loads(self("users", "export", "--format", "json", **options).stdout)

    def emails(self):
        return [user["email"] for user in self.json("users", "list")]

    def in_shell(self, script):
        """For pipes and redirections, which need a process."""
        define = f'authapp() {{ "{sys.executable}" -m authapp "$@"; }}; '
        return subprocess.run(
            ["sh", "-c", define + script], env=environment(self.settings), capture_output=True, text=True
        )


class FlaskTerminal(Terminal):
    """Runs `flask authapp` for an app, in this process."""

    def __init__(self, app):
        super().__init__({})
        self.app = app

    def _invoke(self, arguments, **options):
        runner = self.app.test_cli_runner(**_APART)
        return runner.invoke(args=["authapp", *arguments], prog_name="flask", **options)
