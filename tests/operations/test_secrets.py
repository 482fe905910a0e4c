"""GBAR_SECRET_KEY, and encrypted backups and archives."""

import subprocess
from pathlib import Path

import pytest
from sqlalchemy import make_url

from gbar.errors import InvalidInput
from gbar.settings import load_settings
from gbar.storage import backup, tables
from gbar.storage.chain import read_head
from gbar.storage.database import Database
from gbar.storage.snapshot import snapshot, stream
from gbar.storage.vault import WrongKey
from tests.edc.redcap.study import Study, example_project
from tests.support.people import new_office as new_office
from tests.support.tools import require_tool
from tests.support.trials import Trial, ok
from tests.trials.conftest import gbar as gbar
from tests.trials.support import members, serving

KEY, OTHER = "a first key for the tests alone", "ünd a second key for the tests"


def everything(url):
    """Each row, as whoever copies the database gets it."""
    with snapshot(database := Database(url)) as connection:
        rows = [list(stream(connection, table)) for table in backup.TABLES]
    database.close()
    return repr(rows)


def files_of(url, postgres):
    if url.startswith("sqlite"):
        path = Path(make_url(url).database)
        return b"".join(file.read_bytes() for file in path.parent.glob(f"{path.name}*"))
    with (database := Database(url)).reading() as connection:
        connection.exec_driver_sql("CHECKPOINT")
        own = "SELECT oid FROM pg_database WHERE datname = current_database()"
        folder = postgres.data / "base" / str(connection.exec_driver_sql(own).scalar())
    database.close()
    return b"".join(file.read_bytes() for file in folder.iterdir())


def test_a_key_seals_what_is_stored_and_can_be_changed_and_given_up(
    new_office, empty_database, postgres, monkeypatch
):
    monkeypatch.setattr("gbar.edc.redcap.hosts.SECONDS_PER_CALL", 0)
    with example_project() as project:
        office = new_office(url=empty_database)
        study, twin = Study(office.http, project), Study(new_office().http, project)
        ok(study.connect())
        person = office.person("Ann", "admin")
        with office.service.database.reading() as connection:
            secret = read_head(connection, study.id)[1]
        secrets = [secret, project.token.encode(), person.secret.encode()]
        assert all(one in files_of(empty_database, postgres) for one in secrets)

        steps = [
            {"secret_key": KEY},
            {"secret_key": OTHER, "previous_secret_key": KEY},
            {"secret_key": OTHER},
            {"previous_secret_key": OTHER},
            {},
        ]
        for number, settings in enumerate(steps):
            office.close()
            clock, office = office.clock, new_office(url=empty_database, **settings)
            office.clock = office.service.clock = clock
            study.http, person.office, person.client = (
                office.http,
                office,
                type(person.client)(office.app),
            )
            copy = files_of(empty_database, postgres)
            assert [one in copy for one in secrets] == ["secret_key" not in settings] * 3

            assert "Trials" in person.sign_in_again().text
            study.deliver(study.admit(str(number)))
            fields = {"age": 54, "smoker": "no", "asthma": "no"}
            assert (
                study.written(str(number)) == ok(twin.enroll(str(number), "leeds", **fields))["arm"]
            )


def test_what_is_stored_under_a_key_is_sealed_at_once(new_office):
    office = new_office(secret_key=KEY)
    with example_project() as project:
        ok(Study(office.http, project).connect())
        person = office.person("Ann", "admin")
    copy = everything(office.settings.database_url)
    assert project.token not in copy and person.secret not in copy
    with snapshot(office.service.database) as connection:
        assert all(
            row["secret"].startswith(b"sealed:") for row in stream(connection, tables.trials)
        )


@pytest.mark.parametrize(("key", "cause"), [("", "is not set"), (OTHER, "is not the key")])
def test_a_wrong_or_absent_key_is_refused_and_damages_nothing(
    new_office, empty_database, new_database, gbar, monkeypatch, tmp_path, key, cause
):
    trial = new_office(url=empty_database, secret_key=KEY).trial()
    ok(trial.enroll("a", age=30))
    monkeypatch.setenv("GBAR_SECRET_KEY", KEY)
    assert "needs today's GBAR_SECRET_KEY" in gbar(empty_database, "backup", tmp_path / "b.zip")[1]
    before, fresh = everything(empty_database), new_database("sqlite")

    monkeypatch.setenv("GBAR_SECRET_KEY", key)
    with pytest.raises(WrongKey, match=cause):
        new_office(url=empty_database)
    for url, *command in (
        (empty_database, "verify", trial.id),
        (empty_database, "backup", tmp_path / "c.zip"),
        (fresh, "restore", tmp_path / "b.zip"),
    ):
        status, said = gbar(url, *command)
        assert status == 1 and f"GBAR_SECRET_KEY {cause}" in said and KEY not in said
    assert everything(empty_database) == before and not (tmp_path / "c.zip").exists()
    monkeypatch.setenv("GBAR_SECRET_KEY", KEY + "\n")
    assert gbar(fresh, "restore", tmp_path / "b.zip")[0] == 0


def test_a_short_key_is_refused_without_being_shown(monkeypatch):
    monkeypatch.setenv("GBAR_SECRET_KEY", "hunter2")
    with pytest.raises(InvalidInput, match="GBAR_SECRET_KEY: must have at least 16") as refusal:
        load_settings()
    assert "hunter2" not in str(refusal.value)


@pytest.fixture
def stored(new_database):
    with serving(url := new_database("sqlite")) as http:
        (trial := Trial(http)).run(3)
    return url, trial.id


def test_the_age_tool_makes_the_key_and_opens_the_backup(stored, gbar, new_database, tmp_path):
    require_tool("age")
    for name in ("key", "other"):
        subprocess.run(["age-keygen", "-o", tmp_path / name], check=True, capture_output=True)
    public = subprocess.check_output(["age-keygen", "-y", tmp_path / "key"], text=True)
    file, fresh = tmp_path / "backup.age", new_database("sqlite")
    private = (tmp_path / "key").read_text().split()[-1]
    for wrong in ("age1nonsense", private):
        status, said = gbar(stored[0], "backup", file, "--encrypt-to", wrong)
        assert status == 1 and "--encrypt-to" in said and private not in said and not file.exists()
    assert gbar(stored[0], "backup", file, "--encrypt-to", public)[0] == 0
    subprocess.run(
        ["age", "-d", "-i", tmp_path / "key", "-o", tmp_path / "b.zip", file], check=True
    )
    assert stored[1] in members(tmp_path / "b.zip")["assignments.jsonl"]

    (tmp_path / "cut.age").write_bytes(file.read_bytes()[:-10])
    assert "--identity" in gbar(fresh, "restore", file)[1]
    assert "another key" in gbar(fresh, "restore", file, "--identity", tmp_path / "other")[1]
    assert "no age or SSH" in gbar(fresh, "restore", file, "--identity", tmp_path / "b.zip")[1]
    assert (
        "damaged" in gbar(fresh, "restore", tmp_path / "cut.age", "--identity", tmp_path / "key")[1]
    )
    assert gbar(fresh, "restore", file, "--identity", tmp_path / "key")[0] == 0


def test_an_archive_can_be_encrypted_with_a_passphrase(stored, gbar, monkeypatch, tmp_path):
    (url, trial_id), file = stored, tmp_path / "trial.age"
    assert "Set GBAR_PASSPHRASE" in gbar(url, "archive", trial_id, file, "--passphrase")[1]
    monkeypatch.setenv("GBAR_PASSPHRASE", "four unrelated words here")
    assert gbar(url, "archive", trial_id, file, "--passphrase")[0] == 0
    assert b"manifest" not in file.read_bytes()
    assert gbar(url, "verify", "--archive", file)[0] == 0
    monkeypatch.setenv("GBAR_PASSPHRASE", "four other words instead")
    assert "passphrase is wrong" in gbar(url, "verify", "--archive", file)[1]
