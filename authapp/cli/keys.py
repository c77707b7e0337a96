"""`authapp keys`: make and retire secrets and signing keys."""

import contextlib
import os
import shlex
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import click
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from authapp.cli.host import name_in_env
from authapp.cli.installation import open_services
from authapp.cli.output import Failure, counted, new_private_file, say, with_progress
from authapp.errors import full_names
from authapp.flows.operator import secret_keys
from authapp.flows.operator.secret_keys import SealedUnder
from authapp.settings import servers
from authapp.settings.generated_secrets import new_secret_lines
from authapp.settings.sources import PREFIX

_KEY_TYPES: dict[str, Callable[[], PrivateKeyTypes]] = {
    "ed25519": ed25519.Ed25519PrivateKey.generate,
    "p256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "rsa": lambda: rsa.generate_private_key(public_exponent=65537, key_size=3072),
}
_KEEP_THE_OLD = (
    "If authapp has accounts here already, add a comma and the old value to each line, or it will refuse "
    "to start. Secrets that were generated at the first start are in DATA_DIR/secrets.env."
)


@click.group()
def keys() -> None:
    """Make and retire secrets and signing keys."""


@keys.command()
@click.argument("file", required=False, type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--type",
    "key_type",
    type=click.Choice(list(_KEY_TYPES), case_sensitive=False),
    help="The kind of signing key.  [default: ed25519]",
)
@click.option("--webhook", is_flag=True, help="Print only a secret that signs webhooks.")
def generate(file: Path | None, key_type: str | None, webhook: bool) -> None:
    """Print new secrets, or write a signing key to FILE.

    FILE has to be new, and only its owner can read it. Either way, what is printed is lines for .env.

    \b
      authapp keys generate >> .env
      authapp keys generate signing.pem --type p256
      authapp keys generate --webhook >> .env
    """
    if webhook:
        if file or key_type:
            raise click.UsageError("--webhook takes neither a FILE nor --type.")
        _print_env_lines(f"WEBHOOK_SECRET={servers.new_webhook_secret()}\n")
        return
    if file is None:
        if key_type:
            raise click.UsageError("Name the FILE that the key is written to.")
        _print_env_lines(new_secret_lines())
        say(full_names(_KEEP_THE_OLD), remark=True)
        return
    with new_private_file(file) as target:
        key = _KEY_TYPES[key_type or "ed25519"]()
        target.write(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    # As .env is read, backslashes are escapes, and an apostrophe cannot be spelt as for a shell.
    path = file.absolute().as_posix()
    quoted = f'"{path}"' if "'" in path else shlex.quote(path)
    _print_env_lines(f"JWT_PRIVATE_KEY_FILE={quoted}\n")


def _print_env_lines(lines: str) -> None:
    with contextlib.suppress(OSError):
        # Appended to a file whose last line has no end, the first of these would become part of it.
        if os.fstat(sys.stdout.fileno()).st_size:
            say("")
    for line in lines.splitlines():
        name, _, value = line.partition("=")
        say(f"{name_in_env(name)}={value}")


@keys.command()
def reseal() -> None:
    """Re-encrypt stored secrets under the first SECRET_KEY.

    Run it once every node lists the new key first. The older keys can then be dropped without losing a second
    factor, or mail and webhooks that are queued.
    """
    services = open_services()
    found = Counter(with_progress(secret_keys.reseal(services), "Values"))
    secret_keys.accept(services, [secret_keys.SECRET_KEY])
    say(f"Resealed {counted(found[SealedUnder.OLDER_KEY], 'value')}.")
    if lost := found[SealedUnder.NO_LISTED_KEY]:
        raise Failure(secret_keys.lost_key_advice(lost))


class _Setting(click.Choice):  # type: ignore[type-arg,unused-ignore]
    """One of some settings, named with the prefix or without."""

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> object:
        return super().convert(value.removeprefix(PREFIX), param, ctx)


@keys.command()
@click.argument("names", nargs=-1, required=True, type=_Setting(secret_keys.SETTINGS), metavar="NAME...")
def accept(names: tuple[str, ...]) -> None:
    """Go on with a new secret, without the old one.

    authapp refuses secrets other than those that the database is used with. This makes the present value of each
    NAME the database's, for when the old one is lost or must stop working at once. It deletes nothing. Restart every
    node afterwards.

    \b
      authapp keys accept JWT_ACCESS_SECRET
    """
    services = open_services(any_secrets=True)
    secret_keys.accept(services, names)
    say(full_names(f"Accepted {', '.join(names)}. Restart every node with the same settings."))
    lost = secret_keys.SECRET_KEY in names and secret_keys.survey(services)[SealedUnder.NO_LISTED_KEY]
    if lost:
        say(secret_keys.lost_key_advice(lost), remark=True)
