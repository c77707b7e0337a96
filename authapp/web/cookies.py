"""The cookies of a browser's session: their names, paths and lifetimes, and the headers that set and clear them.

They are read by hand, since Werkzeug's parser would let one cookie hide another of the same name.
"""

import random
import re
import secrets
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import Any

from werkzeug.http import dump_cookie

from authapp.domain import ids
from authapp.domain.devices import DEVICE_ID_LIFETIME, NO_EVIDENCE, Evidence
from authapp.domain.sessions import EndReason
from authapp.errors import Refusal
from authapp.flows.sessions.browser_cookies import CookieJar
from authapp.flows.sessions.grants import Grant
from authapp.settings import Settings
from authapp.settings.origins import covers

Header = tuple[str, str]

# More than a browser has domains and paths for.
_MAX_DUPLICATES = 32
_MAX_KEYS = 64
# In one answer, whose headers must fit a proxy's buffer. Each racing tab gets an answer of its own.
_MAX_KEYS_CLEARED = 10
_GIVE_UP_SECONDS = 300
# The query counts how often a request was sent back for a proof of its device.
_times_asked_in = re.compile(r"(?:^|&)proof_asked=([0-9])").search


class Cookie:
    """One HttpOnly cookie. On https it is Secure, and its name has the prefix that makes browsers insist on that."""

    def __init__(self, name: str, path: str, same_site: str, settings: Settings) -> None:
        if settings.uses_https:
            name = ("__Host-" if path == "/" else "__Secure-") + name
        self.name = name
        self._dump = partial(
            dump_cookie,
            name,
            path=path,
            secure=settings.uses_https,
            httponly=True,
            samesite=same_site,
            sync_expires=False,
        )

    @property
    def attributes(self) -> str:
        return self._dump().partition("; ")[2]

    @cached_property
    def _in_header(self) -> re.Pattern[str]:
        # A cookie begins only after a semicolon. A comma may be part of another app's value.
        return re.compile(rf";[ \t]*{self.name}=([^;, \t]+)")

    def read(self, environ: Mapping[str, Any]) -> list[str]:
        """Every value of that name, in the browser's order. flows/sessions/browser_cookies.py chooses among them."""
        header = environ.get("HTTP_COOKIE", "")
        values = self._in_header.findall(f";{header}") if self.name in header else []
        return values if len(values) < 2 else list(dict.fromkeys(values))[:_MAX_DUPLICATES]

    def set(self, value: str, max_age: int | None) -> Header:
        """The header that sets it. With no `max_age`, the cookie ends with the browser."""
        return "Set-Cookie", self._dump(value, max_age)

    def clear(self) -> Header:
        return "Set-Cookie", self._dump(max_age=0, expires=0)


class Cookies:
    """An installation's cookies. `offer_binding` gives a new session's permit, and its offer to bind it to a device."""

    def __init__(self, settings: Settings, offer_binding: Callable[[str], tuple[str, Header]]) -> None:
        prefix, page_path = settings.mount_prefix, settings.page_cookie_path
        root = prefix or "/"
        # What both the pages and /auth/refresh are under.
        shared = root if covers(root, page_path) else page_path
        self.refresh = Cookie("refresh_token", f"{prefix}/auth/refresh", "Strict", settings)
        # The page cookie, and the same where version 0.1 set it.
        self.access = Cookie("access_token", page_path, "Lax", settings)
        self.first_release_access = Cookie("access_token", f"{prefix}/account", "Lax", settings)
        self.device = Cookie("device_id", root, "Lax", settings)
        self.reauth_token = Cookie("reauthenticated", root, "Lax", settings)
        # The stamp of the page cookie's latest renewal.
        self.renewed = Cookie("page_renewed", shared, "Lax", settings)
        # The session that a public page could not renew from, and so should not try again yet.
        self.not_renewed = Cookie("page_not_renewed", shared, "Lax", settings)
        # The session's id, which opens nothing, for pages that the device's cookie does not reach.
        self.session = Cookie("page_session", shared, "Lax", settings) if shared != root else None
        self.proof = Cookie("device_proof", shared, "Lax", settings)
        self.permit = Cookie("device_permit", shared, "Lax", settings)
        self.makes_offers = settings.device_binding != "off" and settings.uses_https
        self._old_duplicate = [self.first_release_access.clear()] if page_path != f"{prefix}/account" else []
        self._settings, self._offer_binding = settings, offer_binding
        self._key_in_header = re.compile(
            rf";[ \t]*{'__Secure-' * settings.uses_https}(renewal_[0-9a-f]{{8}})=([\w-]{{16,255}})(?=;|$)",
            re.ASCII,
        )

    def jar(self, environ: Mapping[str, Any]) -> CookieJar:
        header = environ.get("HTTP_COOKIE", "")
        keys = dict(self._key_in_header.findall(f";{header}")[:_MAX_KEYS]) if "renewal_" in header else {}
        return CookieJar(
            self.refresh.read(environ), self.device_ids(environ), self.reauth_token.read(environ), keys
        )

    def evidence(self, environ: Mapping[str, Any]) -> Evidence:
        if self._settings.device_binding == "off":
            return NO_EVIDENCE
        asked = _times_asked_in(environ.get("QUERY_STRING", ""))
        is_excused, times_asked = "HTTP_SECURE_SESSION_SKIPPED" in environ, int(asked[1]) if asked else 0
        return Evidence(self.proof.read(environ), self.permit.read(environ), is_excused, times_asked)

    def may_have_session(self, environ: Mapping[str, Any]) -> bool:
        return bool(self.device.read(environ) or (self.session and self.session.read(environ)))

    def device_ids(self, environ: Mapping[str, Any]) -> list[str]:
        return [value for value in self.device.read(environ) if ids.is_secret(value)]

    def granting(self, grant: Grant, *, for_first_release: bool = False) -> list[Header]:
        """The headers that hand a grant to a browser. The first release took an access token as its page cookie."""
        page_lifetime = grant.expires_in if grant.remember else None
        session_lifetime = grant.session_expires_in if grant.remember else None
        headers = []
        if grant.refresh_token:
            headers.append(self.refresh.set(grant.refresh_token, session_lifetime))
        if for_first_release:
            headers.append(self.first_release_access.set(grant.access_token, page_lifetime))
        else:
            headers += (*self._old_duplicate, self.access.set(grant.page_token, page_lifetime))
        if self.session:
            headers.append(self.session.set(grant.session_id, session_lifetime))
        if grant.device_id:
            headers.append(self.setting_device_id(grant.device_id))
            # Only a sign-in gets here. With an offer at a refresh, a thief could bind the session to their own key.
            if self.makes_offers:
                permit, offer = self._offer_binding(grant.session_id)
                # Each refresh extends the session, but not this cookie.
                headers += (self.permit.set(permit, DEVICE_ID_LIFETIME if grant.remember else None), offer)
        if grant.reauth_token:
            lifetime = self._settings.session_max_ttl if grant.remember else None
            headers.append(self.reauth_token.set(grant.reauth_token, lifetime))
        return headers + self.clearing_keys(grant.spent_keys) if grant.spent_keys else headers

    def new_key(self) -> Header:
        """Set a renewal key. It lasts as long as the refresh cookie can, as a lost reply may be noticed that late."""
        return self._key(f"renewal_{secrets.token_hex(4)}").set(ids.new_id(), self._settings.session_idle_ttl)

    def clearing_keys(self, names: Collection[str]) -> list[Header]:
        some = random.sample(list(names), min(len(names), _MAX_KEYS_CLEARED))
        return [self._key(name).set("", 0) for name in some]

    def _key(self, name: str) -> Cookie:
        return Cookie(name, f"{self._settings.mount_prefix}/auth/refresh", "Strict", self._settings)

    def giving_up(self, session_id: str) -> Header:
        return self.not_renewed.set(session_id, _GIVE_UP_SECONDS)

    def setting_device_id(self, device_id: str) -> Header:
        return self.device.set(device_id, DEVICE_ID_LIFETIME)

    def signing_out(self) -> list[Header]:
        """Clear the session's cookies. The device id stays: it is how the owner's browser is known next time."""
        headers = [self.refresh.clear(), *self._old_duplicate, self.access.clear()]
        if self.session:
            headers.append(self.session.clear())
        if self.makes_offers:
            # Without its proof the browser asks for another, and is told to drop its key.
            headers += (self.proof.clear(), self.permit.clear())
        return headers

    def after(self, refusal: Refusal) -> list[Header]:
        """Clear the cookies only if their session is over for good, and no newer one has taken their place."""
        is_over = refusal.code in ("refresh_token_reused", "session_expired", "session_revoked")
        was_replaced = refusal.details.get("reason") == EndReason.REPLACED
        return self.signing_out() if is_over and not was_replaced else []
