"""Backup and restore, within each kind of database and between the two."""

import json
import zipfile
from contextlib import closing
from copy import copy
from pathlib import Path

import pytest
from sqlalchemy import inspect

from gbar.errors import Conflict, InvalidInput
from gbar.storage import backup, redcap, tables
from gbar.storage.database import Database
from gbar.trials.record.verification import verify_trial
from tests.conftest import DATABASES
from tests.support.trials import ok, refused
from tests.trials.support import (
    Intruder,
    eventful_trial,
    exported_head,
    members,
    rezipped,
    run,
    serving,
    trail,
)


def assigned(replies):
    return [(r["sequence"], r["arm"], r["probability"], r["design_version"]) for r in replies]


class Source:
    """A trial that was backed up, and then went on."""

    def __init__(self, url, path):
        self.url, self.path = url, path
        with serving(url) as http:
            self.trial = eventful_trial(http, seed=5)
            self.head, self.estimate = exported_head(self.trial), self.trial.estimate()
            backup.back_up(http.app.state.service.database, path, "a tester")
            self.later = assigned(run(self.trial, 5, start=36))
            self.later_head = exported_head(self.trial)


@pytest.fixture(scope="module", params=DATABASES)
def source(request, new_database, tmp_path_factory):
    return Source(new_database(request.param), tmp_path_factory.mktemp("backup") / "gbar.zip")


def restore(url, path):
    with closing(Database(url)) as database:
        return backup.restore(database, path, "a tester")


def test_a_restored_trial_verifies_and_goes_on_with_the_same_assignments(
    gbar, source, empty_database
):
    status, printed = gbar(empty_database, "restore", source.path)
    assert (status, f"{source.trial.id}: verified" in printed) == (0, True), printed
    trial = copy(source.trial)
    with serving(empty_database) as trial.http:
        database = trial.http.app.state.service.database
        backed_up, restored = trail(trial, "admin")[-2:]
        assert (backed_up["detail"], restored["action"]) == (
            {"read": "backup"},
            "database_restored",
        )
        assert trial.estimate() == source.estimate
        assert assigned(run(trial, 5, start=36)) == source.later
        assert verify_trial(database, trial.id, source.head).problem is None
        assert not verify_trial(database, trial.id, source.later_head).ok


def test_a_restore_never_overwrites(gbar, source):
    status, printed = gbar(source.url, "restore", source.path)
    assert (status, "never overwrites" in printed) == (1, True)
    with closing(Database(source.url)) as database:
        assert verify_trial(database, source.trial.id, source.later_head).ok


def test_a_backup_never_overwrites(gbar, source, tmp_path):
    assert gbar(source.url, "backup", tmp_path / "new.zip")[0] == 0
    before = (tmp_path / "new.zip").read_bytes()
    status, printed = gbar(source.url, "backup", tmp_path / "new.zip")
    assert (status, "exists already" in printed) == (1, True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_backup_holds_every_table_but_the_sign_ins_and_checkpoints(service):
    with service.database.reading() as connection:
        built = set(inspect(connection).get_table_names())
    assert built - {table.name for table in backup.TABLES} == {
        "alembic_version",
        "sign_ins",
        "account_links",
        "attempts",
        "checkpoints",
    }


@pytest.mark.parametrize("source", ["sqlite"], indirect=True)
def test_a_failed_restore_leaves_the_database_empty(source, empty_database):
    last_line = members(source.path)["outcomes.jsonl"].splitlines(keepends=True)[-1]
    for damage, error, named in (
        (("outcomes.jsonl", last_line, ""), InvalidInput, "has 36 rows, not 37"),
        (("outcomes.jsonl", last_line, last_line * 2), InvalidInput, "refuses a row"),
        (("trials.jsonl", '"secret":"', '"secret":"?'), InvalidInput, "base64"),
        (("manifest.json", '"flags"', '"other"'), InvalidInput, "the table 'flags'"),
        (("manifest.json", '_revision": "', '_revision": "9'), Conflict, "Upgrade gbar"),
    ):
        with pytest.raises(error, match=named):
            restore(empty_database, rezipped(source.path, *damage))
    assert restore(empty_database, source.path).rows["assignments"] == 36


@pytest.mark.parametrize("source", ["sqlite"], indirect=True)
def test_a_restore_says_when_what_it_loaded_does_not_verify(gbar, source, empty_database):
    edited = rezipped(source.path, "outcomes.jsonl", '"value":1.25', '"value":1.5')
    status, printed = gbar(empty_database, "restore", edited)
    assert (status, "MISMATCH in outcomes" in printed) == (1, True)


def test_a_backup_from_the_first_schema_is_upgraded(gbar, empty_database, tmp_path):
    files = members(Path(__file__).parents[2] / "operations/releases/0.1.0/backup.zip")
    manifest = json.loads(files["manifest.json"]) | {"schema_revision": "0001"}
    for table in (redcap.connections, redcap.records, redcap.hosts):
        del manifest["rows"][table.name], files[f"{table.name}.jsonl"]
    with zipfile.ZipFile(tmp_path / "old.zip", "w") as file:
        for name, text in (files | {"manifest.json": json.dumps(manifest)}).items():
            file.writestr(name, text)
    restore(empty_database, tmp_path / "old.zip")
    trial_id = json.loads(files["assignments.jsonl"].splitlines()[0])["trial_id"]
    assert gbar(empty_database, "verify", trial_id)[0] == 0


def test_a_replica_drops_its_cache_when_the_database_is_rolled_back(service, trial, database_url):
    trial.run(12)
    before, earlier = trial.estimate(), Intruder(service.database, trial.id)
    trial.run(2, start=12)
    assert trial.estimate() != before
    earlier.put_back()
    assert trial.estimate() == before
    refused(trial.outcome("u12", 1), 404)

    # Another replica takes the rolled-back chain past the head that this one remembers.
    ok(trial.enroll("lost", age=40))
    earlier.put_back()
    other = copy(trial)
    with serving(database_url) as other.http:
        other.run(3, start=50)
    refused(trial.outcome("lost", 1), 404)
    assert ok(trial.enroll("next", age=40))["sequence"] == 16
    assert earlier.problem() is None
    assert len(earlier.rows(tables.assignments)) == 16
