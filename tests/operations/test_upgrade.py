"""Trials that were stored under each schema revision go on under today's."""

import json

import pytest

from gbar.storage import schema
from gbar.storage.backup import restore
from gbar.storage.database import Database
from gbar.trials.record.verification import results, verify_trial
from tests.operations.schemas.make import ENROLLED, FOLDER, VERSION_ENDS, assignments, treat
from tests.support.trials import ADMIN_KEY, Trial, ok

REVISIONS = sorted(path.stem for path in FOLDER.glob("*.zip"))


class StoredTrial(Trial):
    def __init__(self, http, trial_id):
        self.http, self.id, self.keys = http, trial_id, {"admin": ADMIN_KEY}
        self.protocol = ok(self.get("/trial", "admin"))["protocol"]


def test_todays_schema_has_its_fixture(service):
    with service.database.reading() as connection:
        assert schema.revision(connection) in REVISIONS, "run tests/operations/schemas/make.py"


@pytest.mark.parametrize("revision", REVISIONS)
def test_a_stored_trial_is_upgraded_verifies_and_goes_on(
    revision, empty_database, serving, monkeypatch
):
    # As for any later release: stored estimates are kept, and not fitted again.
    monkeypatch.setattr(results, "METHOD", results.METHOD + 1)
    database = Database(empty_database)
    restore(database, FOLDER / f"{revision}.zip", "tests")  # at its own revision, then upgraded
    database.close()
    http = serving(empty_database)
    database = http.app.state.service.database

    for trial_id, expected in json.loads((FOLDER / f"{revision}.json").read_text()).items():
        report = verify_trial(database, trial_id)
        assert report.ok and report.checked["assignments"] >= ENROLLED, report
        trial = StoredTrial(http, trial_id)
        treat(trial, ENROLLED, VERSION_ENDS)
        found = assignments(trial)
        assert found["arms"] == expected["arms"]
        assert found["probabilities"] == pytest.approx(expected["probabilities"], abs=1e-9)
        assert len(set(found["probabilities"][-6:])) > 2, "the stored function must use covariates"

        treat(trial, VERSION_ENDS, VERSION_ENDS + 3)  # with a new fit, on the stored basis
        if trial_id == "one-stage":
            assert ok(trial.post("/looks", "statistician"))["number"] == 2
        report = verify_trial(database, trial_id)
        assert report.ok, report
    assert "gbar_failed_fits 0.0" in trial.get("/metrics", "admin").text
