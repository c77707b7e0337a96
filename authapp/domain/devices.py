"""The client that a request comes from, and the known browsers: those that an account has signed in from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sqlalchemy as sa

from authapp.domain import ids, users
from authapp.domain.device_names import NO_HINTS, ClientHints, Device, describe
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
