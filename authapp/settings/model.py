"""Every setting, with its default and its parser. docs/settings.md says what each one means."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from authapp.settings import origins, servers
from authapp.settings import parsers as parse
from authapp.settings.cpu_quota import usable_cores
from authapp.settings.providers import Provider
from authapp.settings.providers import names as parse_provider_names
from authapp.settings.redis_url import redis_url as parse_redis_url
from authapp.settings.sources import SECRET_NAMES as SECRET_NAMES
from authapp.settings.sources import Sources


def _setting(parser: Callable[[str], object], default: str | None = None) -> Any:
    return field(metadata={"parser": parser, "default": default})


# No repr: several values are secrets.
@dataclass(frozen=True, repr=False)
class Settings:
    data_dir: Path = _setting(parse.path, "./instance")
    database_url: str = _setting(servers.database_url)
    database_schema: str | None = _setting(servers.database_schema)
    database_pool_size: int = _setting(parse.integer(2, 1000), "10")
    auto_migrate: bool = _setting(parse.switch, "true")
    redis_url: str | None = _setting(parse_redis_url)

    public_url: str = _setting(origins.public_url)
    app_url: str | None = _setting(origins.app_url)
    page_cookie_path: str = _setting(origins.cookie_path)
    host: str = _setting(parse.host, "127.0.0.1")
    port: int = _setting(parse.integer(1, 65535), "8000")
    web_concurrency: int = _setting(
        parse.integer(1, 256), "1" if sys.platform == "win32" else str(min(max(usable_cores(), 2), 8))
    )
    # None leaves the choice to the server, which knows what app it runs.
    pin_workers: bool | None = _setting(parse.switch)
    allowed_origins: tuple[str, ...] = _setting(origins.origins, "")
    trusted_proxies: int = _setting(parse.integer(0, 10), "0")

    secret_key: tuple[str, ...] = _setting(parse.secrets)
    jwt_access_secret: tuple[str, ...] = _setting(parse.secrets)
    jwt_refresh_secret: tuple[str, ...] = _setting(parse.secrets)
    jwt_private_key_file: tuple[Path, ...] = _setting(parse.existing_files, "")
    jwt_issuer: str = _setting(parse.line)
    jwt_audience: str = _setting(parse.line)

    access_token_ttl: int = _setting(parse.positive_duration, "15m")
    session_idle_ttl: int = _setting(parse.positive_duration, "30d")
    session_max_ttl: int = _setting(parse.positive_duration, "90d")
    session_short_ttl: int = _setting(parse.positive_duration, "12h")
    refresh_grace: int = _setting(parse.duration, "30s")
    reuse_revokes: str = _setting(parse.one_of("session", "user"), "session")
    device_binding: str = _setting(parse.one_of("off", "observe", "enforce"), "off")
    max_sessions_per_user: int = _setting(parse.integer(1, 1_000_000), "50")
    reauth_window: int = _setting(parse.positive_duration, "10m")

    bcrypt_rounds: int = _setting(parse.integer(4, 31), "12")
    rate_limits: bool = _setting(parse.switch, "on")
    allow_registration: bool = _setting(parse.switch, "true")
    usernames: bool = _setting(parse.switch, "false")
    require_email_verification: bool = _setting(parse.switch, "false")
    require_mfa: bool = _setting(parse.switch, "false")
    passkey_rp_id: str = _setting(origins.passkey_rp_id)
    providers: tuple[Provider, ...] = _setting(parse_provider_names, "")

    smtp_url: str | None = _setting(servers.smtp_url)
    mail_from: str | None = _setting(servers.mailbox)
    geoip_database: Path | None = _setting(parse.existing_file)
    app_name: str = _setting(parse.line, "authapp")
    theme_dir: Path | None = _setting(parse.existing_folder)
    layout: str | None = _setting(parse.line)
    layout_block: str = _setting(parse.line, "content")

    webhook_url: str | None = _setting(servers.webhook_url)
    webhook_secret: tuple[bytes, ...] = _setting(servers.webhook_keys, "")

    retention: int = _setting(parse.duration, "60d")
    cleanup_interval: int = _setting(parse.positive_duration, "6h")
    background_jobs: bool = _setting(parse.switch, "on")
    log_level: str = _setting(parse.one_of("debug", "info", "warning", "error"), "info")
    access_log: bool = _setting(parse.switch, "on")
    service_token: tuple[str, ...] | None = _setting(parse.secrets)
    metrics_token: str | None = _setting(parse.line)

    # No setting, but where the settings were read.
    sources: Sources = field(kw_only=True, compare=False)

    is_mounted = False
    guesses_public_url = False

    @cached_property
    def uses_sqlite(self) -> bool:
        return self.database_url.startswith("sqlite")

    @cached_property
    def uses_https(self) -> bool:
        return self.public_url.startswith("https://")

    @cached_property
    def mount_prefix(self) -> str:
        return urlsplit(self.public_url).path

    @cached_property
    def public_origin(self) -> str:
        return self.public_url.removesuffix(self.mount_prefix)

    @cached_property
    def public_host(self) -> str:
        return urlsplit(self.public_url).hostname or ""

    @cached_property
    def guards_pages(self) -> bool:
        """Whether this origin has pages of an app's, beside authapp's own."""
        return self.is_mounted or self.page_cookie_path != f"{self.mount_prefix}/account"

    @cached_property
    def app_link(self) -> str | None:
        """The URL in the app that the account pages link back to."""
        return self.app_url or ("/" if self.is_mounted else None)

    @cached_property
    def app_origin(self) -> str | None:
        """The origin of APP_URL, if it is more than a path."""
        url = urlsplit(self.app_url or "")
        return f"{url.scheme}://{url.netloc}" if url.netloc else None

    @cached_property
    def passkey_origins(self) -> tuple[str, ...]:
        """The origins on which passkeys work, which may be none. A port of * stands for any."""
        usable = origins.passkey_origins(self.passkey_rp_id, (self.public_origin, *self.allowed_origins))
        return (*usable, "http://localhost:*") if self.guesses_public_url else usable

    def warnings(self) -> list[str]:
        """A sentence for each setting that is allowed but unwise."""
        found = []
        is_local = self.public_host in ("localhost", "127.0.0.1", "::1") or self.public_host.endswith(
            ".localhost"
        )
        if not self.uses_https and not is_local:
            found.append("PUBLIC_URL is plain http, so passwords and tokens travel unencrypted. Use https.")
        # A host app may have ProxyFix, so there the warning waits for a request.
        if self.uses_https and not self.trusted_proxies and not self.is_mounted:
            found.append(
                "PUBLIC_URL is https but TRUSTED_PROXIES is 0: "
                "behind a proxy, everyone will share the proxy's IP address and its limits."
            )
        if self.device_binding != "off" and not self.uses_https:
            found.append("DEVICE_BINDING needs an https PUBLIC_URL, so no session will be bound.")
        if self.bcrypt_rounds < 10:
            found.append("BCRYPT_ROUNDS is below 10, so stolen password hashes are cheap to crack.")
        if self.retention < 3600:
            found.append("RETENTION is under an hour, so history is soon deleted. Days are written like 60d.")
        if not self.rate_limits:
            found.append("RATE_LIMITS is off, so nothing slows down password guessing.")
        return found


@dataclass(frozen=True, repr=False)
class MountedSettings(Settings):
    """The settings of an authapp that is mounted in a host app."""

    # Without PUBLIC_URL, `public_url` still names the issuer of tokens, but PORT says nothing of where the host is.
    guesses_public_url: bool = False

    is_mounted = True
