"""A Flask app that guards its own JSON views with authapp.

flask --app examples/flask_app/app.py run --port 8000
"""

from datetime import timedelta

from flask import Flask, Response

import authapp

app = Flask(__name__)
authapp.Authapp(app)


@app.get("/")
def home() -> str:
    return '<a href="/account/sessions">Your devices</a>'


@app.get("/api/me")
@authapp.require_sign_in
def me() -> dict[str, object]:
    identity = authapp.current_identity()
    devices = [session.device_name for session in authapp.list_sessions(identity.user_id)]
    return {"email": identity.email, "devices": devices}


@app.post("/api/scripts")
@authapp.require_sign_in(recent=True)
def add_script() -> Response:
    """Tokens for the user's own script: a full session, like any other, that ends after eight hours."""
    user_id = authapp.current_identity().user_id
    script = authapp.start_session(
        user_id, lifetime=timedelta(hours=8), transport="body", device_name="Script"
    )
    return script.to_response()


@app.delete("/api/scripts/<session_id>")
@authapp.require_sign_in
def remove_script(session_id: str) -> dict[str, bool]:
    return {"ended": authapp.revoke_session(authapp.current_identity().user_id, session_id)}


@app.post("/api/users/<email>/sign-out")
@authapp.require_sign_in(role="support")
def sign_out_user(email: str) -> dict[str, int]:
    return {"ended": authapp.revoke_sessions(email)}
