"""What a view needs from the app and the request."""

from flask import current_app, request

from authapp.domain import ids
from authapp.domain.devices import MAX_USER_AGENT_LENGTH, Client
from authapp.flows.services import Services
from authapp.runtime import Runtime
from authapp.web.addresses import client_address
from authapp.web.cookies import Cookies


class Site:
    """One installation, kept in `app.extensions["authapp"]`."""

    def __init__(self, services: Services, runtime: Runtime) -> None:
        self.services = services
        self.runtime = runtime
        self.cookies = Cookies(services.settings)


def site() -> Site:
    found: Site = current_app.extensions["authapp"]
    return found


def services() -> Services:
    return site().services


def client() -> Client:
    current, environ = site(), request.environ
    device_id = current.cookies.device.read(environ)
    return Client(
        address=client_address(environ, current.services.settings.trusted_proxies),
        user_agent=environ.get("HTTP_USER_AGENT", "")[:MAX_USER_AGENT_LENGTH],
        device_id=device_id if device_id and ids.is_secret(device_id) else None,
    )
