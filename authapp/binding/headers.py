"""The cookies and headers of device binding, as browsers send and take them."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from authapp.binding.keys import ALGORITHMS
from authapp.binding.tickets import PROOF_COOKIE_SECONDS, Tickets
from authapp.domain import ids
from authapp.domain.devices import DEVICE_ID_LIFETIME, NO_EVIDENCE, Evidence
from authapp.flows.sessions.grants import Grant
from authapp.settings import Settings

if TYPE_CHECKING:
    from authapp.web.cookies import Cookie, Header

REGISTER_PATH, PROVE_PATH = "/auth/binding/register", "/auth/binding/prove"
# In the query of a request that was sent back for a proof.
ASKED = "proof_asked"
_times_asked_in = re.compile(rf"(?:^|&){ASKED}=([0-9])").search


class BindingHeaders:
    def __init__(self, proof: "Cookie", permit: "Cookie", settings: Settings) -> None:
        self.proof, self.permit, self._settings = proof, permit, settings
        self._is_on = settings.device_binding != "off"
        self.makes_offers = self._is_on and settings.uses_https
        self._tickets = Tickets(settings.jwt_refresh_secret)

    def evidence(self, environ: Mapping[str, Any]) -> Evidence:
        if not self._is_on:
            return NO_EVIDENCE
        asked = _times_asked_in(environ.get("QUERY_STRING", ""))
        return Evidence(
            self.proof.read(environ),
            self.permit.read(environ),
            "HTTP_SECURE_SESSION_SKIPPED" in environ,
            int(asked[1]) if asked else 0,
        )

    def offering(self, grant: Grant) -> "list[Header]":
        """For a new session alone, or a thief could bind one to a key of his own."""
        if not self.makes_offers:
            return []
        permit = ids.new_secret()
        challenge = self._tickets.offer(grant.session_id, ids.digest(permit))
        path = self._settings.mount_prefix + REGISTER_PATH
        offer = f'({" ".join(ALGORITHMS)});path="{path}";challenge="{challenge}"'
        # Each refresh extends the session, but not this cookie.
        lifetime = DEVICE_ID_LIFETIME if grant.remember else None
        return [self.permit.set(permit, lifetime), ("Secure-Session-Registration", offer)]

    def proving(self, proof: str) -> "Header":
        return self.proof.set(proof, PROOF_COOKIE_SECONDS)

    def signing_out(self) -> "list[Header]":
        """Without its proof the browser asks for another, and is told to drop its key."""
        return [self.proof.clear(), self.permit.clear()] if self.makes_offers else []

    def instructions(self, session_id: str) -> dict[str, Any]:
        """Which requests the browser is to hold back until it has a proof. A later rule beats an earlier one."""
        settings, prefix = self._settings, self._settings.mount_prefix
        rules = [
            ("exclude", "/"),
            ("include", settings.page_cookie_path),
            ("include", f"{prefix}/auth"),
            ("exclude", f"{prefix}/auth/verify"),
            ("exclude", f"{prefix}/auth/binding"),
        ]
        return {
            "session_identifier": session_id,
            "refresh_url": prefix + PROVE_PATH,
            "scope": {
                "include_site": False,
                "scope_specification": [{"type": kind, "domain": "*", "path": path} for kind, path in rules],
            },
            "credentials": [{"type": "cookie", "name": self.proof.name, "attributes": self.proof.attributes}],
            # Or a request from an app on another origin, or a link from another site, would come without a proof.
            "allowed_refresh_initiators": ["*"],
        }
