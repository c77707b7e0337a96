"""What an operator sees of binding."""

import re

from authapp.flows.operator.check.installation import _check_settings
from tests.binding.steps import incidents, is_signed_in, opens
from tests.support.binding import Browser, Chrome
from tests.support.devices import outcome
from tests.support.watching import METRICS_TOKEN, scrape

BINDING_ONE = {"registered": 1, "challenged": 1, "proved": 1}


def one_of_two_is_bound_and_copied(site, clock):
    owner = Chrome(site.app)
    owner.register()
    site.sql("UPDATE users SET roles = 'admin'")
    Browser(site.app).login()
    thief = owner.copied()
    clock.advance(60)
    return owner, thief


def figures(admin):
    block = admin.page("/account/admin").text.partition('id="binding"')[2].partition("</dl>")[0]
    return " ".join(re.sub("<[^>]*>", " ", block[1:]).split())


def checks(site):
    found = scrape(Browser(site.app))
    counts = {key[1]: total for key, total in found.items() if key[0] == "device_checks_total" and total}
    return counts, found.get(("bound_sessions_ratio",))


def test_enforcing_counts_its_refusals(make_site, clock):
    site = make_site(METRICS_TOKEN=METRICS_TOKEN)
    owner, thief = one_of_two_is_bound_and_copied(site, clock)
    thief.visit("/auth/gate")
    thief.refresh()
    assert checks(site) == ({**BINDING_ONE, "page_refused": 1, "asked_again": 3, "refused": 1}, 0.5)
    assert figures(owner) == "Sessions bound 50% Copies stopped 1"
    assert "Cookies without their device" in owner.page("/account/admin/events?kind=cookies_copied").text


def test_observing_counts_what_it_would_refuse_and_alarms_nobody(make_site, clock):
    site = make_site(DEVICE_BINDING="observe", METRICS_TOKEN=METRICS_TOKEN)
    owner, thief = one_of_two_is_bound_and_copied(site, clock)
    site.take_mail()
    assert opens(thief, "/notes") and opens(thief, "/auth/gate")
    assert outcome(thief.refresh()) == 200
    assert checks(site) == ({**BINDING_ONE, "would_refuse_page": 1, "would_refuse": 1}, 0.5)
    assert is_signed_in(owner)
    assert figures(owner) == "Sessions bound 50% Would be refused 1"
    assert (incidents(site), site.take_mail()) == (["observed"], [])
    assert "alarm" not in owner.page("/account/sessions").text + owner.page("/account/activity").text


def test_with_binding_off_there_is_nothing_to_show(make_site, clock):
    site = make_site(DEVICE_BINDING="off", METRICS_TOKEN=METRICS_TOKEN)
    owner, _thief = one_of_two_is_bound_and_copied(site, clock)
    assert (checks(site), figures(owner)) == (({}, None), "")


def test_the_check_says_that_binding_needs_https(make_site):
    def is_warned(**settings):
        return any(
            "DEVICE_BINDING" in each.message for each in _check_settings(make_site(**settings).services)
        )

    assert is_warned(PUBLIC_URL="http://localhost")
    assert not is_warned()
    assert not is_warned(PUBLIC_URL="http://localhost", DEVICE_BINDING="off")
