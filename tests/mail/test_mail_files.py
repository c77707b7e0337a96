"""The messages in DATA_DIR/mail go with their account, or with age."""

import pytest

from authapp.flows.jobs import clean_up
from authapp.flows.jobs.deliver_mail import deliver_due_mail
from authapp.flows.operator import administer
from authapp.infra.mail import MailFolder
from tests.support.backends import sqlite_only
from tests.support.devices import outcome
from tests.support.site import DAY, OPERATOR, token_in

BOB = "bob@example.com"


def files(site):
    return list(MailFolder(site.services.settings.data_dir).files())


def recipients(site):
    return sorted(file.recipient() for file in files(site))


def as_the_first_release_named_them(site):
    for file in files(site):
        file.path.rename(file.path.with_name(file.path.name.replace(f"-{file.user_id}", "")))


def cleaned(site, retention, run=clean_up.clean_up):
    return sum(count for name, count in run(site.services, retention) if name == "mail_files")


@pytest.mark.parametrize("from_first_release", [False, True])
def test_deleting_an_account_deletes_its_mail_to_every_email_address_it_had(site, from_first_release):
    ada = site.registered()
    ada.call("POST", "/auth/email", {"email": "second@example.com"})
    assert outcome(ada.call("POST", "/auth/email/confirm", {"token": token_in(site.take_mail()[-1])})) == 204
    ada.call("POST", "/auth/email", {"email": "third@example.com"})
    site.registered("zoë@bücher.example").call("POST", "/auth/email", {"email": BOB})
    deliver_due_mail(site.services)
    if from_first_release:
        as_the_first_release_named_them(site)
    assert len(files(site)) == 4

    assert outcome(ada.call("DELETE", "/auth/profile")) == 204

    assert recipients(site) == [BOB, "zoë@xn--bcher-kva.example"]


@sqlite_only
def test_message_that_is_being_written_goes_too(site, monkeypatch):
    user_id, write = site.registered().user["id"], MailFolder.write

    def overtaken(*arguments):
        administer.delete_user(site.services, OPERATOR, user_id)
        write(*arguments)

    monkeypatch.setattr(MailFolder, "write", overtaken)
    deliver_due_mail(site.services)
    assert (site.sql("SELECT * FROM users"), files(site)) == ([], [])


@sqlite_only
@pytest.mark.parametrize("from_first_release", [False, True])
def test_cleanup_takes_what_is_old_or_ownerless_and_only_our_own_files(site, clock, from_first_release):
    site.registered()
    site.registered(BOB)
    deliver_due_mail(site.services)
    if from_first_release:
        as_the_first_release_named_them(site)
    kept = files(site)[0].path.with_name("kept.eml")
    kept.write_text("To: nobody@example.com\n\n")
    site.sql("DELETE FROM users WHERE email != :email", email=BOB)

    assert (cleaned(site, 0, clean_up.dry_run), len(files(site))) == (1, 2)
    assert (cleaned(site, 0), recipients(site)) == (1, [BOB])
    clock.advance(2 * DAY)
    assert cleaned(site, 3 * DAY) == 0
    assert (cleaned(site, DAY), list(kept.parent.iterdir())) == (1, [kept])
