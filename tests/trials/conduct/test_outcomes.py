"""Reporting each kind of outcome, and secondary ones."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.kinds import COUNT, ORDINAL, SURVIVAL
from tests.support.trials import ok, refused

SECONDARY = [ORDINAL | {"name": "Rankin", "follow_up_days": 90}, COUNT | {"name": "falls"}]


def ago(days):
    return (datetime.now(UTC) - timedelta(days=days)).isoformat()


@pytest.fixture
def trial(new_trial):
    made = new_trial(outcome=SURVIVAL, secondary_outcomes=SECONDARY, covariates=[])
    ok(made.post("/enroll", unit_id="a", enrolled_at=ago(200)))
    return made


def report(trial, **fields):
    return trial.post("/outcome", unit_id="a", **fields)


def test_follow_up_grows_freely_and_shrinks_only_with_a_reason(trial):
    first = ok(report(trial, days=90, event=False), 201)
    assert (first["days"], first["event"], first["missing"]) == (90, False, False)
    assert ok(report(trial, days="90", event="no"), 200) == first
    ok(report(trial, days=120, event=False), 201)
    for event in (False, True):
        refusal = refused(report(trial, days=100, event=event), 409)
        assert "would shrink" in refusal and "120" not in refusal
    ok(report(trial, days=150, event=True), 201)
    assert "reason" in refused(report(trial, days=160, event=False), 409)
    ok(report(trial, days=140, event=True, reason="the certificate came"), 201)

    entries = ok(trial.get("/audit", unit_id="a"))["entries"][1:]
    assert [e["action"] for e in entries] == ["outcome_recorded"] * 3 + ["outcome_corrected"]
    assert entries[-1]["detail"]["old"] == {"event": True, "days": 150}
    blinded = ok(trial.get("/audit", "monitor", unit_id="a"))["entries"][1:]
    assert [entry["detail"] for entry in blinded] == [None] * 4


def test_a_date_stands_in_for_the_days(trial):
    assert ok(report(trial, date=ago(50)[:10], event=True))["days"] == 150


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"days": -1, "event": True}, "before randomization"),
        ({"date": ago(202)[:10], "event": True}, "before randomization"),
        ({"days": 202, "event": True}, "in the future"),
        ({"date": ago(-3)[:10], "event": True}, "in the future"),
        ({"date": ago(3)[:10], "days": 4, "event": True}, "only one"),
        ({"days": 20, "event": 2}, "recode"),
        ({"value": 20}, "value: does not apply"),
        ({"days": 20, "missing": True}, "leave it out"),
        ({"outcome": "rankin", "value": "fine"}, "allowed: 'dead'"),
        ({"outcome": "falls", "value": 2.5}, "whole number"),
        ({"outcome": "falls", "value": 2, "date": "2024-01-01"}, "date: does not apply"),
        ({"outcome": "pain", "value": 2}, "allowed: 'primary', 'Rankin', 'falls'"),
    ],
)
def test_a_bad_report_names_its_cause_and_records_nothing(trial, fields, cause):
    assert cause in refused(report(trial, **fields), 422)
    assert ok(trial.get("/unit", unit_id="a"))["outcomes"] == {}


def test_each_outcome_has_its_own_status_and_only_the_statistician_sees_results(trial):
    ok(report(trial, outcome="falls", value=3, exposure=0.5))
    unit = ok(trial.get("/unit", "enroller", unit_id="a"))
    assert unit["outcome_status"] == "pending" and "outcomes" not in unit
    assert unit["secondary_statuses"] == {"Rankin": "overdue", "falls": "observed"}
    assert ok(trial.get("/units", outcome="Rankin", outcome_status="overdue"))["total"] == 1
    assert ok(report(trial, outcome="rankin", value="Same"))["value"] == "same"
    assert ok(trial.get("/trial"))["secondary_counts"]["Rankin"]["observed"] == 1
    reports = ok(trial.get("/unit", unit_id="a"))["outcomes"]
    assert reports == {"Rankin": {"value": "same"}, "falls": {"value": 3, "exposure": 0.5}}


def test_only_a_rehearsal_can_pretend(trial, new_trial):
    real = new_trial(test=False, seed=None, covariates=[])
    assert "rehearsal" in refused(real.post("/enroll", unit_id="a", enrolled_at=ago(9)), 422)
    assert "rehearsal" in refused(real.get("/estimate", as_of="2024-01-01"), 422)
    for wrong in (ago(-2), "0001-01-01T00:00:00+05:00", "soon"):
        assert "enrolled_at" in refused(trial.post("/enroll", unit_id="b", enrolled_at=wrong), 422)
    dated = ok(trial.post("/enroll", unit_id="b", enrolled_at="2024-03-01"))
    assert dated["enrolled_at"] == "2024-03-01T00:00:00.000000Z"


def test_a_running_trial_can_gain_an_outcome_but_not_change_one(trial):
    def amend(**changes):
        return trial.post("/trial/amend", "admin", changes=changes, reason="a reason")

    for changes in ({"falls": None}, {"Rankin": {"levels": [*ORDINAL["levels"], "best"]}}):
        refused(amend(secondary_outcomes=changes), 409)
    refused(amend(outcome={"horizon_days": 100}), 409)
    amended = ok(amend(secondary_outcomes={"pain": {"type": "continuous"}}))
    assert amended["plan_amendments"][0]["fields"] == ["secondary_outcomes"]
    ok(report(trial, outcome="pain", value=2.5))
