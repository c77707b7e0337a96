"""What a sign-in method adds to the API and the pages.

Its templates are in templates/methods/NAME. A page includes the one that is named for it, if there is one:
sign_in.html, register.html, invitation.html, second_step.html, confirm.html, security.html and admin.html.
"""

from collections.abc import Sequence

from flask import Blueprint
from flask.typing import ResponseReturnValue

from authapp.domain.text import split_list
from authapp.domain.users import User
from authapp.errors import Refusal
from authapp.flows.core import Method, Services
from authapp.web.account.common import Viewer
from authapp.web.context import services


class WebMethod(Method):
    """A sign-in method, with its JSON routes and its pages."""

    # Served under /auth, and under /account.
    routes: Sequence[Blueprint] = ()
    pages: Sequence[Blueprint] = ()
    # For each `amr` value, the words that follow "You signed in with".
    phrases: Sequence[tuple[str, str]] = ()

    def phrase_for(self, services: Services, amr: str) -> str | None:
        """The words for one `amr` value. A method whose words depend on the settings overrides this."""
        return dict(self.phrases).get(amr)

    def page_variables(self, services: Services, user: User) -> dict[str, object]:
        """The variables that its templates need on the pages that are about one user."""
        return {}

    def submit_security_form(self, viewer: Viewer) -> ResponseReturnValue:
        """Take a form that is sent to the security page itself, so that its errors show in place."""
        raise Refusal("invalid_request")


def installed() -> list[WebMethod]:
    return [method for method in services().methods if isinstance(method, WebMethod)]


def variables_for(user: User) -> dict[str, object]:
    """The template variables that say which methods a user has, with each method's own."""
    with services().database.read() as connection:
        held = [method for method in installed() if method.is_held_by(connection, user.id)]
    variables: dict[str, object] = {
        "held_methods": [method.name for method in held],
        "ways_in": [method.name for method in held if method.is_way_in],
        "second_factors": [method.name for method in held if method.is_second_factor],
    }
    for method in installed():
        variables |= method.page_variables(services(), user)
    return variables


def in_words(amr: str | None) -> str:
    """How a session signed in, such as " with a password and a code". Empty for one that the app started."""
    found = (
        method.phrase_for(services(), value) for value in split_list(amr or "") for method in installed()
    )
    phrases = list(filter(None, found))
    return f" with {' and '.join(phrases)}" if phrases else ""
