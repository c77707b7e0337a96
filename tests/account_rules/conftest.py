from tests.providers.conftest import provider  # noqa: F401
