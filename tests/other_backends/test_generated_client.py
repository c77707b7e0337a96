"""A TypeScript client that is generated from the OpenAPI document, with the generator's defaults."""

import re

import requests

from tests.support import npm
from tests.support.devices import EMAIL, PASSWORD
from tests.support.servers import ROOT, Node

MORE = """
const bearer = { Authorization: `Bearer ${data?.access_token}` };
console.log((await api.GET("/auth/sessions", { headers: bearer })).data?.sessions[0]?.current);
console.log((await api.POST("/auth/logout-all", { headers: bearer, body: {} })).response.status);
console.log((await api.POST("/auth/login", { body: { email, password: "wrong" } })).error?.error);
// @ts-expect-error: the password is still required.
() => api.POST("/auth/login", { body: { email } });
"""


def recipe(language, url):
    section = (ROOT / "docs/browser-client.md").read_text().partition("## A generated client\n")[2]
    return re.search(rf"```{language}\n(.*?)```", section, re.DOTALL)[1].replace("http://localhost:8000", url)


def test_it_passes_strict_tsc_and_signs_in(tmp_path):
    project = tmp_path / "app"
    for name in ("openapi-fetch", "openapi-typescript", "typescript"):
        npm.link_package(project, name)
    (project / "package.json").write_text('{"type": "module"}')

    with Node(tmp_path, {"WEB_CONCURRENCY": 1}) as node:
        requests.post(f"{node.url}/auth/register", json={"email": EMAIL, "password": PASSWORD}, timeout=60)
        credentials = f"const email = {EMAIL!r}, password = {PASSWORD!r};\n"
        (project / "main.ts").write_text(credentials + recipe("ts", node.url) + MORE)
        npm.run(recipe("sh", node.url).splitlines()[-1], project)
        npm.run("npx tsc --strict --target es2022 --module nodenext main.ts", project)
        printed = npm.run("node main.js", project)

    assert printed.split() == [EMAIL, "true", "204", "invalid_credentials"]


def test_defaults_are_described_in_words(site):
    schemas = site.device().send("GET", "/openapi.json").json["components"]["schemas"]
    fields = [field for schema in schemas.values() for field in schema.get("properties", {}).values()]
    assert [field for field in fields if "default" in field] == []
    assert schemas["Login"]["properties"]["remember"]["description"].endswith(". The default is `true`.")
