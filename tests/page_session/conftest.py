import contextlib
import re

import pytest

from tests.support.host_app import create_host
from tests.support.servers import ROOT
from tests.support.site import Site


def code_under(heading):
    section = (ROOT / "docs/flask-apps.md").read_text().partition(f"## {heading}\n")[2]
    return re.search(r"```python\n(.*?)```", section, re.DOTALL)[1]


class HostSite(Site):
    def __init__(self, settings, config):
        self.app = create_host({"BACKGROUND_JOBS": "off", "REFRESH_GRACE": 0, **settings}, **config)
        mounted = self.app.extensions["authapp"]
        self.services, self.runtime = mounted.services, mounted.runtime
        self.runtime.start()
        self.sync_blacklist()


@pytest.fixture
def make_host(settings, clock):
    with contextlib.ExitStack() as stack:

        def make(config=None, **more):
            return stack.enter_context(contextlib.closing(HostSite({**settings, **more}, config or {})))

        yield make


@pytest.fixture
def host(make_host):
    return make_host()
