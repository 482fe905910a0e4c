"""Pause, resume, close, lock and amend; and finding units."""

import pytest

from gbar.storage import chain, tables
from tests.support.databases import only_on
from tests.support.trials import ok, refused
from tests.trials.support import LOOKS, Intruder, lock, staged_trial, trail

pytestmark = only_on("sqlite")

STATUS_AFTER = {"resume": "open", "pause": "paused", "close": "closed", "lock": "locked"}


def amend(trial, **changes):
    return trial.post("/trial/amend", "admin", changes=changes, reason="as agreed")


@pytest.mark.parametrize(
    "steps, barred",
    [
        ([], ["lock"]),
        (["pause"], ["lock"]),
        (["pause", "resume"], ["lock"]),
        (["pause", "close"], ["resume", "pause"]),
        (["close", "lock"], ["resume", "pause", "close"]),
    ],
)
def test_only_an_open_trial_enrols_and_no_step_leads_back_from_closed(trial, steps, barred):
    first, status = ok(trial.enroll("1", age=40)), "open"
    for step in steps:
        for _ in range(2):
            status = ok(trial.post(f"/trial/{step}", "admin", reason=step))["status"]
        assert status == STATUS_AFTER[step]
    for step in barred:
        assert f"is {status}" in refused(trial.post(f"/trial/{step}", "admin"), 409)
    assert [entry["reason"] for entry in trail(trial, action="status_changed")] == steps
    assert ok(trial.enroll("1", age=40), 200) == first
    assert trial.enroll("2", age=40).status_code == (201 if status == "open" else 409)
    assert trial.outcome("1", 1).status_code == (409 if status == "locked" else 201)


def test_later_stages_stop_in_a_pause_and_go_on_after_closure(http):
    trial = staged_trial(http, 0)
    ok(trial.enroll("1", age=40))
    for step, status in (("pause", 409), ("close", 201)):
        ok(trial.post(f"/trial/{step}", "admin"))
        reply = trial.post("/advance", unit_id="1", stage=2, covariates={"responded": "no"})
        assert reply.status_code == status


def test_a_lock_freezes_the_data_and_makes_absent_outcomes_missing(new_trial):
    trial = new_trial(outcome={"type": "continuous", "follow_up_days": 30})
    trial.run(14)
    trial.run(2, start=14, outcomes=False)
    lock(trial)
    unit = {"unit_id": "u1", "reason": "late news"}
    for reply in (
        trial.post("/outcome", value=0, **unit),
        trial.post("/correct", covariates={"age": 99}, **unit),
        trial.post("/withdraw", **unit),
        trial.post("/randomized-in-error", **unit),
        amend(trial, title="new"),
    ):
        assert "locked" in refused(reply, 409)
    estimate = trial.estimate()
    assert (estimate["n_analyzed"], estimate["n_missing"], estimate["n_pending"]) == (16, 2, 0)
    ok(trial.post("/unblind", "unblinder", **unit))


def test_the_design_can_be_amended_until_the_first_enrolment(trial):
    ok(amend(trial, design={"initial_probability": 0.4}, arms=["a", "b"], covariates=None))
    reply = ok(trial.enroll("1"))
    assert (reply["probability"], reply["arm"] in "ab") == (0.4, True)


@pytest.mark.parametrize(
    "changes",
    [
        {"design": {"burn_in": 21}},
        {"outcome": {"follow_up_days": 3}},
        {"arms": ["treatment", "control"]},
        {"covariates": None},
        {"sites": ["york"]},
        {"sites": None},
        {"disclosure": "blinded"},
        {"seed": 2},
        {"id": "other"},
    ],
    ids=str,
)
def test_the_first_enrolment_freezes_the_design(new_trial, changes):
    trial = new_trial(sites=["leeds"], **LOOKS)
    ok(trial.enroll("1", "leeds", age=40))
    assert refused(amend(trial, **changes), 409).startswith(f"changes.{next(iter(changes))}:")


def test_a_new_site_is_an_audited_amendment(new_trial):
    trial = new_trial(sites=["leeds"])
    ok(trial.enroll("1", "leeds", age=40))
    refused(trial.enroll("2", "york", age=40), 422)
    for _ in range(2):
        ok(amend(trial, sites=["leeds", "york"]))
    ok(trial.enroll("2", "york", age=40))
    (entry,) = trail(trial, "admin", action="protocol_amended")
    assert entry["detail"] == {"old": {"sites": ["leeds"]}, "new": {"sites": ["leeds", "york"]}}
    assert "sties" in refused(amend(trial, sties=["hull"]), 422)


def test_a_sites_probability_is_frozen_and_hidden_from_monitors(new_trial):
    trial = new_trial(design={"kind": "fixed", "site_probabilities": {"leeds": 0.3}})
    ok(trial.enroll("1", "leeds", age=40))
    refused(amend(trial, design={"site_probabilities": {"leeds": 0.4}}), 409)
    ok(amend(trial, design={"site_probabilities": {"york": 0.8}}))
    assert ok(trial.enroll("2", "york", age=40))["probability"] == 0.8
    assert trail(trial, "monitor", action="protocol_amended")[0]["detail"] is None


def test_a_change_whose_audit_entry_cannot_be_written_does_not_happen(service, trial, monkeypatch):
    ok(trial.enroll("1", age=40))
    with monkeypatch.context() as patch:
        patch.setattr(chain, "entry_hash", lambda *_: None)  # which the database refuses
        refused(trial.outcome("1", 2), 500)
    assert Intruder(service.database, trial.id).rows(tables.outcomes) == []
    ok(trial.outcome("1", 3), 201)


def test_units_are_filtered_and_paged_with_overdue_ones_among_them(new_trial, clock):
    trial = new_trial(outcome={"type": "continuous", "follow_up_days": 7})
    trial.run(6, outcomes=False, site="leeds")
    ok(trial.outcome("u0", 1))
    ok(trial.post("/outcome", unit_id="u1", missing=True))
    ok(trial.post("/withdraw", unit_id="u2", reason="consent"))
    ok(trial.post("/randomized-in-error", unit_id="u3", reason="ineligible"))
    clock.advance(days=7)
    trial.run(1, start=6, outcomes=False, site="york")

    def listed(**filters):
        found, after = [], 0
        while after is not None:
            page = ok(trial.get("/units", "monitor", limit=2, after=after, **filters))
            found, after = found + [u["unit_id"] for u in page["units"]], page.get("next_after")
        assert page["total"] == len(found)
        return " ".join(found)

    assert listed() == "u0 u1 u2 u3 u4 u5 u6"
    assert listed(outcome_status="overdue") == "u3 u4 u5"
    assert listed(outcome_status="overdue", randomized_in_error=False) == "u4 u5"
    assert listed(outcome_status="missing") == "u1 u2"
    assert listed(withdrawn=True) == "u2"
    assert listed(site="YORK") == listed(outcome_status="pending") == "u6"
    assert listed(site="hull") == ""
    counts = {"enrolled": 7, "observed": 1, "missing": 2, "pending": 1, "overdue": 3}
    assert ok(trial.get("/trial", "monitor"))["counts"] == counts


@pytest.mark.parametrize("newest_first", [False, True])
def test_the_trail_pages_in_either_order(trial, newest_first):
    trial.run(2)
    numbers, query = [], {"newest_first": newest_first, "limit": 3}
    for _ in range(3):
        page = ok(trial.get("/audit", "admin", **query))
        numbers += [entry["entry"] for entry in page["entries"]]
        query["after"] = page["next_after"]
    assert (numbers, query["after"]) == (sorted(range(1, 8), reverse=newest_first), None)
