"""Try each part that an installation depends on, and say what to fix. It changes no data and sends nothing."""

from collections.abc import Iterator

from authapp.flows.operator.check.database import check_database
from authapp.flows.operator.check.delivery import check_mail, check_webhooks
from authapp.flows.operator.check.findings import Finding
from authapp.flows.operator.check.redis import check_redis
from authapp.flows.operator.check.settings import check_settings, check_theme
from authapp.flows.services import Services

__all__ = ["Finding", "check_installation"]


def check_installation(services: Services) -> Iterator[Finding]:
    yield from check_settings(services)
    yield from check_theme(services)
    yield from check_database(services)
    yield check_redis(services)
    yield check_mail(services)
    yield from check_webhooks(services)
    for method in services.methods:
        yield from method.check_settings(services)
