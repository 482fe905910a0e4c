import pytest

from gbar.edc.batches import importing
from tests.edc.batches.uploads import counts, faults, head, patients, upload
from tests.support.trials import ok, refused


@pytest.fixture
def trial(new_trial):
    trial = new_trial(outcome={"type": "continuous", "max": 10})
    ok(upload(trial, "enrolments", patients(4)))
    return trial


def outcomes(trial):
    return [unit["outcome"] or unit["outcome_status"] for unit in trial.export()]


def test_an_empty_cell_is_awaited_and_only_a_declared_one_is_missing(trial):
    content = "unit_id,outcome,missing,reason\n000,0,,\n001,,yes,moved\n002,NA,no,\nstranger,,,\n"
    assert counts(upload(trial, "outcomes", content, dry_run=True)) == {"new": 2, "skipped": 2}
    assert outcomes(trial) == ["pending"] * 4

    assert counts(upload(trial, "outcomes", content)) == {"new": 2, "skipped": 2}
    assert outcomes(trial) == ["0.0", "missing", "pending", "pending"]

    before = head(trial)
    assert counts(upload(trial, "outcomes", content)) == {"unchanged": 2, "skipped": 2}
    assert head(trial) == before


def test_every_bad_outcome_is_reported_and_none_is_recorded(trial):
    content = "unit_id,value,missing\n000,1,\n001,11,\n1,2,\n002,3,yes\n003,<5,\n000,2,\n003,,2\n"
    found = faults(upload(trial, "outcomes", content))
    causes = ["at most 10", "no unit '1'", "leave it out", "not a number", "row 2 too", "missing:"]
    assert list(found) == [3, 4, 5, 6, 7, 8]
    assert [c in text for c, text in zip(causes, found.values(), strict=True)] == [True] * 6
    assert outcomes(trial) == ["pending"] * 4


def test_a_correction_needs_the_imports_own_reason_and_is_audited(trial):
    old_file = "unit_id,outcome,missing,reason\n000,,yes,moved away\n"
    ok(upload(trial, "outcomes", old_file))
    found = upload(trial, "outcomes", "unit_id,outcome\n000,4\n001,5\n", reason="came back")
    assert counts(found) == {"new": 1, "corrected": 1}
    entry = ok(trial.get("/audit", unit_id="000"))["entries"][-1]
    assert (entry["action"], entry["reason"]) == ("outcome_corrected", "came back")

    assert "Add a reason" in faults(upload(trial, "outcomes", old_file))[2]
    assert outcomes(trial)[:2] == ["4.0", "5.0"]


def test_a_locked_trial_takes_no_outcome(trial):
    for step in ("close", "lock"):
        ok(trial.post(f"/trial/{step}", "admin"))
    reply = upload(trial, "outcomes", "unit_id,outcome\n000,4\n", dry_run=True)
    assert "locked" in faults(reply)[2]


def test_the_limit_counts_only_rows_that_are_not_on_record(trial, monkeypatch):
    monkeypatch.setattr(importing, "MAX_NEW_OUTCOMES", 2)
    two = "unit_id,outcome\n000,1\n001,1\n"
    refused(upload(trial, "outcomes", f"{two}002,1\n"), 413)
    ok(upload(trial, "outcomes", two))
    assert counts(upload(trial, "outcomes", f"{two}002,1\n")) == {"new": 1, "unchanged": 2}


def test_a_longitudinal_export_is_read_one_event_at_a_time(new_trial):
    trial = new_trial(outcome={"type": "binary"})
    content = (
        "record_id,redcap_event_name,age,cured\n"
        "1,baseline_arm_1,40,no\n1,week_4_arm_1,,yes\n2,baseline_arm_1,50,no\n"
    )
    column = ["unit_id=record_id"]
    enrolled = upload(trial, "enrolments", content, column=column, event="baseline_arm_1")
    assert counts(enrolled) == {"new": 2, "skipped": 1}
    column.append("outcome=cured")
    typo = upload(trial, "outcomes", content, column=column, event="week4")
    assert "'week_4_arm_1'" in refused(typo, 422)
    ok(upload(trial, "outcomes", content, column=column, event="week_4_arm_1"))
    assert outcomes(trial) == ["1.0", "pending"]
