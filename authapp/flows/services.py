"""The long-lived parts that flows work with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from authapp.binding.tickets import Binding
from authapp.domain.limits import Limiter
from authapp.domain.mail import Composer
from authapp.domain.passwords.hashing import PasswordHasher
from authapp.domain.sessions.blacklist import Blacklist
from authapp.domain.sessions.rotation import Rotation
from authapp.domain.tokens.access import AccessTokenCodec
from authapp.domain.tokens.refresh import RefreshTokenCodec
from authapp.flows.host_app import HostApp
from authapp.flows.sign_in.method import Method
from authapp.infra.database.connections import Database
from authapp.infra.geoip import GeoIp
from authapp.infra.mail import SmtpTransport
from authapp.infra.vault import Vault
from authapp.infra.webhooks import Receiver
from authapp.page_session.page_tokens import PageTokenCodec
from authapp.settings import Settings


@dataclass(frozen=True, slots=True, repr=False)
class Services:
    settings: Settings
    database: Database
    blacklist: Blacklist | None
    access_tokens: AccessTokenCodec
    page_tokens: PageTokenCodec
    refresh_tokens: RefreshTokenCodec
    rotation: Rotation
    binding: Binding
    passwords: PasswordHasher
    limiter: Limiter
    methods: Sequence[Method]
    vault: Callable[[str], Vault]
    mail_vault: Vault
    reauth_vault: Vault
    webhook_receiver: Receiver | None
    composer: Composer
    mail_transport: SmtpTransport | None
    geoip: GeoIp
    host_app: HostApp
