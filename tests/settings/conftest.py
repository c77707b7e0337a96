from tests.install.conftest import is_migrated  # noqa: F401
