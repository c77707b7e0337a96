"""The client that a request comes from: whether an account has signed in from it before, and what to call it.

A device is named as its owner would name it, such as "Firefox on Windows", from its user agent and client hints.
"""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import unquote

import sqlalchemy as sa
import ua_parser

from authapp.domain import ids, users
from authapp.domain.text import printable
from authapp.infra.database.connections import Moment, metadata, upsert
from authapp.infra.database.hot_statement import HotStatement

# Browsers keep no cookie for longer.
DEVICE_ID_LIFETIME = 400 * 86400
_MAX_KNOWN_PER_USER = 100

known = sa.Table(
    "known_devices",
    metadata,
    users.owner_column(primary_key=True),
    sa.Column("device_digest", sa.Text, primary_key=True),
    sa.Column("last_seen_at", Moment, nullable=False),
)

MAX_USER_AGENT_LENGTH = 512
_MAX_PART_LENGTH = 40
_AN_APP = "An app"

_PLAIN_NAMES = {
    # No mail program signs in. The parser gives this name to any web view on a Mac.
    "Apple Mail": _AN_APP,
    "Android WebView": _AN_APP,
    "Chrome Mobile": "Chrome",
    "Chrome Mobile iOS": "Chrome",
    "Chrome Mobile WebView": _AN_APP,
    "Chrome OS": "ChromeOS",
    "Chromium OS": "ChromeOS",
    "Dalvik": _AN_APP,
    "Edge Mobile": "Edge",
    "Firefox iOS": "Firefox",
    "Firefox Mobile": "Firefox",
    "Google Chrome": "Chrome",
    "HeadlessChrome": "Headless Chrome",
    "Mac OS X": "macOS",
    "Microsoft Edge": "Edge",
    "Mobile Safari": "Safari",
    "Mobile Safari UI/WKWebView": _AN_APP,
    "Opera Mobile": "Opera",
}
_PLATFORMS = ("Android", "Chrome OS", "Chromium OS", "iOS", "Linux", "macOS", "Windows")
# What the parser finds in the user agent of an app that has put its own name first.
_TOOLKITS = (None, "Android", "CFNetwork", "Mobile Safari", "Mobile Safari UI/WKWebView", "okhttp")


class ClientHints(NamedTuple):
    """The Sec-CH-UA, -Platform, -Mobile and -Model headers as sent. Only naming a device parses them."""

    brands: str = ""
    platform: str = ""
    mobile: str = ""
    model: str = ""


NO_HINTS = ClientHints()


@dataclass(frozen=True, slots=True)
class Device:
    label: str
    kind: str  # desktop, phone, tablet or other


class Evidence(NamedTuple):
    """What a request brings to show that it comes from a bound session's device. None of it is verified."""

    proofs: Sequence[str] = ()
    permits: Sequence[str] = ()
    # The browser says that it could not get a proof just now. Anyone can say so.
    is_excused: bool = False
    # How often the request has been sent back for a proof.
    times_asked: int = 0


NO_EVIDENCE = Evidence()


@dataclass(frozen=True, slots=True)
class Client:
    """All that a flow knows of a request. Empty for a command or a job."""

    ip: str | None = None
    user_agent: str = ""
    device_id: str | None = None
    # Where the person goes afterwards. It has been checked already.
    next_url: str | None = None
    hints: ClientHints = NO_HINTS
    evidence: Evidence = NO_EVIDENCE

    @property
    def device_digest(self) -> str | None:
        return ids.digest(self.device_id) if self.device_id else None

    @property
    def device(self) -> Device:
        return describe(self.user_agent, self.hints)


_MINE = known.c.user_id == sa.bindparam("owner")
_THIS_ONE = _MINE & (known.c.device_digest == sa.bindparam("digest"))
_IS_KNOWN = sa.select(sa.exists().where(_THIS_ONE))
_SEEN_AGAIN = HotStatement(
    known.update().where(_THIS_ONE).values(last_seen_at=sa.bindparam("now")).returning(known.c.user_id)
)


def is_known(connection: sa.Connection, user_id: str, client: Client) -> bool:
    return bool(connection.scalar(_IS_KNOWN, {"owner": user_id, "digest": client.device_digest or ""}))


def remember(connection: sa.Connection, user_id: str, client: Client, now: float) -> bool:
    """Note a sign-in from this browser. Returns whether it was known already."""
    if not client.device_id:
        return False
    if _SEEN_AGAIN.run(connection, {"owner": user_id, "digest": client.device_digest, "now": now}):
        return True
    connection.execute(
        upsert(connection, known)
        .values(user_id=user_id, device_digest=client.device_digest, last_seen_at=now)
        .on_conflict_do_update(index_elements=["user_id", "device_digest"], set_={"last_seen_at": now})
    )
    mine = known.c.user_id == user_id
    latest = sa.select(known.c.device_digest).where(mine).order_by(known.c.last_seen_at.desc())
    kept = latest.limit(_MAX_KNOWN_PER_USER).correlate(None)
    connection.execute(known.delete().where(mine, known.c.device_digest.not_in(kept)))
    return False


def forget_all_but(connection: sa.Connection, user_id: str, device_digest: str | None) -> None:
    others = known.c.device_digest != (device_digest or "")
    connection.execute(known.delete().where(known.c.user_id == user_id, others))


def describe(user_agent: str, hints: ClientHints = NO_HINTS) -> Device:
    """Name a device, and say what kind it is."""
    # Only Chromium sends hints. Beside another browser's user agent, they are left over from a disguise.
    if user_agent.startswith("Mozilla/") and "Chrome/" not in user_agent:
        hints = NO_HINTS
    # Cut first, so that the cache stays small.
    user_agent, *headers = (printable(text, MAX_USER_AGENT_LENGTH) for text in (user_agent, *hints))
    return _describe(user_agent, ClientHints(*headers))


@functools.lru_cache(256)
def _describe(user_agent: str, hints: ClientHints) -> Device:
    parsed = ua_parser.parse(user_agent)
    system = _system(parsed, hints)
    parts = (_program(parsed, hints), _model(parsed, hints, system) or system)
    # Decoding may have brought back characters that are unsafe.
    names = (printable(_PLAIN_NAMES.get(part, part), _MAX_PART_LENGTH).strip() for part in parts if part)
    return Device(" on ".join(filter(None, names)) or "Unknown device", _kind(system, user_agent, hints))


def _program(parsed: ua_parser.Result, hints: ClientHints) -> str | None:
    """The name of the browser or app."""
    family = parsed.user_agent.family if parsed.user_agent and parsed.user_agent.family != "Other" else None
    if family in (None, "Chrome", "Chrome Mobile") and (brand := _brand(hints.brands)):
        return brand
    if family == "Electron" and (app := re.search(r"Gecko\) ([^/()]+)/\S+ Chrome/", parsed.string)):
        return app[1]
    if family in _TOOLKITS and (app := re.match(r"(?!Mozilla/)(\w[\w%. -]*)/v?\d", parsed.string)):
        family = app[1]
    return unquote(family) if family else None


def _brand(header: str) -> str | None:
    """The browser's brand in Sec-CH-UA, which also lists the engine and a made-up entry such as "Not;A=Brand"."""
    brands = re.findall(r'(?:^|,)\s*"([^"]+)"', header)
    return next((each for each in brands if not re.fullmatch("Chromium|.?Not.A.Brand", each)), None)


def _system(parsed: ua_parser.Result, hints: ClientHints) -> str | None:
    family = parsed.os.family if parsed.os and parsed.os.family != "Other" else None
    platform = hints.platform.strip('" ')
    # "Ubuntu" says more than "Linux".
    if platform in _PLATFORMS and not (platform == "Linux" and family):
        return platform
    return "macOS" if re.search(r"Darwin/\S+ \((x86_64|arm64)\)", parsed.string) else family


def _model(parsed: ua_parser.Result, hints: ClientHints, system: str | None) -> str | None:
    if _is_ipad(system, parsed.string):
        return "iPad"
    if system != "Android":
        return None
    found = parsed.device.family if parsed.device else ""
    # Chrome gives every model as "K".
    is_real = not re.fullmatch("K|Other|Spider|Generic.*", found)
    return hints.model.strip('" ') or (found if is_real else None)


def _kind(system: str | None, user_agent: str, hints: ClientHints) -> str:
    is_mobile = "Mobile" in user_agent or hints.mobile == "?1"
    is_android_tablet = system == "Android" and "Mozilla" in user_agent and not is_mobile
    if is_android_tablet or _is_ipad(system, user_agent):
        return "tablet"
    if system in ("iOS", "Android") or is_mobile:
        return "phone"
    return "desktop" if system else "other"


def _is_ipad(system: str | None, user_agent: str) -> bool:
    # An iPad that asks for desktop pages calls itself a Mac.
    is_disguised = "Macintosh" in user_agent and (system == "iOS" or "Mobile/" in user_agent)
    return is_disguised or "iPad" in user_agent
