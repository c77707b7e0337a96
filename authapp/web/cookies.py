"""The three cookies. Their values are ours and URL-safe, so they need no quoting."""

import re
from collections.abc import Mapping
from typing import Any

from authapp.domain.devices import DEVICE_ID_LIFETIME
from authapp.domain.sessions.model import EndReason
from authapp.errors import Refusal
from authapp.flows.grants import Grant
from authapp.settings import Settings

Header = tuple[str, str]


class Cookie:
    def __init__(self, name: str, path: str, same_site: str, settings: Settings) -> None:
        path = (settings.mount_prefix + path).rstrip("/") or "/"
        if settings.uses_https:
            name = ("__Host-" if path == "/" else "__Secure-") + name
        self.name = name
        self._attributes = f"Path={path}; HttpOnly; SameSite={same_site}" + (
            "; Secure" if settings.uses_https else ""
        )
        self._in_header = re.compile(rf"(?:^|[;,] ?){name}=([^;, ]*)")

    def read(self, environ: Mapping[str, Any]) -> str | None:
        """The first of that name, which is the one with the longest path."""
        match = self._in_header.search(environ.get("HTTP_COOKIE", ""))
        return match[1] if match else None

    def set(self, value: str, max_age: int | None) -> Header:
        """With no `max_age`, the cookie ends with the browser."""
        lifetime = "" if max_age is None else f"; Max-Age={max_age}"
        return "Set-Cookie", f"{self.name}={value}{lifetime}; {self._attributes}"

    def clear(self) -> Header:
        return (
            "Set-Cookie",
            f"{self.name}=; Max-Age=0; Expires=Thu, 01 Jan 1970 00:00:00 GMT; {self._attributes}",
        )


class Cookies:
    def __init__(self, settings: Settings) -> None:
        self.refresh = Cookie("refresh_token", "/auth/refresh", "Strict", settings)
        self.access = Cookie("access_token", "/account", "Lax", settings)
        self.device = Cookie("device_id", "/", "Lax", settings)

    def granting(self, grant: Grant) -> list[Header]:
        headers = []
        if grant.refresh_token:
            headers.append(
                self.refresh.set(grant.refresh_token, grant.session_expires_in if grant.remember else None)
            )
        headers.append(self.access.set(grant.access_token, grant.expires_in if grant.remember else None))
        if grant.device_id:
            headers.append(self.marking(grant.device_id))
        return headers

    def marking(self, device_id: str) -> Header:
        return self.device.set(device_id, DEVICE_ID_LIFETIME)

    def signing_out(self) -> list[Header]:
        """The device's mark stays: it is how the owner's browser is known next time."""
        return [self.refresh.clear(), self.access.clear()]

    def after(self, refusal: Refusal) -> list[Header]:
        """Clear the cookies only if their session is over for good, and no newer one has taken their place."""
        is_over = refusal.code in ("refresh_token_reused", "session_expired", "session_revoked")
        return self.signing_out() if is_over and not was_replaced(refusal) else []


def was_replaced(refusal: Refusal) -> bool:
    return bool(refusal.details.get("reason") == EndReason.REPLACED)
