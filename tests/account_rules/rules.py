"""What has to hold after every step of a walk."""

from authapp.domain.devices import Client
from authapp.domain.usernames.spelling import key_of
from authapp.flows.operator import administer
from authapp.flows.sign_in.pipeline import SessionOptions
from authapp.infra.database.connections import metadata
from tests.account_rules.world import BY_MAIL, DIRECT, FIRST_STEPS, NONE, USERNAMES, Secret, without_a_trace
from tests.support.steps import forgot

ONLY_THE_OWNER = "nobody gets in without something that the account's present owner holds"
STAYS_REFUSED = "what was refused once stays refused"
A_WAY_IN = "the owner still has a way in that works"
LEFT_NOWHERE = "a deleted account has left its email address nowhere"
ONE_HOLDER = "no two accounts have usernames that look alike"
REFUSED = "being refused"
_OWNERLESS = " WHERE user_id IS NULL OR user_id NOT IN (SELECT id FROM users)"


class Broken(AssertionError):
    def __init__(self, rule, how):
        super().__init__(f"{rule}: {how}")
        self.rule = rule


def check_all(world):
    _check_deleted(world)
    _check_usernames(world)
    for account in world.accounts.values():
        if account.is_verified and account.email not in account.confirmed:
            raise Broken(
                ONLY_THE_OWNER, f"{account.email} is verified, and nobody showed that it is this account's"
            )
    with without_a_trace(world.site):
        _check_ended(world)
        _check_strangers(world)
        for account in world.accounts.values():
            if account.is_active:
                if (reach := _reach(world, account)) < account.reach:
                    raise Broken(A_WAY_IN, f"{account.email} opens {('not at all', 'only by mail')[reach]}")
                account.reach = reach


def _check_usernames(world):
    """Also that the table which finds them agrees, so that a username which was given up opens nothing."""
    named = {each.id: each.username for each in world.accounts.values() if each.username}
    if any(sum(name in group for name in named.values()) > 1 for group in USERNAMES):
        raise Broken(ONE_HOLDER, ascii(list(named.values())))
    stored = world.site.sql("SELECT user_id, key FROM usernames WHERE user_id IS NOT NULL")
    if sorted(map(tuple, stored)) != sorted((user_id, key_of(name)) for user_id, name in named.items()):
        raise Broken(ONLY_THE_OWNER, "a username finds an account that does not have it")


def _check_deleted(world):
    """A row of another account's may hold it, since anyone can type any email address."""
    emails = world.deleted_emails - {email for account in world.accounts.values() for email in account.emails}
    for name, table in metadata.tables.items() if emails else ():
        # An invitation's `mailbox` is a key, which look-alikes share.
        columns = ", ".join(column.name for column in table.c if column.name != "mailbox")
        rows = str(world.site.sql(f"SELECT {columns} FROM {name}" + _OWNERLESS * ("user_id" in table.c)))
        if left := [email for email in emails if email in rows]:
            raise Broken(LEFT_NOWHERE, f"{left[0]} is in the table {name}")


def _check_ended(world):
    for secret in world.secrets:
        why = secret.ended_by or secret.facts.get("no_first_step_since")
        if why and _still_works(world, secret):
            raise Broken(
                STAYS_REFUSED if why == REFUSED else ONLY_THE_OWNER, f"a {secret.kind} works after {why}"
            )


def _check_strangers(world):
    for secret in world.live(*FIRST_STEPS, "session", "waiting sign-in"):
        owner = secret.account.owner
        if owner and owner not in secret.known_to and world.attempt(secret, world.site.device()).worked:
            raise Broken(ONLY_THE_OWNER, f"a {secret.kind} that the {owner} does not hold works")


def _still_works(world, secret):
    account, device = secret.account, world.site.device()
    can_act = account and account.id in world.accounts and account.is_active
    if secret.kind in ("totp", "recovery code"):
        if not can_act:
            return False
        entries = (
            world.attempt(each, device) for each in world.live("password", "provider", account=account)
        )
        waiting = next((each for each in entries if each.mfa_token and not each.offered_secret), None)
        return waiting and world.answer(secret, waiting.mfa_token, device).worked
    if secret.kind == "set-up":
        if not can_act:
            return False
        if world.attempt(secret, world.client_of(secret.facts["session"])).worked:
            return True
        # Nor may whoever is signed in next confirm it.
        granted = administer.vouch_for(world.site.services, Client(), account.id, SessionOptions())
        device.access_token = granted.access_token
    elif secret.kind == "provider" and any(
        each.value == secret.value for each in world.live("provider") if each is not secret
    ):
        return False
    return world.attempt(secret, device).worked


def _reach(world, account):
    if any(_opens(world, each) for each in world.live(*FIRST_STEPS, account=account)):
        return DIRECT
    device, password = world.site.device(), "a staple chosen by mail"
    forgot(device, account.username or account.email)
    token = next(token for kind, token, _ in world.read_mail() if kind == "reset link")
    is_reset = world.attempt(Secret("reset link", token, account, set()), device, password).worked
    return BY_MAIL if is_reset and _opens(world, Secret("password", password, account, set())) else NONE


def _opens(world, first_step):
    entry, account = world.attempt(first_step, device := world.site.device()), first_step.account
    if entry.mfa_token:
        factors = world.live("totp", "passkey", "recovery code", account=account)
        factors = [Secret("totp", entry.offered_secret, account, set())] if entry.offered_secret else factors
        return any(world.answer(each, entry.mfa_token, device).user_id == account.id for each in factors)
    return entry.user_id == account.id
