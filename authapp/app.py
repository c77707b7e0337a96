"""The application factory: all the wiring."""

import logging
from collections.abc import Mapping
from pathlib import Path

from flask import Flask
from werkzeug.routing import Map

from authapp.binding import routes as binding
from authapp.binding.tickets import Binding
from authapp.domain.announcements import HostApp
from authapp.domain.limits import Limiter
from authapp.domain.mail import Composer
from authapp.domain.passwords import foreign
from authapp.domain.passwords.hashing import PasswordHasher
from authapp.domain.sessions.revocations import Blacklist
from authapp.domain.sessions.rotation import Rotation
from authapp.domain.tokens.access import AccessTokenCodec, signing_keys
from authapp.domain.tokens.refresh import RefreshTokenCodec
from authapp.flows.core import Services
from authapp.infra.database import connections, schema
from authapp.infra.database.connections import Database, extension
from authapp.infra.database.placement import Placement
from authapp.infra.geoip import GeoIp
from authapp.infra.hash_queue import HashQueue
from authapp.infra.logs import configure_logging
from authapp.infra.mail import SmtpTransport
from authapp.infra.redis.group import RedisGroup
from authapp.infra.vault import Vault, vaults
from authapp.infra.webhooks import receiver_of
from authapp.methods import METHODS
from authapp.page_session.page_tokens import PageTokenCodec
from authapp.runtime import Runtime
from authapp.settings import Settings, load_settings
from authapp.settings.cpu_quota import usable_cores
from authapp.settings.load import SETTING_NAMES, misspelt_names
from authapp.settings.sources import Sources
from authapp.web import account, admin, auth, bookmarks, operations, theme
from authapp.web.context import Installation
from authapp.web.lazy_map import LazyMap
from authapp.web.middleware import errors, request_checks
from authapp.web.middleware.common_headers import CommonHeaders
from authapp.web.middleware.fast_lane import FastLane
from authapp.web.middleware.metrics import Metrics
from authapp.web.middleware.monitoring import Monitoring

logger = logging.getLogger(__name__)


def create_app(settings: Mapping[str, object] | None = None) -> Flask:
    """Build the Flask app. `settings` takes precedence over the environment and `.env`.

    Raises SettingsError, naming the setting, if one is missing or not allowed.
    """
    return build_app(settings, host=None)


def build_app(given: Mapping[str, object] | Sources | None, host: Flask | None) -> Flask:
    """Build the Flask app, to run alone or to be mounted in `host`.

    For another like an existing one, give it `settings.sources.overridden({...})`.
    """
    app = Flask("authapp", static_folder=None)
    if not isinstance(given, Sources):
        given = dict(given or {})
        for_flask = given.keys() & app.config.keys() - set(SETTING_NAMES)
        app.config.update({name: given.pop(name) for name in for_flask})
    loaded = load_settings(given, is_mounted=host is not None)
    configure_logging(loaded.log_level)
    for warning in (*misspelt_names(loaded.sources), *loaded.warnings()):
        logger.warning(warning)

    placement = Placement(loaded, app.config)
    if host:
        placement = Placement(loaded, app.config, host.config, Path(host.instance_path))
    services = _build_services(loaded, _connect_database(app, placement), host or app)
    app.extensions["authapp"] = installation = Installation(app, services, Runtime(app, services))
    _add_web(app, installation)
    return app


def _connect_database(app: Flask, placement: Placement) -> Database:
    app.config["SQLALCHEMY_DATABASE_URI"] = url = placement.url()
    app.config["SQLALCHEMY_ENGINE_OPTIONS"] = connections.engine_options(
        url, placement.settings.database_pool_size
    )
    extension.init_app(app)
    with app.app_context():
        database = Database(extension.engine, placement)
    connections.prepare_engine(database)
    schema.register_migrations(app, database)
    return database


def _build_services(settings: Settings, database: Database, host: Flask) -> Services:
    hashes_at_once = max(1, usable_cores() // settings.web_concurrency)
    return Services(
        settings=settings,
        database=database,
        blacklist=Blacklist(RedisGroup(settings.redis_url), database) if settings.redis_url else None,
        access_tokens=AccessTokenCodec(signing_keys(settings), settings.jwt_issuer, settings.jwt_audience),
        page_tokens=PageTokenCodec(signing_keys(settings), settings.jwt_issuer, settings.jwt_audience),
        refresh_tokens=RefreshTokenCodec(settings.jwt_refresh_secret),
        rotation=Rotation(settings),
        binding=Binding(settings),
        passwords=PasswordHasher(
            settings.bcrypt_rounds,
            HashQueue(hashes_at_once),
            Vault(settings.secret_key, foreign.VAULT_PURPOSE),
        ),
        limiter=Limiter(Vault(settings.secret_key, "limits"), enabled=settings.rate_limits),
        methods=tuple(METHODS),
        vault=vaults(settings.secret_key),
        mail_vault=Vault(settings.secret_key, "mail"),
        reauth_vault=Vault(settings.secret_key, "receipts"),
        webhook_receiver=receiver_of(settings),
        composer=Composer(settings),
        mail_transport=(
            SmtpTransport(settings.smtp_url, settings.public_host) if settings.smtp_url else None
        ),
        geoip=GeoIp(settings.geoip_database),
        host_app=HostApp(host),
    )


def _add_web(app: Flask, installation: Installation) -> None:
    settings = installation.services.settings
    app.request_class = request_checks.Request
    # Merging would answer "/auth//login" with a redirect, which is not in the error format.
    # Werkzeug 3.0.1 heeds this only when the map is made, and it has no route yet.
    app.url_map = (LazyMap if settings.is_mounted else Map)(merge_slashes=False)
    app.before_request(bookmarks.lead_to_page)
    app.before_request(request_checks.admit)
    app.register_error_handler(Exception, errors.answer)
    app.register_blueprint(auth.blueprint_with(part for method in METHODS for part in method.routes))
    app.register_blueprint(binding.routes)
    app.register_blueprint(account.blueprint_with(part for method in METHODS for part in method.pages))
    for blueprint in (admin.blueprint, operations.blueprint, operations.openapi_blueprint):
        app.register_blueprint(blueprint)
    theme.register(app, settings)
    app.extensions["authapp.metrics"] = metrics = Metrics(settings) if settings.metrics_token else None
    app.wsgi_app = Monitoring(CommonHeaders(FastLane(app, installation), settings), settings, metrics)  # type: ignore[method-assign]
