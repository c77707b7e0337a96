"""What an owner, an outsider and an operator can do, and what each deed must end.

A step that has nothing to work on raises `Impossible` before it changes anything. A new feature adds its steps here.
"""

import contextlib

from tests.account_rules.rules import ONLY_THE_OWNER, REFUSED, Broken
from tests.account_rules.world import (
    BY_MAIL,
    FIRST_STEPS,
    IN_PUNYCODE,
    MAILBOXES,
    MAILED,
    NEVER_COME_BACK,
    NONE,
    ORIGIN,
    OUTSIDER,
    OWNER,
    SECOND_FACTORS,
    USERNAMES,
    Secret,
    entry_of,
)
from tests.support.authenticator import Key
from tests.support.steps import forgot

UNFINISHED = ("waiting sign-in", "set-up")
EVERYTHING_PENDING = (*MAILED, *UNFINISHED)
ALL_KINDS = (*NEVER_COME_BACK, *FIRST_STEPS, "totp")
# What each person's provider says: their id there, an email address, and whether it vouches for that.
AT_PROVIDER = {
    OWNER: [("ada", "ada@clinic.example", True), ("ada", "ada@home.example", False)],
    OUTSIDER: [
        ("eve", "eve@evil.example", True),
        ("eve", "ada@clinic.example", False),
        ("eve 2", "ada@xn--clinic-ryd.example", True),
        ("eve 3", "ａda@clinic.example", True),
    ],
}
STEPS = []


class Impossible(Exception):
    pass


def step(weight=1, *, begins=None):
    """Make a method a step. The weight says how often it is taken, and `begins` what kind of secret it may leave."""
    return lambda function: STEPS.append((function, weight, begins)) or function


def next_step(world, chance, taken):
    """Choose a step, mostly one that begins what the main account lacks, or else one that was seldom taken.

    So most events find many things pending, which even chances would seldom bring about.
    """
    rp_id = world.site.services.settings.passkey_rp_id
    of_main = (each for each in world.secrets if each.account in (None, world.main_account()))
    has = {each.kind for each in of_main if not each.ended_by and each.facts.get("rp_id", rp_id) == rp_id}
    weights = [
        weight * (6 if begins and begins not in has else 1) / (1 + (0 if begins else taken.count(function)))
        for function, weight, begins in STEPS
    ]
    return chance.choices(STEPS, weights)[0][0]


class Steps:
    def __init__(self, world, chance):
        self.world, self.chance, self.notes = world, chance, []

    def pick(self, choices):
        if not (choices := list(choices)):
            raise Impossible
        main = self.world.main_account()
        of_main = [each for each in choices if main in (each, getattr(each, "account", "none"))]
        chosen = self.chance.choice(of_main if of_main and self.chance.random() < 0.8 else choices)
        if isinstance(chosen, Secret):
            self.notes.append(
                f"{chosen.kind} of {chosen.account.email if chosen.account else chosen.facts['to']}"
            )
        else:
            self.notes.append(ascii(getattr(chosen, "email", chosen)))
        return chosen

    def someone(self):
        return self.pick([OWNER, OWNER, OUTSIDER])

    def mailbox(self):
        free = [each for each in MAILBOXES if not self.world.with_email(each)]
        return self.pick(
            [*MAILBOXES, *free * 2, *(each.facts["to"] for each in self.world.live("invitation") * 3)]
        )

    def username(self):
        return self.pick([None, *(name for group in USERNAMES for name in group)])

    def account(self):
        return self.pick(self.world.accounts.values())

    def browser(self, person):
        is_usual = self.chance.random() < 0.6
        return self.world.here(self.world.browsers[person]) if is_usual else self.world.site.device()

    def holding(self, *kinds):
        """A live secret, and someone who knows it."""
        secret = self.pick(self.world.live(*kinds))
        return secret, self.pick(sorted(secret.known_to))

    def signed_in(self, *having):
        """A session, someone who holds it, and their client. With `having`, its account has one of those kinds."""
        world = self.world
        session = self.pick(
            each for each in world.live("session") if not having or world.live(*having, account=each.account)
        )
        return session, self.pick(sorted(session.known_to)), world.client_of(session)

    def use(self, secret, device, *password):
        entry = self.world.attempt(secret, device, *password)
        if not entry.worked and secret.kind in NEVER_COME_BACK:
            secret.ended_by = REFUSED
        return entry

    def entered(self, entry, account, person, device, *, is_two_factors=False):
        world = self.world
        if entry.mfa_token:
            world.add("waiting sign-in", entry.mfa_token, account, [person], offered=entry.offered_secret)
        elif entry.user_id:
            if entry.user_id != account.id or not account.is_active:
                raise Broken(ONLY_THE_OWNER, "it opened another account, or a disabled one")
            if (
                account.factors_are_known
                and world.live(*SECOND_FACTORS, account=account)
                and not is_two_factors
            ):
                raise Broken(ONLY_THE_OWNER, "no second factor was asked for")
            # A browser has one session. The checks then show that its earlier one is gone.
            for earlier in world.live("session"):
                if earlier.facts["browser"] is device:
                    earlier.ended_by = "a newer sign-in in its browser"
            world.add(
                "session",
                device.access_token,
                account,
                [person],
                browser=device,
                id=device.session_id,
                by=person,
            )
            account.browsers.add(device)

    def got_codes(self, codes, account, person):
        if codes:
            self.world.end("new recovery codes", account, "recovery code")
            # Two stand for the ten.
            for code in codes[:2]:
                self.world.add("recovery code", code, account, [person], all=codes)

    def got_totp(self, secret, entry, account, person):
        self.world.end("a new authenticator app", account, "totp", *UNFINISHED)
        self.world.add("totp", secret, account, [person])
        self.got_codes(entry.recovery_codes, account, person)

    def removed(self, secret, why):
        secret.ended_by, account = why, secret.account
        self.world.end(why, account, "waiting sign-in")
        if account.factors_are_known and not self.world.live(*SECOND_FACTORS, account=account):
            self.world.end(why, account, "recovery code")

    def confirmed(self, account, email, *, is_proven):
        account.confirmed.add(email)
        account.may_be_proven |= is_proven

    def moved(self, account):
        self.world.end("a change of email address", account, *EVERYTHING_PENDING)
        account.confirmed, account.may_be_proven = set(), False

    def deleted(self, account):
        self.world.end("the account's deletion", account, *ALL_KINDS)
        self.world.deleted_emails |= self.world.accounts.pop(account.id).emails

    # Getting an account

    @step(1, begins="password")
    def register(self):
        person, email, password = self.someone(), self.mailbox(), self.world.new_password()
        entry = entry_of((device := self.browser(person)).register(email, password, username=self.username()))
        if account := self.world.look(person):
            self.world.add("password", password, account, [person])
            self.entered(entry, account, person, device)

    @step(8)
    def come_from_the_provider(self):
        world, person = self.world, self.pick([OWNER, OUTSIDER])
        subject, email, vouches = self.pick(AT_PROVIDER[person])
        entry = world.visit_provider(device := self.browser(person), subject, email, vouches)
        if account := world.look(person):
            self.linked(subject, account, person)
            if vouches and IN_PUNYCODE.get(email, email) == account.email:
                self.confirmed(account, account.email, is_proven=True)
        if link := next((each for each in world.live("provider") if each.value == subject), None):
            self.entered(entry, link.account, person, device)
        elif entry.worked:
            raise Broken(ONLY_THE_OWNER, "a provider's account that is linked to none got in")

    def linked(self, subject, account, person):
        for earlier in self.world.live("provider"):
            if earlier.value == subject:
                # An account that nobody could sign in to yet lets go of it.
                earlier.ended_by, earlier.account.reach = "it was linked elsewhere", BY_MAIL
        self.world.add("provider", subject, account, [person])

    @step(2)
    def accept_an_invitation(self):
        (invitation, person), password = self.holding("invitation"), self.world.new_password()
        entry = self.use(invitation, device := self.browser(person), password)
        if account := self.world.look(person):
            invitation.ended_by = "it was used"
            self.confirmed(account, invitation.facts["to"], is_proven=True)
            self.world.add("password", password, account, [person])
            self.entered(entry, account, person, device)

    # Signing in

    @step(1, begins="session")
    def sign_in(self):
        self.sign_in_with(self.pick(self.world.live("password", "provider")))

    @step(1, begins="waiting sign-in")
    def begin_to_sign_in(self):
        account = self.pick(self.world.live(*SECOND_FACTORS)).account
        self.sign_in_with(self.pick(self.world.live("password", "provider", account=account)))

    def sign_in_with(self, secret):
        person = self.pick(sorted(secret.known_to))
        self.entered(self.use(secret, device := self.browser(person)), secret.account, person, device)

    @step(2)
    def sign_in_by_passkey(self):
        key, person = self.holding("passkey")
        device = self.browser(person)
        body = key.value.answer(device, rp_id=key.facts["rp_id"])
        entry = self.use(answer := self.world.add("passkey answer", body, key.account, [person]), device)
        # One for another domain was never checked, and no browser would have made it.
        if key.facts["rp_id"] != self.world.site.services.settings.passkey_rp_id:
            self.world.secrets.remove(answer)
        answer.ended_by = answer.ended_by or "it was used"
        self.entered(entry, key.account, person, device, is_two_factors=True)

    @step(2, begins="session")
    def finish_signing_in(self):
        world, (waiting, person) = self.world, self.holding("waiting sign-in")
        account, offered = waiting.account, waiting.facts["offered"]
        held = world.live(*SECOND_FACTORS, "recovery code", account=account, person=person)
        factor = Secret("totp", offered, account, {person}) if offered else self.pick(held)
        entry = world.answer(factor, waiting.value, device := self.browser(person))
        if entry.worked:
            waiting.ended_by = "it was finished"
            factor.facts.pop("no_first_step_since", None)
            if offered:
                self.got_totp(offered, entry, account, person)
            if factor.kind == "recovery code":
                factor.ended_by, account.reach = "it was used", NONE
            self.entered(entry, account, person, device, is_two_factors=True)

    @step(2)
    def use_up_the_recovery_codes(self):
        world, code = self.world, self.pick(self.world.live("recovery code"))
        first_step = self.pick(world.live("password", "provider", account=code.account))
        if not world.attempt(first_step, device := world.site.device()).mfa_token:
            return
        for each in code.facts["all"]:
            world.answer(
                Secret("recovery code", each, None, set()),
                world.attempt(first_step, device).mfa_token,
                device,
            )
        world.end("it was used", code.account, "recovery code")
        code.account.reach = NONE

    @step(3)
    def steal(self):
        """The outsider learns something of the owner's, and is an intruder until that is ended."""
        kinds = self.pick([("password",), ("session",), MAILED, ("totp", "recovery code")])
        secret = self.pick(self.world.live(*kinds, person=OWNER))
        secret.known_to.add(OUTSIDER)
        secret.account.owner = None

    @step(3, begins="set-up")
    def leave_many_things_unfinished(self):
        self.pick(self.world.live("session"))
        for begin in (
            self.begin_to_set_up_an_authenticator,
            self.begin_to_sign_in,
            self.ask_to_change_the_email_address,
            self.ask_for_a_verification_link,
            self.forget_the_password,
        ):
            with contextlib.suppress(Impossible):
                begin()
            self.world.hand_out_mail()

    # Mailed links

    @step()
    def forget_the_password(self):
        forgot(self.world.site.device(), self.account().email)

    @step()
    def ask_for_a_verification_link(self):
        session = self.pick(each for each in self.world.live("session") if not each.account.is_verified)
        self.world.client_of(session).call("POST", "/auth/email/resend")

    @step()
    def ask_to_change_the_email_address(self):
        session, _, client = self.signed_in()
        if client.call("POST", "/auth/email", {"email": self.mailbox()}).status_code == 202:
            self.world.end("a newer request", session.account, "email change link")
            self.world.hand_out_mail(session.account, session=session)

    @step(4)
    def confirm_an_email_address(self):
        link, person = self.holding("verification link", "email change link")
        if self.use(link, device := self.browser(person)).worked:
            link.ended_by, account = "it was used", link.account
            if link.kind == "email change link":
                self.moved(account)
            self.confirmed(account, link.facts["to"], is_proven=device in account.browsers)

    @step(3)
    def reset_the_password(self):
        world, account = self.world, self.account()
        if not world.live("reset link", account=account):
            forgot(world.site.device(), account.email)
            world.hand_out_mail()
            if not account.is_active:
                return
        link, password = self.pick(world.live("reset link", account=account)), world.new_password()
        person = self.pick(sorted(link.known_to))
        if not self.use(link, device := self.browser(person), password).worked:
            return
        world.end("a reset", account, "password", "session", *EVERYTHING_PENDING)
        world.add("password", password, account, [person])
        account.owner = account.owner and person
        if not (account.may_be_proven or device in account.browsers):
            world.end("a reset took the account from a squatter", account, "provider")
            for key in world.live("passkey", account=account):
                key.facts["no_first_step_since"] = "a reset took the account from a squatter"
        if not account.is_verified and world.site.services.settings.require_email_verification:
            account.factors_are_known = False
        self.confirmed(account, account.email, is_proven=True)
        account.browsers &= {device}
        # The passkey that let the owner in may now be a second step only, for which a recovery code is as good.
        account.reach = min(account.reach, BY_MAIL)

    # What someone does who is signed in

    @step(4)
    def change_the_password(self):
        session, person, client = self.signed_in("password")
        old, new = (
            self.pick(self.world.live("password", account=session.account, person=person)),
            self.world.new_password(),
        )
        if (
            client.call(
                "POST", "/auth/password", {"current_password": old.value, "new_password": new}
            ).status_code
            == 204
        ):
            self.world.end(
                "a change of password",
                session.account,
                "password",
                "session",
                *EVERYTHING_PENDING,
                but=session,
            )
            self.world.add("password", new, session.account, [person])
            session.account.browsers &= {session.facts["browser"]}

    @step(2)
    def change_the_username(self):
        self.signed_in()[2].call("PATCH", "/auth/profile", {"username": self.username()})

    @step()
    def add_a_password(self):
        (session, person, client), password = self.signed_in(), self.world.new_password()
        if client.call("POST", "/auth/password/add", {"new_password": password}).status_code == 204:
            self.world.end("a password was added", session.account, "reset link")
            self.world.add("password", password, session.account, [person])

    @step(1.5, begins="passkey")
    def add_a_passkey(self):
        (session, person, client), key = self.signed_in(), Key(origin=ORIGIN)
        if client.verify().status_code == 200 and key.add_to(client).status_code == 201:
            self.world.end("a new second factor", session.account, "waiting sign-in")
            rp_id = self.world.site.services.settings.passkey_rp_id
            self.world.add("passkey", key, session.account, [person], rp_id=rp_id)
            self.got_codes(key.recovery_codes, session.account, person)

    @step(2)
    def link_the_provider(self):
        session = self.pick(self.world.live("session"))
        browser, person = self.world.here(session.facts["browser"]), session.facts["by"]
        subject, *claims = self.pick(AT_PROVIDER[person])
        if self.world.client_of(session).verify().status_code != 200:
            return
        entry = self.world.visit_provider(browser, subject, *claims, path="/account/providers/acme/link")
        if entry.worked and subject not in [
            each.value for each in self.world.live("provider", account=session.account)
        ]:
            self.linked(subject, session.account, person)

    @step()
    def begin_to_set_up_an_authenticator(self):
        session, person, client = self.signed_in()
        if secret := client.call("POST", "/auth/totp").json.get("secret"):
            self.world.end("a newer set-up", session.account, "set-up")
            self.world.add("set-up", secret, session.account, [person], session=session)

    @step(2)
    def confirm_the_authenticator(self):
        set_up, person = self.holding("set-up")
        client = self.world.client_of(session := set_up.facts["session"])
        if client.verify().status_code == 200 and (entry := self.use(set_up, client)).worked:
            self.got_totp(set_up.value, entry, session.account, person)

    @step()
    def replace_the_recovery_codes(self):
        session, person, client = self.signed_in(*SECOND_FACTORS)
        self.got_codes(
            entry_of(client.call("POST", "/auth/totp/recovery-codes")).recovery_codes, session.account, person
        )

    @step(14)
    def remove_a_way_in_or_a_second_factor(self):
        session, _, client = self.signed_in(*FIRST_STEPS, "totp")
        held = self.world.live(*FIRST_STEPS, "totp", account=session.account)
        # The latest is the likeliest to be the only one that works.
        self.remove(self.pick([*held, *held[-1:] * 2]), session, client)

    @step(40)
    def remove_a_passkey_beside_a_dead_one(self):
        """It is seldom possible, so its weight is large."""
        session, _, client = self.signed_in("passkey")
        keys = self.world.live("passkey", account=session.account)
        rp_id = self.world.site.services.settings.passkey_rp_id
        working = [each for each in keys if each.facts["rp_id"] == rp_id]
        if len(working) == len(keys):
            raise Impossible
        self.remove(self.pick(working), session, client)

    def remove(self, secret, session, client):
        if secret.kind == "provider":
            path = f"providers/links/{self.link_id(secret)}"
        else:
            path = f"passkeys/{secret.value.id}" if secret.kind == "passkey" else secret.kind
        if client.call("DELETE", f"/auth/{path}").status_code == 204 and (
            secret.kind != "totp" or session.account.factors_are_known
        ):
            self.removed(secret, "its removal")

    def link_id(self, secret):
        rows = self.world.site.sql(
            "SELECT id FROM provider_links WHERE subject = :it AND user_id = :id",
            it=secret.value,
            id=secret.account.id,
        )
        return rows[0][0] if rows else "none"

    @step()
    def sign_out_one_device(self):
        session, _, client = self.signed_in()
        other = self.pick(self.world.live("session", account=session.account))
        if client.call("DELETE", f"/auth/sessions/{other.facts['id']}").status_code == 204:
            other.ended_by = "its sign-out"

    @step(8)
    def sign_out_everywhere(self):
        (session, _, client), keep = self.signed_in(), self.pick([True, False])
        if client.call("POST", "/auth/logout-all", {"keep_current": keep}).status_code == 204:
            self.world.end(
                "a sign-out everywhere",
                session.account,
                "session",
                *UNFINISHED,
                but=session if keep else None,
            )

    @step(0.7)
    def delete_the_account(self):
        session, _, client = self.signed_in()
        if client.call("DELETE", "/auth/profile").status_code == 204:
            self.deleted(session.account)

    # The operator

    def update(self, user_id, **fields):
        return self.world.backend("PATCH", f"/users/{user_id}", fields).status_code == 200

    def give_to(self, person, account):
        account.owner = person if account.owner == person else None

    @step()
    def create_a_user(self):
        email, password, is_verified = self.mailbox(), self.world.new_password(), self.pick([True, False])
        self.world.backend(
            "POST", "/users", {"email": email, "password": password, "email_verified": is_verified}
        )
        if account := self.world.look(MAILBOXES[email]):
            self.world.add("password", password, account, [MAILBOXES[email]])
            if is_verified:
                self.confirmed(account, email, is_proven=True)

    @step(0.7, begins="invitation")
    def invite(self):
        world, email, sender = (
            self.world,
            self.mailbox(),
            self.pick(["backend", *["deputy"] * 3 * self.world.is_deputy_in_office]),
        )
        if sender == "backend":
            world.backend("POST", "/invitations", {"email": email})
        else:
            world.administrator("deputy").submit("/account/admin/invitations/new", email=email, roles="admin")
        earlier = [each for each in world.live("invitation") if each.facts["to"] == email]
        if world.hand_out_mail(sender=sender):
            for each in earlier:
                each.ended_by = "a newer invitation"
            # The log now has it for another reason.
            world.deleted_emails.discard(email)
            for account in world.accounts.values():
                account.emails.discard(email)

    @step(5)
    def suspend_the_deputy(self):
        self.pick(each for each in self.world.live("invitation") if each.facts["sender"] == "deputy")
        self.world.is_deputy_in_office = False
        self.update(
            self.world.staff["deputy"],
            **self.pick([{"is_active": False}, {"roles": []}, {"password": self.world.new_password()}]),
        )
        for invitation in self.world.live("invitation"):
            if invitation.facts["sender"] == "deputy":
                invitation.ended_by = "its sender was shut out"

    @step(6)
    def restore_the_deputy(self):
        if self.world.is_deputy_in_office:
            raise Impossible
        self.world.is_deputy_in_office = True
        self.update(self.world.staff["deputy"], is_active=True, roles=["admin"])

    @step()
    def disable(self):
        if self.update((account := self.account()).id, is_active=False):
            self.world.end("a ban", account, "session", *EVERYTHING_PENDING)

    @step(10)
    def enable(self):
        self.update(
            self.pick(each for each in self.world.accounts.values() if not each.is_active).id, is_active=True
        )

    @step()
    def set_the_password(self):
        account, password = self.account(), self.world.new_password()
        if self.update(account.id, password=password):
            self.world.end("an operator's new password", account, "password", "session", *EVERYTHING_PENDING)
            self.world.add("password", password, account, [MAILBOXES[account.email]])
            account.browsers = set()
            self.give_to(MAILBOXES[account.email], account)

    @step()
    def set_the_email_address(self):
        account, email, is_verified = self.account(), self.mailbox(), self.pick([True, False])
        if self.update(account.id, email=email, email_verified=is_verified):
            if email != account.email:
                self.moved(account)
            if is_verified:
                self.confirmed(account, email, is_proven=True)
                self.give_to(MAILBOXES[email], account)
            else:
                account.may_be_proven, account.reach = False, min(account.reach, BY_MAIL)

    @step(2)
    def set_the_username(self):
        self.update(self.account().id, username=self.username())

    @step()
    def sign_a_user_out(self):
        self.world.backend("DELETE", f"/users/{(account := self.account()).id}/sessions")
        self.world.end("an operator's sign-out", account, "session", *UNFINISHED)

    @step()
    def sign_everyone_out(self):
        self.pick(self.world.live("session", *UNFINISHED))
        self.world.administrator().submit("/account/admin/sign-out-everyone", keep_current="on")
        self.world.end("everyone's sign-out", None, "session", *UNFINISHED)

    @step()
    def take_a_way_in_away(self):
        secret = self.pick(self.world.live("passkey", "provider"))
        account = secret.account
        path = (
            f"passkeys/{secret.value.id}/remove"
            if secret.kind == "passkey"
            else f"links/{self.link_id(secret)}/unlink"
        )
        if self.world.administrator().submit(f"/account/admin/users/{account.id}/{path}").status_code == 200:
            self.removed(secret, "an operator's removal")
            account.reach = min(account.reach, BY_MAIL)

    @step()
    def reset_the_second_factor(self):
        account = self.pick(self.world.live(*SECOND_FACTORS)).account
        self.world.administrator().submit(f"/account/admin/users/{account.id}/reset-second-factor")
        self.world.end("an operator's reset", account, *SECOND_FACTORS, "recovery code", "set-up")
        account.reach, account.factors_are_known = BY_MAIL, True

    @step(0.5)
    def delete_a_user(self):
        if self.world.backend("DELETE", f"/users/{(account := self.account()).id}").status_code == 204:
            self.deleted(account)

    @step(5)
    def change_the_rp_id(self):
        account = self.pick(self.world.live("passkey")).account
        if self.world.live("recovery code", account=account) and self.pick([True, True, False]):
            with contextlib.suppress(Impossible):
                self.use_up_the_recovery_codes()
        self.world.change_rp_id()
        for key in self.world.live("passkey"):
            key.account.reach = NONE
        # As an owner would who is still signed in.
        with contextlib.suppress(Impossible):
            self.add_a_passkey()
