import pytest

from tests.admin.scene import new_admin


@pytest.fixture
def admin(site):
    return new_admin(site)


@pytest.fixture
def ada(site):
    return site.registered()
