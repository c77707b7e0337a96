"""The app's own server. It shares no code or key with authapp: it asks /auth/verify about each token."""

import json
from http.client import HTTPConnection
from urllib.parse import urlsplit

from flask import Flask, Response, request
from flask.typing import ResponseReturnValue


def create_api(auth_url: str) -> Flask:
    app = Flask(__name__, static_folder="public", static_url_path="")

    @app.get("/")
    def index() -> Response:
        page = app.send_static_file("index.html")
        page.headers["Content-Security-Policy"] = f"default-src 'self' {auth_url}"
        return page

    @app.get("/config.js")
    def config() -> Response:
        return Response(f"export const authUrl = {json.dumps(auth_url)};", mimetype="text/javascript")

    @app.get("/api/hello")
    def hello() -> ResponseReturnValue:
        status, claims = verify(auth_url, request.headers.get("Authorization", ""))
        if status != 200:
            # Passed on as it is: a 401 makes the client refresh, and a 503 must not look like one.
            return claims, status
        return {"message": f"Hello, {claims['email']}", "token_id": claims["jti"]}

    return app


def verify(auth_url: str, authorization: str) -> tuple[int, dict[str, object]]:
    connection = HTTPConnection(urlsplit(auth_url).netloc, timeout=10)
    try:
        connection.request("GET", "/auth/verify", headers={"Authorization": authorization})
        response = connection.getresponse()
        return response.status, json.load(response)
    except OSError:
        return 503, {"error": "unavailable", "message": "authapp is not answering."}
    finally:
        connection.close()
