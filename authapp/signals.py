"""Blinker signals. Each is sent by your app, in its app context, after the commit, with `user=`.

They reach only the process that made the change, which may be `flask authapp`. Webhooks tell of every change.
"""

from blinker import Namespace

__all__ = ["session_ended", "signed_in", "user_deleted", "user_registered", "user_updated"]

_signals = Namespace()

user_registered = _signals.signal("user-registered")
user_updated = _signals.signal("user-updated")
user_deleted = _signals.signal("user-deleted")
# These two also have `session_id=`, and the second has `reason=`.
signed_in = _signals.signal("signed-in")
session_ended = _signals.signal("session-ended")
