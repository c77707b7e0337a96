import pytest


@pytest.fixture
def backend():
    """Little here depends on the database. What does names its own."""
    return "sqlite"
