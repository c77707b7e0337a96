from authapp.domain.announcements import Change
from authapp.domain.devices import Client
from authapp.domain.users import Profile
from authapp.flows.core import begin
from authapp.flows.jobs.deliver_webhooks import deliver_due_webhooks
from authapp.flows.operator import webhooks


def deliver(site):
    deliver_due_webhooks(site.services)


def undelivered(site):
    return list(webhooks.undelivered(site.services, failed_only=False))


def failures(site):
    return [webhook.failure for webhook in undelivered(site) if webhook.failure]


def announce(site, names, change=Change.USER_UPDATED):
    """One webhook about each of some users who have no account, which is quicker than making them."""
    with begin(site.services, Client()) as tx:
        for name in names:
            tx.announce(change, Profile(str(name), f"{name}@example.com", None, (), True, True, tx.now))


def about(request):
    return request.json["data"]["user"]["id"]


def set_aside(site, receiver, clock):
    """The receiver refuses all about "ada", and takes the rest, until her first webhook is set aside."""
    receiver.answer = lambda request: 500 if about(request) == "ada" else 204
    for _ in range(30):
        announce(site, ["bo"])
        deliver(site)
        if undelivered(site)[0].post_after is None:
            return
        clock.advance(6 * 3600)
    raise AssertionError("it was never set aside")
