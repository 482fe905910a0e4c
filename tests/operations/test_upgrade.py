"""What each release stored opens whole, verifies, and goes on."""

import gzip
import json
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

from gbar.method import METHOD
from gbar.storage.backup import restore
from gbar.storage.database import Database
from gbar.trials.access.authentication import authenticate
from gbar.trials.record.archive import verify_archive, write_archive
from gbar.trials.record.verification import verify_trial
from gbar.trials.service import Service
from tests.operations.releases import RELEASES, trials
from tests.support.trials import Trial, ok, refused
from tests.trials.support import trail

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


class StoredTrial(Trial):
    def __init__(self, http, trial_id, keys):
        self.http, self.id, self.keys = http, trial_id, keys


def unpacked(path):
    return gzip.decompress(path.read_bytes())


def load_database(release, url):
    """With no help from gbar."""
    if url.startswith("sqlite"):
        Path(url.removeprefix("sqlite:///")).write_bytes(unpacked(release / "sqlite.gz"))
    else:
        with psycopg.connect(url) as connection:
            connection.execute(unpacked(release / "postgres.sql.gz"))


def load_backup(release, url):
    with closing(Database(url)) as database:
        restore(database, release / "backup.zip", "tests")


def as_released(now, then):
    """`now`, without the fields that have been added since."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {name: as_released(now[name], then[name]) for name in then if name in now}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(as_released, now, then))
    return now


def assert_verifies(found, units):
    assert found.ok and found.checked["assignments"] >= units, found


@pytest.mark.parametrize("load", [load_database, load_backup])
def test_stored_trials_are_upgraded_verify_and_go_on(
    release, load, empty_database, serving, tmp_path
):
    load(release, empty_database)
    http = serving(empty_database)
    service = http.app.state.service
    assert verify_trial(service.database, "_service").ok

    for trial_id, kept in json.loads(unpacked(release / "expected.json.gz")).items():
        trial, size = StoredTrial(http, trial_id, kept["keys"]), len(kept["answers"]["export"])
        assert_verifies(verify_trial(service.database, trial_id), size)
        assert as_released(trials.answers(trial), kept["answers"]) == kept["answers"], trial_id
        assert trial.estimate()["n_analyzed"] == size
        if trial_id == "locked":
            assert "locked" in refused(trials.enroll(trial, size), 409)
        else:
            go_on(trial, size, kept["next"])
        assert_verifies(verify_trial(service.database, trial_id), size)
        assert_method_changed_once(trial, empty_database)
        if load is load_database:
            write_archive(service, trial_id, tmp_path / f"{trial_id}.zip", "tests")
            assert_verifies(verify_archive(tmp_path / f"{trial_id}.zip"), size)
    assert "gbar_failed_fits 0.0" in trial.get("/metrics", "admin").text


def assert_method_changed_once(trial, url):
    """Before anything was made by the new one, and not again in another process."""
    with closing(Database(url)) as database:
        replica = Service(database)
        replica.audit_read(authenticate(replica, trial.key("statistician")), "units")
    (changed,) = trail(trial, "admin", action="method_changed")
    assert changed["detail"] == {"method": METHOD, "was": 1}
    reads = trail(trial, "admin", action="unblinded_read")
    assert changed["entry"] < min(read["entry"] for read in reads if "method" in read["detail"])


def go_on(trial, size, expected):
    for found, row in zip(trials.finish_version(trial), expected, strict=True):
        for name, value in row.items():
            if name.startswith("probability"):
                assert float(found[name]) == pytest.approx(float(value), abs=1e-9), trial.id
            else:
                assert found[name] == value, trial.id

    size += trials.REST_OF_VERSION
    trials.treat(trial, size, size + 3)  # with a new fit, on the stored basis
    for value, twin in enumerate(trials.TWINS):
        ok(trial.outcome(twin, value, reason="misread"))
    outcomes = {row["unit_id"]: row["outcome"] for row in trial.export()}
    assert [float(outcomes[twin]) for twin in trials.TWINS] == [0, 1]
    if trial.id == "adaptive":
        assert len({row["probability"] for row in expected}) > 2, "the function must use covariates"
        assert ok(trial.post("/looks", "statistician"))["number"] == 2


def test_its_archives_verify(release):
    for trial_id, kept in json.loads(unpacked(release / "expected.json.gz")).items():
        assert_verifies(verify_archive(release / f"{trial_id}.zip"), len(kept["answers"]["export"]))
