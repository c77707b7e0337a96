import pytest

from tests.support.servers import ROOT
from tests.windows.wine import Windows, windows_path


@pytest.fixture(scope="session")
def windows(tmp_path_factory):
    cache = ROOT / ".venv-windows"
    cache.mkdir(exist_ok=True)
    with Windows(tmp_path_factory.mktemp("windows"), cache) as machine:
        yield machine


@pytest.fixture(autouse=True)
def folder(no_settings_from_outside, tmp_path, monkeypatch):
    """The working folder, named as awkwardly as a user's own may be."""
    path = tmp_path / "Zoë O'Brien" / "new app"
    path.mkdir(parents=True)
    monkeypatch.chdir(path)
    return path


@pytest.fixture
def settings(settings, backend, folder):
    """SQLite needs no settings, so its secrets are generated."""
    if backend == "sqlite":
        return {"BCRYPT_ROUNDS": 4}
    return {**settings, "DATA_DIR": windows_path(folder / "instance")}
