"""One Chromium for all these tests, and browsers in it that fail a test on any complaint of a page."""

import asyncio
import contextlib

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.browser.stage import Stage
from tests.support.backends import sqlite_unless_marked  # noqa: F401
from tests.support.browser import Browsers, launch_chromium
from tests.support.servers import find_program

expect.set_options(timeout=30_000)

# Playwright marks its event loop as running in this thread, where `asyncio.run` would then refuse to start.
# These two hooks, which pytest calls for this folder alone, take the mark off between its tests.
_LOOP = pytest.StashKey()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    asyncio._set_running_loop(item.config.stash.get(_LOOP, None))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown():
    try:
        return (yield)
    finally:
        asyncio._set_running_loop(None)


@pytest.fixture(scope="session")
def chromium(pytestconfig):
    find_program("chromium")
    with sync_playwright() as driver:
        browser = launch_chromium(driver)
        loop = pytestconfig.stash[_LOOP] = asyncio.get_running_loop()
        yield browser
        asyncio._set_running_loop(loop)
        del pytestconfig.stash[_LOOP]
        browser.close()


@pytest.fixture
def browsers(chromium):
    with Browsers(chromium) as opener:
        yield opener


@pytest.fixture
def make_stage(settings, clock, browsers):
    with contextlib.ExitStack() as stack:
        yield lambda **more: Stage(stack, browsers, {**settings, **more})


@pytest.fixture
def stage(make_stage):
    return make_stage()
