from tests.support.site import MINUTE


def rob(site, clock):
    """Register, and then replay a spent refresh token. Returns the user's id."""
    robbed = site.registered(device_name="<b>Laptop</b>")
    copy = robbed.refresh_token
    robbed.refresh()
    clock.advance(MINUTE)
    robbed.refresh_token = copy
    robbed.refresh()
    return robbed.user["id"]
