"""A link says that one account at a provider opens one account here."""

from dataclasses import asdict, dataclass

import sqlalchemy as sa

from authapp.domain import users
from authapp.domain.email_addresses import is_look_alike
from authapp.infra.database.connections import Condition, Moment, metadata, upsert
from authapp.methods.providers.protocol.messages import Person
from authapp.settings import Settings
from authapp.settings.providers import Provider

# The tenant that Microsoft keeps them in.
_PERSONAL_ACCOUNTS = "9188040d-6c67-4c5b-b112-36a304b66dad"

table = sa.Table(
    "provider_links",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    users.owner_column(index=True),
    sa.Column("issuer", sa.Text, nullable=False),
    sa.Column("subject", sa.Text, nullable=False),
    # The provider's name, and the email address that it gave, when last used. Neither finds an account.
    sa.Column("provider", sa.Text, nullable=False),
    sa.Column("email", sa.Text),
    # The provider's ISSUER setting when last used, which may name a Microsoft tenant by its domain.
    sa.Column("configured_issuer", sa.Text),
    sa.Column("created_at", Moment, nullable=False),
    sa.Column("last_used_at", Moment),
    sa.UniqueConstraint("issuer", "subject"),
)


@dataclass(frozen=True, slots=True)
class Link:
    id: str
    user_id: str
    issuer: str
    subject: str
    provider: str
    email: str | None
    configured_issuer: str | None
    created_at: float
    last_used_at: float | None = None

    def provider_in(self, settings: Settings) -> Provider | None:
        """None if its provider is no longer offered, or has another issuer now."""
        return next(filter(self._is_from, settings.providers), None)

    def label_in(self, settings: Settings) -> str:
        provider = self.provider_in(settings)
        return provider.label if provider else self.provider

    def _is_from(self, provider: Provider) -> bool:
        if self.issuer.rstrip("/") == provider.issuer:
            return True
        return provider.kind == "microsoft" and (
            self.configured_issuer == provider.issuer or _admits_tenant(provider.issuer, self.issuer)
        )


def _admits_tenant(configured: str, issuer: str) -> bool:
    """Whether one of Microsoft's issuers for many tenants covers this one."""
    root, _, tenant = issuer.removesuffix("/v2.0").rpartition("/")
    group = "consumers" if tenant == _PERSONAL_ACCOUNTS else "organizations"
    return configured in (f"{root}/common/v2.0", f"{root}/{group}/v2.0")


def of_person(connection: sa.Connection, person: Person) -> Link | None:
    found = _find(connection, (table.c.issuer == person.issuer) & (table.c.subject == person.subject))
    return found[0] if found else None


def of_user(connection: sa.Connection, user_id: str) -> list[Link]:
    return _find(connection, table.c.user_id == user_id)


def look_alikes(connection: sa.Connection) -> list[str]:
    """The verified email addresses for which a linked provider named another mailbox that only looks like them."""
    user = users.table.c
    differing = sa.select(table.c.email, user.email).join_from(table, users.table)
    rows = connection.execute(differing.where(user.email_verified, table.c.email != user.email))
    return sorted({stored for named, stored in rows if is_look_alike(named, stored)})


def add(connection: sa.Connection, link: Link) -> bool:
    """False if that person has a link already."""
    statement = upsert(connection, table).values(asdict(link)).on_conflict_do_nothing().returning(table.c.id)
    return bool(connection.execute(statement).all())


def update(connection: sa.Connection, link_id: str, **values: object) -> None:
    connection.execute(table.update().where(table.c.id == link_id).values(values))


def remove(connection: sa.Connection, condition: Condition) -> None:
    connection.execute(table.delete().where(condition))


def _find(connection: sa.Connection, condition: Condition) -> list[Link]:
    rows = connection.execute(table.select().where(condition).order_by(table.c.created_at, table.c.id))
    return [Link(**row._asdict()) for row in rows]
