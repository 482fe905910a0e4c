"""Enroll, outcome, estimate."""

import numpy as np
import pytest

from tests.support.trials import ok, refused


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def test_an_enrolment_answers_with_the_fields_that_clients_rely_on(trial):
    reply = ok(trial.enroll("007", "leeds", age=54, smoker="no"), 201)
    assert set(reply) == {
        "unit_id",
        "sequence",
        "arm",
        "probability",
        "probabilities",
        "design_probability",
        "design_probabilities",
        "design_version",
        "enrolled_at",
    }
    assert (reply["unit_id"], reply["sequence"], reply["probability"]) == ("007", 1, 0.5)


def test_a_repeated_enrolment_gets_the_same_answer(trial):
    first = trial.run(40)[-1]
    unit = trial.export()[-1]
    assert ok(trial.enroll("u39", age=unit["age"], smoker=unit["smoker"].upper()), 200) == first
    assert len(trial.export()) == 40


def test_a_unit_cannot_be_enrolled_again_with_other_covariates_or_site(trial):
    ok(trial.enroll("1", "leeds", age=54))
    assert "covariates.age" in refused(trial.enroll("1", "leeds", age=55), 409)
    assert "site" in refused(trial.enroll("1", "york", age=54), 409)


def test_an_outcome_changes_only_with_a_reason(trial):
    ok(trial.enroll("1", age=54))
    ok(trial.outcome("1", 2), 201)
    ok(trial.outcome("1", "2.0"), 200)
    assert "reason" in refused(trial.outcome("1", 3), 409)
    ok(trial.outcome("1", 3, reason="misread"), 201)
    assert column(trial.export(), "outcome") == [3]


def test_too_little_data_says_what_is_lacking(trial):
    assert "0 units are enrolled" in refused(trial.get("/estimate"), 409)
    assert trial.trace(age=50) == trial.export() == []
    trial.run(3)
    assert "at least 3" in refused(trial.get("/estimate"), 409)


def test_the_design_moves_to_the_noisier_arm_and_the_interval_holds_the_truth(trial):
    trial.run(250)
    assert trial.trace(age=80)[-1]["average"] > 0.65
    result = trial.estimate(alpha=0.001)
    assert result["ci_low"] < 1 < result["ci_high"]
    assert result["anytime_low"] < result["ci_low"]
    assert result["diagnostics"]["variance_saved"] > 0.1


def test_each_units_probability_is_its_versions_function_at_its_covariates(trial):
    trial.run(90)
    for unit in trial.export()[::9]:
        step = trial.trace(age=unit["age"], smoker=unit["smoker"])[int(unit["design_version"]) - 1]
        assert float(unit["probability"]) == pytest.approx(step["probability"], abs=1e-9)


def test_the_average_design_counts_analysed_units_only(new_trial):
    trial = new_trial(design={"burn_in": 60, "refit_every": 7})
    trial.run(100)
    trial.run(30, start=100, outcomes=False)
    ok(trial.outcome("u120", 4))
    ok(trial.post("/outcome", unit_id="u111", missing=True))
    result = trial.estimate()
    counts = [result[f"n_{name}"] for name in ("enrolled", "analyzed", "pending", "missing")]
    assert counts == [130, 102, 28, 1]

    analysed = trial.export("analysis")
    version = {unit["unit_id"]: int(unit["design_version"]) for unit in trial.export()}
    assert "probability" not in analysed[0]
    gaps = []
    for unit in analysed[::20]:
        steps = trial.trace(age=unit["age"], smoker=unit["smoker"])
        issued = [steps[version[other["unit_id"]] - 1]["probability"] for other in analysed]
        assert float(unit["average_design"]) == pytest.approx(np.mean(issued), abs=1e-9)
        gaps.append(abs(np.mean(issued) - steps[-1]["average"]))
    assert max(gaps) > 1e-3, "the mean over all units would have passed too"


def test_burn_in_lasts_until_each_arm_has_outcomes(trial):
    trial.run(30, outcomes=False)
    assert all(step["neyman"] is None for step in trial.trace(age=50))
    trial.run(30)
    trial.run(1, start=30)
    last = trial.trace(age=50)[-1]
    assert (last["first_sequence"], last["fit_outcomes"]) == (31, 30)


def test_a_follow_up_window_decides_who_is_analysed(new_trial, clock):
    trial = new_trial(outcome={"type": "continuous", "follow_up_days": 30})
    trial.run(30)
    trial.run(2, start=30, outcomes=False)
    clock.advance(days=20)
    trial.run(10, start=32)
    assert "30 days" in refused(trial.get("/estimate"), 409)
    clock.advance(days=10)
    result = trial.estimate()
    assert (result["n_analyzed"], result["n_missing"], result["n_pending"]) == (32, 2, 10)
    clock.advance(days=20)
    assert trial.estimate()["n_analyzed"] == 42


def test_a_failed_fit_keeps_the_last_one_and_is_recorded(trial, monkeypatch):
    trial.run(59)
    with monkeypatch.context() as patch:  # an enrolment's fit is made at the outcome before it
        patch.setattr("gbar.design.engine.fit_variances", lambda *_: 1 / 0)
        trial.run(2, start=59)
    trial.run(2, start=61)
    good, failed, _, recovered = trial.trace(age=70)[-4:]
    assert (failed["fit_failure"], failed["neyman"]) == ("ZeroDivisionError", good["neyman"])
    assert (recovered["fit_failure"], recovered["fit_outcomes"]) == (None, 62)
    assert any("2 refits" in warning for warning in trial.estimate()["warnings"])


@pytest.mark.parametrize("kind", ["fixed", "neyman", "gbar_neyman", "benefit"])
def test_every_design_runs_live_with_every_estimator_and_estimand(new_trial, kind):
    trial = new_trial(design={"kind": kind, "burn_in": 30}, outcome={"type": "binary"})
    assert all(0.1 <= reply["probability"] <= 0.9 for reply in trial.run(80))
    for estimator in ("adl_tmle", "ad_tmle", "adl_aipw", "ad_aipw"):
        control, treated, ratio, odds = (
            trial.estimate(estimator=estimator, estimand=estimand)["estimate"]
            for estimand in ("mean_control", "mean_treatment", "risk_ratio", "odds_ratio")
        )
        assert ratio == pytest.approx(treated / control)
        assert odds == pytest.approx(ratio * (1 - control) / (1 - treated))
        ate = trial.estimate(estimator=estimator)
        assert abs(ate["estimate"] - (treated - control)) < ate["std_error"] / 2


def test_a_repeat_on_unchanged_data_comes_from_storage(trial, monkeypatch):
    trial.run(40)
    first = trial.estimate()
    with monkeypatch.context() as patch:
        patch.delattr("gbar.trials.results.cut.Cut.average_design")
        assert trial.estimate(estimand="mean_control")["n_analyzed"] == 40
        patch.delattr("gbar.trials.results.cut.Cut.estimate")
        assert trial.estimate() == first
    ok(trial.outcome("u3", 50, reason="misread"))
    assert trial.estimate()["estimate"] != first["estimate"]
