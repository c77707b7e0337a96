"""The whole public API. Import these names from `authapp`."""

import authapp.signals as signals
from authapp.app import create_app
from authapp.domain.public_user import User
from authapp.embedding.current_user import current_account, current_user
from authapp.embedding.extension import Authapp
from authapp.embedding.guards import current_identity, login_required, require_sign_in
from authapp.embedding.mounting import account_url, login_url, logout_url, mount
from authapp.embedding.results import Identity, NewSession, Session
from authapp.embedding.users import (
    before_registration,
    create_user,
    delete_user,
    get_user,
    invite_user,
    list_sessions,
    list_users,
    revoke_session,
    revoke_sessions,
    start_session,
    update_user,
)
from authapp.errors import AuthappError, Refusal, SettingsError
from authapp.web.app_fields import registration_fields

__all__ = [
    "Authapp",
    "AuthappError",
    "Identity",
    "NewSession",
    "Refusal",
    "Session",
    "SettingsError",
    "User",
    "account_url",
    "before_registration",
    "create_app",
    "create_user",
    "current_account",
    "current_identity",
    "current_user",
    "delete_user",
    "get_user",
    "invite_user",
    "list_sessions",
    "list_users",
    "login_required",
    "login_url",
    "logout_url",
    "mount",
    "registration_fields",
    "require_sign_in",
    "revoke_session",
    "revoke_sessions",
    "signals",
    "start_session",
    "update_user",
]
