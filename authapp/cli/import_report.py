"""What `authapp users import` says before it writes, and afterwards."""

from collections.abc import Mapping

from authapp.cli.output import counted, say
from authapp.flows.operator.import_users.checking import Check
from authapp.flows.operator.import_users.left_behind import NamedUsers
from authapp.flows.operator.import_users.tally import Tally
from authapp.flows.operator.user_files.reading import Summary
from authapp.settings import Settings


def say_plan(check: Check, settings: Settings) -> None:
    for summary in check.summaries:
        _say_summary(summary)
    for caveat in dict.fromkeys(each.system.caveat for each in check.summaries if each.system.caveat):
        say(caveat, remark=True)
    tally = check.tally
    say(
        f"New users: {tally.users:,}. With a password: {tally.with_password:,}. "
        f"With none: {tally.users - tally.with_password:,}. With a second factor: {tally.with_second_factor:,}. "
        f"Shut out: {tally.shut_out:,}.",
        remark=True,
    )
    unverified = tally.unverified if settings.require_email_verification else 0
    _say_counts(
        {**tally.notes, "Who have to confirm their email address before they can sign in": unverified},
        remark=True,
    )
    _say_named(
        "Left out, because an account has another spelling of their email address",
        check.existing.respelt,
        "Check that it is the same person's.",
    )
    _say_named(
        "Already there and able to sign in, though the files shut them out",
        check.left_behind.not_shut_out,
        "Shut each out with `authapp users disable EMAIL`.",
    )
    _say_named(
        "Already there without the second factor that the files give them",
        check.left_behind.without_factor,
        "Ask them to set one up. Or, if the files hold its secret and the account is unused, "
        "run `authapp users delete EMAIL` and import again.",
    )


def _say_named(label: str, users: NamedUsers, advice: str) -> None:
    if users.count:
        more = ", and more" if users.count > len(users.first_emails) else ""
        say(f"{label}: {users.count:,} ({', '.join(users.first_emails)}{more}). {advice}", remark=True)


def say_result(tally: Tally, already_there: int, bad_rows: int, dry_run: bool) -> None:
    say(f"{'Would import' if dry_run else 'Imported'} {counted(tally.users, 'user')}.")
    counts = {
        "Of those, administrators": tally.admins,
        "Of those, not administrators, because their role is not in lower case": tally.miscased_admins,
        "Of those, without a password": tally.users - tally.with_password,
        "Of those, with a second factor, but no recovery codes yet": tally.with_second_factor,
        "Of those, without the second factor that they had": tally.lost_factors,
        "Of those, shut out": tally.shut_out,
        "Already there, and left alone": already_there,
        "Bad rows skipped": bad_rows,
    }
    _say_counts(counts, remark=False)


def _say_summary(summary: Summary) -> None:
    kind = (
        f"an export from {summary.system.name}"
        if summary.system.name
        else "a list of users from no known system"
    )
    say(f"Read {summary.name} as {kind}.", remark=True)
    for ours, theirs in summary.read.items():
        say(f"  {ours} from {', '.join(name[:80] for name in theirs)}", remark=True)
    if unread := summary.wholly_unread():
        say(f"Columns that are not read: {', '.join(name[:40] for name in unread)}.", remark=True)
    _say_counts({f"Not users, but {what}": count for what, count in summary.skipped.items()}, remark=True)


def _say_counts(counts: Mapping[str, int], *, remark: bool) -> None:
    for label, count in counts.items():
        if count:
            say(f"{label}: {count:,}", remark=remark)
