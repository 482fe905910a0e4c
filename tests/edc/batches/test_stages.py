"""Importing a later stage."""

import pytest

from tests.edc.batches.uploads import counts, faults, head, patients, upload
from tests.support.trials import ok, refused

STAGE = {
    "arms": ["stay", "switch"],
    "covariates": [{"name": "score", "type": "number"}],
    "randomize_if": [{"covariate": "score", "below": 5}],
}
SCORES = "unit_id,score\n002,1\n000,9\n001,\n003,2\n"


@pytest.fixture
def staged(new_trial):
    def make(stage=STAGE):
        trial = new_trial(later_stages=[stage])
        ok(upload(trial, "enrolments", patients(4)))
        return trial

    return make


def test_a_file_gives_the_assignments_of_single_calls_and_a_dry_run_none(staged):
    by_file, by_call = staged(), staged()
    before = head(by_file)
    dry = upload(by_file, "enrolments", SCORES, stage=2, dry_run=True)
    assert counts(dry) == {"new": 3, "skipped": 1}
    assert (dry.json()["assignments"], head(by_file)) == ([], before)

    imported = ok(upload(by_file, "enrolments", SCORES, stage=2))["assignments"]

    for assignment, (unit_id, score) in zip(
        imported, {"002": 1, "000": 9, "003": 2}.items(), strict=True
    ):
        single = ok(by_call.post("/advance", unit_id=unit_id, stage=2, covariates={"score": score}))
        assert assignment | {"enrolled_at": ""} == single | {"enrolled_at": ""}
    assert [assignment["randomized"] for assignment in imported] == [True, False, True]


def test_a_bad_row_stops_the_whole_stage(staged):
    trial = staged()
    ok(trial.outcome("001", 3))
    before = head(trial)
    content = "unit_id,score,arm_2\n000,1,\n001,1,\n002,1,stay\n003,x,\n9,1,\n"
    found = faults(upload(trial, "enrolments", content, stage=2))
    causes = ["outcome is recorded", "given elsewhere", "not a number", "no unit '9'"]
    assert [c in text for c, text in zip(causes, found.values(), strict=True)] == [True] * 4
    assert "allowed: '1', '2'" in refused(upload(trial, "enrolments", content, stage=3), 422)
    assert head(trial) == before


def test_an_export_reads_back_at_every_stage_and_changes_nothing(staged):
    trial = staged()
    ok(upload(trial, "enrolments", SCORES, stage=2))
    ok(trial.outcome("000", 3))
    exported = trial.get("/export").content
    before = head(trial)

    first = upload(trial, "enrolments", exported)
    assert counts(first) == {"unchanged": 4}
    assert "later stage: 'score'" in first.json()["warnings"][0]
    assert counts(upload(trial, "enrolments", exported, stage=2)) == {"unchanged": 3, "skipped": 1}
    assert counts(upload(trial, "outcomes", exported)) == {"unchanged": 1, "skipped": 3}
    assert head(trial) == before


def test_a_stage_with_no_covariates_takes_a_list_of_ids_but_not_an_exports_blanks(staged):
    trial = staged({"arms": ["stay", "switch"]})
    assert counts(upload(trial, "enrolments", "unit_id\n001\n", stage=2)) == {"new": 1}
    reply = upload(trial, "enrolments", trial.get("/export").content, stage=2)
    assert counts(reply) == {"unchanged": 1, "skipped": 3}


def test_a_calculation_on_an_unopened_form_takes_nobody_to_the_stage(staged):
    content = "unit_id,score,review_complete\n000,0,0\n001,0,2\n"
    assert counts(upload(staged(), "enrolments", content, stage=2)) == {"new": 1, "skipped": 1}
