"""Sites, subgroups, rules and several stages, live."""

import numpy as np
import pytest

from gbar.simulation.scenario import read_scenario
from gbar.trials.record.verification import verify_trial
from tests.support.trials import ok, refused


def test_sites_keep_their_own_probability_and_the_analysis_pools_them(new_trial):
    trial = new_trial(design={"kind": "fixed", "site_probabilities": {"none": 0, "most": 0.8}})
    assert {reply["arm"] for reply in trial.run(20, site="None")} == {"control"}
    assert {reply["probability"] for reply in trial.run(30, start=20, site="most")} == {0.8}
    trial.run(5, start=50, site="most", outcomes=False)
    assert "site" in refused(trial.enroll("x", age=50), 422)
    assert [float(unit["average_design"]) for unit in trial.export("analysis")] == pytest.approx(
        [0.48] * 50
    )
    assert trial.trace(age=50)[-1]["average"] == pytest.approx(0.8 * 35 / 55)
    assert any(
        "no chance" in warning for warning in trial.estimate(estimator="ad_tmle")["warnings"]
    )


def test_a_site_that_affects_the_outcome_or_the_mix_is_warned_of(new_trial):
    trial = new_trial(
        design={"kind": "fixed", "site_probabilities": {"a": 0.3, "b": 0.7}},
        analysis={"adjust_for": []},
    )
    for index, noise in enumerate(np.random.default_rng(1).normal(size=60)):
        ok(trial.enroll(str(index), "ab"[index % 2], age=30 + 30 * (index % 2) + index % 7))
        ok(trial.outcome(str(index), 5 * (index % 2) + noise))
    warnings = " ".join(trial.estimate()["warnings"])
    assert "site seems to affect the outcome" in warnings and "enrol different patients" in warnings


def test_subgroups_and_rules_come_from_the_protocol(new_trial):
    older = [{"covariate": "age", "at_least": 50}]
    plan = {
        "subgroups": [{"name": "older", "where": older}],
        "policies": [
            {
                "name": "treat older",
                "cases": [{"where": older, "arm": "treatment"}, {"arm": "control"}],
            },
            {"name": "coin", "cases": [{"probability": 0.25}]},
        ],
    }
    trial = new_trial(analysis=plan)
    trial.run(70)
    count = sum(float(unit["age"]) >= 50 for unit in trial.export())
    # The one-step estimator is linear, so these identities are exact.
    found = lambda **query: trial.estimate(estimator="adl_aipw", **query)  # noqa: E731
    subgroup = found(subgroup="older")
    assert subgroup["n_subgroup"] == count
    gain = found(estimand="regime_contrast", regime="treat older", versus="control")["estimate"]
    assert gain == pytest.approx(subgroup["estimate"] * count / 70)
    coin = found(estimand="regime_mean", regime="coin")["estimate"]
    assert coin == pytest.approx(
        found(estimand="mean_control")["estimate"] + found()["estimate"] / 4
    )


@pytest.fixture
def smart(new_trial):
    protocol = read_scenario("two_stage").protocol.model_dump(
        mode="json", exclude={"id", "test", "seed"}
    )
    return new_trial(**protocol | {"design": {"burn_in": 40, "refit_every": 10}})


def advance(trial, unit_id, responded, stage=2):
    return trial.post("/advance", unit_id=unit_id, stage=stage, covariates={"responded": responded})


def test_only_the_units_that_the_protocol_names_are_randomized_again(smart):
    for unit_id in "123":
        ok(smart.enroll(unit_id, severe="no"))
    again = ok(advance(smart, "1", "no"), 201)
    assert again["arm"] in ("continue", "switch") and again["probability"] == 0.5
    assert ok(advance(smart, "1", " No"), 200) == again
    assert "covariates.responded" in refused(advance(smart, "1", "yes"), 409)
    responder = ok(advance(smart, "2", "yes"), 201)
    assert responder["randomized"] is False and "arm" not in responder
    assert "stage" in refused(advance(smart, "3", "no", stage=3), 422)
    refused(advance(smart, "4", "no"), 404)
    ok(smart.outcome("3", 1))
    assert "outcome is recorded" in refused(advance(smart, "3", "no"), 409)


def test_a_two_stage_trial_steers_both_stages_and_verifies(smart, service):
    rng, waiting = np.random.default_rng(1), []
    for index in range(260):
        waiting.append(ok(smart.enroll(str(index), severe=["no", "yes"][index % 2])))
        if len(waiting) > 5:
            first = waiting.pop(0)
            if index % 15 == 0:
                ok(smart.post("/withdraw", unit_id=first["unit_id"], reason="moved"))
                continue
            second = ok(advance(smart, first["unit_id"], "yes" if index % 5 == 1 else "no"))
            assert second["design_version"] == first["design_version"]
            sd = (5 if first["arm"] == "high" else 1) * (3 if second.get("arm") == "switch" else 1)
            ok(smart.outcome(first["unit_id"], 2 * (first["arm"] == "high") + sd * rng.normal()))

    assert smart.trace(severe="no")[-1]["neyman"] > 0.55
    history = {"covariates": {"severe": "no", "responded": "no"}, "earlier_arms": ["high"]}
    assert ok(smart.post("/design/trace", "statistician", **history))["steps"][-1]["neyman"] > 0.55
    for regime, truth in {"low,continue": 0, "high, Switch": 2, "tailored": 1}.items():
        found = smart.estimate(estimand="regime_mean", regime=regime, alpha=0.001)
        assert found["ci_low"] < truth < found["ci_high"]
    assert (found["n_pending"], found["n_missing"]) == (5, 17)
    assert "'low,continue'" in refused(
        smart.get("/estimate", estimand="regime_mean", regime="low"), 422
    )
    assert {unit["arm_2"] for unit in smart.export()} == {
        "continue",
        "switch",
        "(not randomized)",
        "",
    }
    assert verify_trial(service.database, smart.id).ok
