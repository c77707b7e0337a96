"""What apps, web views and browsers with client hints are called."""

import pytest

from authapp.domain.devices import ClientHints, Device, describe
from tests.support.backends import sqlite_only
from tests.support.devices import FIREFOX_ON_MAC
from tests.support.site import text_of

MAC = "Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/605.1.15 (KHTML, like Gecko)"
BLINK = "AppleWebKit/537.36 (KHTML, like Gecko)"
ANDROID = f"Mozilla/5.0 (Linux; Android 10; K) {BLINK} Chrome/140.0.0.0 Mobile Safari/537.36"
LINUX = f"Mozilla/5.0 (X11; Linux x86_64) {BLINK} Chrome/140.0.0.0 Safari/537.36"
DALVIK = "Dalvik/2.1.0 (Linux; U; Android 14; Pixel 8 Build/UQ1A)"
BRAVE = '"Not;A=Brand";v="99", "Chromium";v="140", "Brave";v="140"'


@pytest.mark.parametrize(
    ("user_agent", "label", "kind"),
    [
        (DALVIK, "An app on Pixel 8", "phone"),
        ("My%20App/3 CFNetwork/1494 Darwin/23.4.0", "My App on iOS", "phone"),
        ("Caf%C3%A9%0A%1B/3 CFNetwork/1494 Darwin/23.4.0 (x86_64)", "Café on macOS", "desktop"),
        ("MyApp/1.2", "MyApp", "other"),
        ("MyApp/1.2 (com.example.app; build:3; iOS 17.4.0) Alamofire/5.9", "MyApp on iOS", "phone"),
        ("MyApp/2.0 (iPad; iOS 17.4; Scale/2.00)", "MyApp on iPad", "tablet"),
        ("MyApp/2.0 (Android 14; Pixel 8) okhttp/4.12", "MyApp on Pixel 8", "phone"),
        (MAC, "An app on macOS", "desktop"),
        (f"{MAC} Mobile/15E148", "An app on iPad", "tablet"),
        (f"{MAC} CriOS/140 Version/18.0 Safari/605.1.15", "Chrome on iPad", "tablet"),
        (
            LINUX.replace("Chrome/140.0.0.0", "Notes/1.2 Chrome/140.0 Electron/38.0.0"),
            "Notes on Linux",
            "desktop",
        ),
        (
            "Mozilla/5.0 (Android 14; Mobile; rv:140.0) Gecko/140.0 Firefox/140.0",
            "Firefox on Android",
            "phone",
        ),
        ("Mozilla/5.0", "Unknown device", "other"),
    ],
)
def test_name_from_the_user_agent(user_agent, label, kind):
    assert describe(user_agent) == Device(label, kind)


@pytest.mark.parametrize(
    ("user_agent", "hints", "label", "kind"),
    [
        (ANDROID, (BRAVE, '"Android"', "?1", '"Pixel 8"'), "Brave on Pixel 8", "phone"),
        (ANDROID, ('"Google Chrome";v="140"', '"Android"', "?1", '""'), "Chrome on Android", "phone"),
        (
            LINUX,
            ('" Not A;Brand";v="9", "Chromium";v="9"', '"Android"', "?0", ""),
            "Chrome on Android",
            "tablet",
        ),
        (LINUX, ("junk", '"Unknown"', "junk", "junk"), "Chrome on Linux", "desktop"),
        (FIREFOX_ON_MAC, (BRAVE, '"Linux"', "?0", ""), "Firefox on macOS", "desktop"),
        (ANDROID, ("", "", "", "\x1b\n" + "m" * 9000), "Chrome on " + "m" * 40, "phone"),
    ],
    ids=range(6),
)
def test_name_with_client_hints(user_agent, hints, label, kind):
    assert describe(user_agent, ClientHints(*hints)) == Device(label, kind)


@sqlite_only
def test_model_keeps_its_number_in_an_alert(site):
    site.registered()
    site.device(user_agent=DALVIK).login()
    assert "An app on Pixel 8" in text_of(site.take_mail()[-1])
