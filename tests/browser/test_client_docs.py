"""The declarations match the client, and the recipes in its docs run."""

import re
import shutil
import subprocess

import pytest

from authapp.domain.sessions import EndReason
from authapp.errors import REFUSALS
from tests.browser.stage import REFRESH
from tests.support.devices import EMAIL, PASSWORD
from tests.support.npm import package
from tests.support.servers import ROOT, find_program
from tests.support.site import DAY, MINUTE

DECLARATIONS = ROOT / "static/auth-client.d.ts"
MEMBERS = """Object.entries(auth).flatMap(([name, value]) =>
  ["sessions", "password", "email", "totp", "passkeys"].includes(name)
    ? Object.keys(value).map((each) => `${name}.${each}`)
    : name
)"""
USAGE = """
import { AuthError, createAuthClient, type AuthClient, type Session, type User } from "./auth-client.js";

const auth = createAuthClient({ baseUrl: "https://auth.example.com", apiOrigins: ["https://api.example.com"] });
const asFetch: typeof fetch = auth.fetch;
const leave: () => void = auth.onChange((user, { reason }) => user?.email ?? reason === "token_reused");
try {
  (await auth.login({ email: "a", password: "b", remember: false })).user.roles.includes("admin");
} catch (error) {
  if (error instanceof AuthError && error.code === "mfa_required") error.details.enrollment?.otpauth_url;
}
// @ts-expect-error: there may be no user.
(await auth.restore()).email;
// @ts-expect-error: there is no such code.
new AuthError("network_error", "").code === "misspelt";

type Group = "sessions" | "password" | "email" | "totp" | "passkeys";
type Member = Exclude<keyof AuthClient, Group> | { [G in Group]: `${G}.${keyof AuthClient[G] & string}` }[Group];
"""


def recipe(heading):
    section = (ROOT / "docs/browser-client.md").read_text().partition(f"## {heading}\n")[2]
    return re.search(r"```js\n(.*?)```", section, re.DOTALL)[1]


def load(tab, source):
    tab.evaluate(
        """async (source) => {
          window.recipe = await import(URL.createObjectURL(new Blob([source], { type: "text/javascript" })));
        }""",
        source,
    )


@pytest.mark.long
def test_declarations_fit_the_real_client_and_real_answers(stage, tmp_path):
    compiler = [find_program("node"), package("typescript") / "bin/tsc"]
    tab = stage.signed_in_tab()
    real = {
        "Record<Member, true>": f"Object.fromEntries(({MEMBERS}).map((name) => [name, true]))",
        "User": "auth.user",
        "Session[]": "await auth.sessions.list()",
    }
    literals = {kind: tab.evaluate(f"async () => JSON.stringify({code})") for kind, code in real.items()}
    shutil.copy(DECLARATIONS, tmp_path)
    checks = "".join(f"({literal}) satisfies {kind};\n" for kind, literal in literals.items())
    (tmp_path / "usage.mts").write_text(USAGE + checks)

    options = ["--noEmit", "--strict", "--target", "es2022", "--module", "preserve", "usage.mts"]
    result = subprocess.run([*compiler, *options], cwd=tmp_path, capture_output=True, text=True)
    assert (result.stdout, result.returncode) == ("", 0)


def test_declarations_name_every_error_and_reason():
    declared = set(re.findall(r'\| "(\w+)"', DECLARATIONS.read_text()))
    assert {*REFUSALS, *EndReason} - declared == {EndReason.EXPIRED}


def test_axios_recipe(stage, browsers, clock):
    browsers.expect(401)
    tab = stage.signed_in_tab()
    tab.add_script_tag(path=package("axios") / "dist/axios.js")
    load(tab, recipe("axios"))
    tab.evaluate("void (window.api = recipe.withAuth(axios.create({ baseURL: origin }), auth))")
    post = "api.post('/api', { n: 1 }).then((response) => response.data, (error) => error.status)"

    assert tab.evaluate(post) == {"n": 1}
    clock.advance(20 * MINUTE)
    assert tab.evaluate(post) == {"n": 1}
    tab.evaluate("(url) => api.get(url).then(() => {})", f"{stage.foreign_url}/api")
    assert [status for *_, status in stage.api_requests] == [200, 401, 200]

    stage.site.signed_in().call("POST", "/auth/logout-all")
    assert tab.evaluate(post) == 401
    assert stage.api_requests[-1][0] == ""


def test_native_recipe(make_stage, clock, tmp_path):
    stage = make_stage(REFRESH_GRACE=0)
    other_device = stage.site.registered()
    (tmp_path / "keychain").write_text("null")
    (tmp_path / "native.mjs").write_text(
        recipe("A native client")
        + """
        import { readFile, writeFile } from "node:fs/promises";
        const keychain = {
          load: async () => JSON.parse(await readFile("keychain")),
          save: (value) => writeFile("keychain", JSON.stringify(value)),
        };
        const [action, url, ...rest] = process.argv.slice(2);
        console.log(await { login, refresh }[action](url, keychain, ...rest).catch(() => "failed"));
        """
    )

    def run(action, *arguments):
        url = stage.auth_url.replace("localhost", "127.0.0.1")
        command = [find_program("node"), "native.mjs", action, url, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    assert run("login", EMAIL, PASSWORD).startswith("ey")
    stage.network.losing.add(REFRESH)
    assert run("refresh") == "failed"
    stage.network.losing.clear()
    clock.advance(DAY)
    other_device.access_token = run("refresh")
    assert other_device.call("POST", "/auth/logout-all").status_code == 204
    assert run("refresh") == "null"
