"""Awkward but valid data never fails a fit, blocks an enrolment or gives a 500."""

import numpy as np
import pytest

from tests.support.trials import ok, refused

COVARIATES = [
    {"name": "x", "type": "number"},
    {"name": "copy", "type": "number", "required": False},
    {"name": "group", "type": "category", "levels": ["a", "b", "late"]},
]
# Each case changes an ordinary patient, given its index, a normal draw, and whether it is treated.
CASES = {
    "a constant covariate": lambda i, z, treated: {"x": 3},
    "a covariate that varies only late": lambda i, z, treated: {"x": 0 if i < 30 else 1e9 * z},
    "a covariate never given": lambda i, z, treated: {"copy": None},
    "a level first seen late": lambda i, z, treated: {"group": "late" if i > 35 else "a"},
    "values near 1e9": lambda i, z, treated: {"x": 1e9 + i, "y": 1e9 + z},
    "values near 1e-9": lambda i, z, treated: {"x": 1e-9 * i, "y": 1e-9 * z},
    "the extremes of the range": lambda i, z, treated: {"x": 1e-300 * i, "y": 1e99 * z},
    "one wild outlier": lambda i, z, treated: {"x": 1e12, "y": -1e12} if i in (5, 40) else {},
    "a constant arm": lambda i, z, treated: {"y": z * treated},
    "no noise": lambda i, z, treated: {"x": i % 7, "y": i % 7 + treated},
    "an arm with no events": lambda i, z, treated: {"y": int(treated and z > 0), "binary": True},
    "perfect separation": lambda i, z, treated: {"x": z, "y": int(z > 0), "binary": True},
}


def run(new_trial, change, kind="gbar_neyman"):
    outcome = {"type": "binary" if "binary" in change(0, 0, True) else "continuous"}
    design = {"kind": kind, "burn_in": 12, "refit_every": 2}
    trial = new_trial(covariates=COVARIATES, outcome=outcome, design=design)
    for index, (x, z) in enumerate(np.random.default_rng(1).normal(size=(44, 2)).tolist()):
        patient = {"x": x, "group": "ab"[index % 2], **change(index, z, False)}
        covariates = {"copy": patient["x"], **patient}
        reply = ok(
            trial.enroll(str(index), **{c["name"]: covariates[c["name"]] for c in COVARIATES})
        )
        assert 0.1 <= reply["probability"] <= 0.9
        ok(trial.outcome(str(index), change(index, z, reply["arm"] == "treatment").get("y", z)))
    steps = trial.trace(x=-1e50, group="late")
    assert steps[-1]["fit_outcomes"] and not any(step["fit_failure"] for step in steps)
    return trial


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
@pytest.mark.parametrize("case", CASES)
def test_awkward_data_give_a_design_and_an_estimate(new_trial, case):
    result = run(new_trial, CASES[case]).estimate()
    assert result["ci_low"] < result["estimate"] < result["ci_high"]


@pytest.mark.parametrize("kind", ["gbar_neyman", "benefit"])
def test_constant_outcomes_keep_equal_allocation_and_get_no_interval(new_trial, kind):
    trial = run(new_trial, lambda *_: {"y": 1e9}, kind)
    assert [float(unit["probability"]) for unit in trial.export()] == pytest.approx([0.5] * 44)
    assert "the same" in refused(trial.get("/estimate"), 409)


def test_a_trial_needs_no_covariates_and_takes_outcomes_in_any_order(new_trial):
    trial = new_trial(covariates=[], design={"burn_in": 0}, analysis={"time_term": False})
    arms = [ok(trial.post("/enroll", unit_id=str(index)))["arm"] for index in range(30)]
    outcomes = np.random.default_rng(2).normal(size=30)
    for index in reversed(range(30)):
        ok(trial.outcome(str(index), outcomes[index]))
    treated = np.array(arms) == "treatment"
    difference = outcomes[treated].mean() - outcomes[~treated].mean()
    assert trial.estimate()["estimate"] == pytest.approx(difference, abs=1e-9)
    assert ok(trial.post("/enroll", unit_id="last"))["design_version"] == 31
