"""An app never starts empty: not when it changes from `mount` to `Authapp`, and not when it runs in another folder."""

import re
import shutil
import subprocess
import sys

import pytest

from authapp import Refusal, SettingsError
from tests.conftest import SECRETS
from tests.support.devices import EMAIL, outcome
from tests.support.projects import emails_in, prefixed, project, registered, settings_of  # noqa: F401
from tests.support.servers import environment

# ruff: noqa: F811


def asked_for(project, **config):
    """The settings that the refusal lists, each with its value if it gives one."""
    with pytest.raises(SettingsError, match="This app has accounts in") as raised:
        project.extended(**config)
    return dict(re.findall(r"^  (AUTHAPP_\w+)=?([^,\n]*)", str(raised.value), re.MULTILINE))


def assert_still_signed_in(device, app):
    device.http.application = app
    assert emails_in(app) == [EMAIL]
    assert outcome(device.verify()) == 200
    assert device.http.get("/notes").text == f"Notes of {EMAIL}"
    assert outcome(device.refresh()) == 200


def forget_where_it_ran(project):
    """Release 0.2 left no note in the app's instance folder."""
    (project.instance / "authapp-data-dirs.txt").unlink()


def test_the_usual_folder_needs_no_setting(project):
    assert_still_signed_in(registered(project.mounted()), project.extended())


def test_a_project_that_was_copied_needs_none_either(project, tmp_path, monkeypatch):
    device = registered(project.mounted())
    project.folder = shutil.copytree(project.folder, tmp_path / "copy")
    project.instance = project.folder / "instance"
    monkeypatch.chdir(project.folder)
    assert_still_signed_in(device, project.extended())


@pytest.mark.parametrize("is_noted", [True, False])
def test_a_working_folder_that_is_not_the_apps(project, monkeypatch, tmp_path, is_noted):
    monkeypatch.chdir(tmp_path)
    device = registered(project.mounted())
    monkeypatch.chdir(project.folder) if is_noted else forget_where_it_ran(project)
    needed = asked_for(project)
    assert needed == {"AUTHAPP_DATA_DIR": str(tmp_path / "instance")}
    assert not (project.instance / "secrets.env").exists()
    assert_still_signed_in(device, project.extended(**needed))


@pytest.mark.parametrize("place", ["environment", ".env"])
def test_bare_settings(project, monkeypatch, place):
    others = {**SECRETS, "PUBLIC_URL": "http://localhost:5000", "REAUTH_WINDOW": "1m"}
    bare = {"DATA_DIR": "data", "DATABASE_URL": "sqlite:///accounts.db", "LOG_LEVEL": "info", **others}
    project.write_env(**bare) if place == ".env" else [monkeypatch.setenv(*each) for each in bare.items()]
    device = registered(project.mounted())
    forget_where_it_ran(project)

    url = f"sqlite:///{project.folder / 'accounts.db'}"
    needed = asked_for(project)
    assert needed == {"AUTHAPP_DATABASE_URL": url, **dict.fromkeys(prefixed(others), "")}
    half = {"AUTHAPP_DATABASE_URL": url, **prefixed(SECRETS)}
    assert asked_for(project, **half).keys() == {"AUTHAPP_PUBLIC_URL", "AUTHAPP_REAUTH_WINDOW"}
    assert_still_signed_in(device, project.extended(**half | prefixed(others)))


def test_once_it_has_changed_the_bare_names_are_the_apps_own(project):
    device = registered(project.mounted())
    project.write_env(APP_NAME="The app's own")
    assert asked_for(project) == {"AUTHAPP_APP_NAME": ""}
    assert_still_signed_in(device, project.extended(AUTHAPP_APP_NAME=None))
    project.write_env(SECRET_KEY="the app's own", PUBLIC_URL="https://example.com")
    assert_still_signed_in(device, project.extended())


def test_a_relative_path_that_only_got_the_prefix(project, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    device = registered(project.mounted({"DATA_DIR": "data"}))
    forget_where_it_ran(project)
    assert_still_signed_in(device, project.extended(**asked_for(project, AUTHAPP_DATA_DIR="data")))


@pytest.mark.parametrize("has_list", [True, False])
def test_a_file_beside_the_apps_own(project, has_list):
    own = {"SQLALCHEMY_DATABASE_URI": f"sqlite:///{project.folder / 'shop.db'}"}
    device = registered(project.mounted({"DATABASE_URL": own["SQLALCHEMY_DATABASE_URI"]}, **own))
    assert (project.folder / "shop.authapp.db").exists()
    if not has_list:
        (project.instance / "databases.txt").unlink()
    needed = asked_for(project, **own)
    assert needed == {"AUTHAPP_DATABASE_URL": own["SQLALCHEMY_DATABASE_URI"]}
    assert_still_signed_in(device, project.extended(**own, **needed))


def test_settings_that_were_passed_as_a_mapping(project, tmp_path):
    device = registered(project.mounted({"DATA_DIR": tmp_path / "data", **SECRETS}))
    needed = asked_for(project)
    assert needed == {"AUTHAPP_DATA_DIR": str(tmp_path / "data"), **dict.fromkeys(prefixed(SECRETS), "")}
    assert_still_signed_in(device, project.extended(**needed | prefixed(SECRETS)))


@pytest.mark.parametrize("secrets", [{}, prefixed(SECRETS)])
def test_accounts_in_sqlite_while_the_app_is_on_postgresql(project, postgres, secrets):
    own = {"SQLALCHEMY_DATABASE_URI": postgres.new_database()}
    device = registered(project.mounted(**own))
    needed = asked_for(project, **own, **secrets)
    assert needed == {"AUTHAPP_DATABASE_URL": f"sqlite:///{project.instance / 'authapp.db'}"}
    assert_still_signed_in(device, project.extended(**own, **needed))


def test_following_the_advice_for_mysql_does_not_lose_them(project, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    device = registered(project.mounted())
    advised = {
        "SQLALCHEMY_DATABASE_URI": "mysql://db.invalid/shop",
        "AUTHAPP_DATABASE_URL": f"sqlite:///{project.instance / 'authapp.db'}",
    }
    assert_still_signed_in(device, project.extended(**advised | asked_for(project, **advised)))


@pytest.mark.parametrize("is_the_apps", [True, False])
def test_postgresql_from_a_container_that_keeps_no_file(project, postgres, monkeypatch, is_the_apps):
    bare = {"DATABASE_URL": postgres.new_database(), "PUBLIC_URL": "http://localhost:5000", **SECRETS}
    for each in bare.items():
        monkeypatch.setenv(*each)
    own = {"SQLALCHEMY_DATABASE_URI": bare["DATABASE_URL"]} if is_the_apps else {}
    device = registered(project.mounted(**own))
    shutil.rmtree(project.instance)

    needed = asked_for(project, **own)
    assert needed.keys() == prefixed(bare).keys() - ({"AUTHAPP_DATABASE_URL"} if is_the_apps else set())
    assert_still_signed_in(device, project.extended(**own, **{name: prefixed(bare)[name] for name in needed}))


def test_other_accounts_can_be_asked_for(project, tmp_path):
    project.write_env(DATA_DIR="data", APP_NAME="Shop")
    registered(project.mounted())
    new = {"DATA_DIR": tmp_path / "new", "DATABASE_URL": f"sqlite:///{tmp_path / 'new.db'}"}
    assert emails_in(project.extended(**prefixed(new))) == []


def test_an_app_that_moves_to_postgresql_is_told_where_its_accounts_are(project, postgres):
    registered(project.extended())
    moved = project.extended(SQLALCHEMY_DATABASE_URI=postgres.new_database(), **prefixed(SECRETS))
    with pytest.raises(Refusal, match=f"AUTHAPP_DATABASE_URL=sqlite:///{project.instance / 'authapp.db'}"):
        emails_in(moved)


def test_a_trial_in_a_temporary_folder_leaves_the_project_alone(project, monkeypatch, tmp_path):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    registered(project.extended(AUTHAPP_DATA_DIR=tmp_path / "temporary" / "data"))
    assert not project.instance.exists()


RELATIVE = [{}, {"DATA_DIR": "data"}, {"DATABASE_URL": "sqlite:///accounts.db"}]


@pytest.mark.parametrize("relative", RELATIVE)
def test_from_another_folder_the_extension_finds_its_env_file_and_paths(
    project, monkeypatch, tmp_path, relative
):
    (project.folder / "token").write_text("t" * 32)
    project.write_env(**prefixed(relative), AUTHAPP_METRICS_TOKEN_FILE="token")
    device = registered(project.extended())
    monkeypatch.chdir(tmp_path)
    assert_still_signed_in(device, app := project.extended())
    assert settings_of(app).metrics_token == "t" * 32
    assert [path.name for path in tmp_path.iterdir()] == ["shop"]


def test_the_extension_without_the_servers_environment(project, monkeypatch, tmp_path):
    monkeypatch.setenv("AUTHAPP_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("SECRET_KEY", "the app's own")
    registered(project.extended())
    monkeypatch.delenv("AUTHAPP_DATA_DIR")
    assert asked_for(project) == {"AUTHAPP_DATA_DIR": str(tmp_path / "data")}


@pytest.mark.parametrize("place", ["mapping", ".env"])
@pytest.mark.parametrize("relative", RELATIVE)
def test_from_another_folder_mount_refuses(project, monkeypatch, tmp_path, relative, place):
    given = relative if place == "mapping" else project.write_env(**relative)
    registered(project.mounted(given))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(Refusal, match="This app's accounts are in") as raised:
        emails_in(project.mounted(given))
    advice = dict(re.findall(r"(\w+)=(\S+?)\.?(?:\s|$)", str(raised.value)))
    assert emails_in(project.mounted(advice)) == [EMAIL]


def test_mount_with_a_full_data_dir_and_a_relative_database(project, monkeypatch, tmp_path):
    given = {"DATA_DIR": tmp_path / "data", "DATABASE_URL": "sqlite:///accounts.db"}
    registered(project.mounted(given))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(Refusal, match=f"DATABASE_URL=sqlite:///{project.folder / 'accounts.db'}"):
        emails_in(project.mounted(given))


@pytest.mark.parametrize("call", ["Authapp", "mount"])
def test_the_flask_command_as_cron_runs_it(project, tmp_path, call):
    package = project.folder / "src" / "shop"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text(
        f"import authapp, flask\napp = flask.Flask(__name__)\nauthapp.{call}(app)"
    )
    project.write_env(AUTHAPP_DATA_DIR="data")

    def run(folder, *arguments):
        command = [sys.executable, "-m", "flask", "--app", package, "authapp", "users", *arguments]
        return subprocess.run(command, cwd=folder, env=environment({}), capture_output=True, text=True)

    assert run(project.folder, "invite", EMAIL).returncode == 0
    done = run(tmp_path, "list")
    if call == "Authapp":
        assert done.returncode == 0 and "new, empty" not in done.stderr
        assert not (tmp_path / "instance").exists() and not (tmp_path / "data").exists()
    else:
        assert done.returncode == 1 and f"DATA_DIR={project.folder / 'data'}" in done.stderr
