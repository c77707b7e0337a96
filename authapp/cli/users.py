"""`authapp users`: manage users. The import and the export are in `import_export.py`."""

import json
import sys
from typing import Any

import click

from authapp.cli.import_export import export_users, import_users
from authapp.cli.installation import OPERATOR, open_services
from authapp.cli.output import Failure, confirm, json_option, print_records, say
from authapp.domain.passwords.policy import MAX_LENGTH
from authapp.domain.public_user import user_json
from authapp.domain.users import User
from authapp.flows.account import invitations
from authapp.flows.core import Services
from authapp.flows.operator import administer, lookup
from authapp.infra.clock import rfc3339

_COLUMNS = ("email", "username", "name", "roles", "is_active", "email_verified", "last_sign_in_at")
_role_option = click.option(
    "--role", "roles", multiple=True, metavar="ROLE", help="A role, such as admin. Can be repeated."
)


@click.group(commands=[import_users, export_users])
def users() -> None:
    """Manage users.

    USER is an email address or, with USERNAMES, a username.
    """


@users.command()
@click.argument("email")
@click.option("--name", help="The name to show.")
@click.option("--username", help="What they can also sign in with, if USERNAMES is on.")
@_role_option
@click.option("--no-password", is_flag=True, help='The user chooses one through "Forgot your password?".')
def create(
    email: str, name: str | None, username: str | None, roles: tuple[str, ...], no_password: bool
) -> None:
    """Create a user, whose email address counts as verified.

    The password is asked for, or read from the first line of standard input.

    \b
      authapp users create ada@example.com --role admin
    """
    services = open_services()
    password = None if no_password else _read_password()
    user = administer.create_user(
        services, OPERATOR, email, password, name=name, username=username, roles=_split(roles)
    )
    say(f"Created {user.email}.")


@users.command("invite")
@click.argument("email")
@click.option("--name", help="The name to suggest.")
@_role_option
def invite_user(email: str, name: str | None, roles: tuple[str, ...]) -> None:
    """Mail a link that creates an account.

    It works even if registration is closed, and replaces any earlier invitation. A running server sends the message.
    """
    sent = invitations.invite(open_services(), OPERATOR, email, name=name, roles=_split(roles))
    say(f"Invited {sent.email}. The link works until {rfc3339(sent.expires_at)}.")


@users.command()
@click.argument("email")
def uninvite(email: str) -> None:
    """Withdraw an invitation that has not been accepted."""
    invitations.withdraw(open_services(), OPERATOR, email)
    say("Withdrew the invitation.")


@users.command("list")
@click.argument("search", required=False)
@click.option("--role", metavar="ROLE", help="Only users with this role.")
@json_option
def list_users(search: str | None, role: str | None, in_json: bool) -> None:
    """List users, or those whose email address, username or name holds SEARCH, or whose external id it is."""
    services = open_services()
    found = lookup.all_users(services, search=search, role=role)
    columns = [each for each in _COLUMNS if each != "username" or services.settings.usernames]
    print_records(map(_record, found), columns, in_json=in_json)


@users.command()
@click.argument("who", metavar="USER")
def disable(who: str) -> None:
    """Sign a user out everywhere, and keep them out."""
    services, user = _open_user(who)
    administer.disable_user(services, OPERATOR, user.id)
    say(f"Disabled {user.email}.")


@users.command()
@click.argument("who", metavar="USER")
def enable(who: str) -> None:
    """Let a disabled user sign in again."""
    services, user = _open_user(who)
    administer.enable_user(services, OPERATOR, user.id)
    say(f"Enabled {user.email}.")


@users.command()
@click.argument("who", metavar="USER")
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
def delete(who: str, yes: bool) -> None:
    """Delete a user with their sessions and history."""
    services, user = _open_user(who)
    if not yes:
        confirm(f"Delete {user.email} for good?")
    administer.delete_user(services, OPERATOR, user.id)
    say(f"Deleted {user.email}.")


@users.command()
@click.argument("who", metavar="USER")
@click.argument("new_roles", metavar="[ROLE]...", nargs=-1)
@click.option("--add", multiple=True, metavar="ROLE", help="Give this role. Can be repeated.")
@click.option("--remove", multiple=True, metavar="ROLE", help="Take this role away. Can be repeated.")
@json_option
def roles(
    who: str, new_roles: tuple[str, ...], add: tuple[str, ...], remove: tuple[str, ...], in_json: bool
) -> None:
    """Show or change a user's roles.

    Naming roles after the user replaces all that they have.

    \b
      authapp users roles ada@example.com
      authapp users roles ada@example.com --add admin
      authapp users roles ada@example.com editor billing
    """
    services, user = _open_user(who)
    held = user.roles
    if new_roles:
        held = administer.set_roles(services, OPERATOR, user.id, _split(new_roles + add) - _split(remove))
    elif add or remove:
        held = administer.change_roles(services, OPERATOR, user.id, add=_split(add), remove=_split(remove))
    say(json.dumps(held) if in_json else f"Roles of {user.email}: {', '.join(held) or 'none'}")


@users.command()
@click.argument("who", metavar="USER")
@click.argument("new", required=False)
@click.option("--remove", is_flag=True, help="Leave the user with none.")
def username(who: str, new: str | None, remove: bool) -> None:
    """Show or change a user's username."""
    if new is not None and (remove or not new.strip()):
        raise click.UsageError("Give a new username, or else --remove.")
    services, user = _open_user(who)
    if new or remove:
        user = administer.update_user(services, OPERATOR, user.id, {"username": new})
    say(f"Username of {user.email}: {user.username}" if user.username else f"{user.email} has no username.")


@users.command("reset-mfa")
@click.argument("who", metavar="USER")
def reset_mfa(who: str) -> None:
    """Remove a user's authenticator app, passkeys and recovery codes.

    Make sure first that it is the owner who asks. They are told by mail.
    """
    services, user = _open_user(who)
    had_one = administer.reset_second_factor(services, OPERATOR, user.id)
    say(f"Removed the second factor of {user.email}." if had_one else f"{user.email} has no second factor.")


def _open_user(who: str) -> tuple[Services, User]:
    services = open_services()
    return services, administer.user_named(services, who)


def _read_password() -> str:
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    try:
        # Room for the longest password in any spelling; what is longer is still refused as too long.
        password = sys.stdin.readline(5 * MAX_LENGTH).removeprefix("\ufeff").rstrip("\r\n")
        password.encode()
    except UnicodeError:
        raise Failure("The password on standard input is not valid text. Send it as UTF-8.") from None
    if not password:
        raise Failure("No password came on standard input. Send one, or add --no-password.")
    return password


def _split(given: tuple[str, ...]) -> set[str]:
    return {role.strip() for each in given for role in each.split(",")}


def _record(user: User) -> dict[str, Any]:
    return user_json(user) | {"last_sign_in_at": user.last_sign_in_at and rfc3339(user.last_sign_in_at)}
