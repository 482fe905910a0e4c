"""What a correction, a withdrawal or an error does to later fits, the analysis set and ḡ."""

import pytest

from tests.support.databases import only_on
from tests.support.trials import ok, refused
from tests.trials.support import run, trail

pytestmark = only_on("sqlite")

SIZE = 26


@pytest.fixture
def running(new_trial):
    """Makes trials that are twins until a test changes one."""

    def make(**fields):
        trial = new_trial(**fields)
        run(trial, SIZE)
        return trial

    return make


def column(trial, name, view="units"):
    return [row[name] for row in trial.export(view)]


def next_fit(trial):
    ok(trial.enroll(f"next{len(trial.export())}", age=50))
    step = trial.trace(age=50)[-1]
    return step["fit_outcomes"], step["neyman"]


def assignments(trial):
    return [column(trial, name)[:SIZE] for name in ("arm", "probability", "design_version")]


def test_a_corrected_outcome_moves_later_fits_and_the_estimate_but_not_the_average(running):
    trial, twin = running(), running()
    old = float(column(trial, "outcome")[2])
    ok(trial.outcome("u2", 60, reason="misread"), 201)
    assert column(trial, "average_design", "analysis") == column(twin, "average_design", "analysis")
    assert trial.estimate()["estimate"] != twin.estimate()["estimate"]
    assert next_fit(trial)[1] != next_fit(twin)[1]
    assert assignments(trial) == assignments(twin)
    entry = trail(trial, unit_id="u2")[-1]
    assert (entry["reason"], entry["detail"]) == ("misread", {"old": old, "new": 60})


def test_a_corrected_covariate_moves_the_models_while_the_average_keeps_the_old_value(running):
    trial, twin = running(), running()
    old = ok(trial.get("/unit", unit_id="u2"))["covariates"]
    correction = {"unit_id": "u2", "covariates": {"age": 99}, "reason": "typo"}
    assert [ok(trial.post("/correct", **correction))["changed"] for _ in range(2)] == [True, False]
    unit = ok(trial.get("/unit", unit_id="u2"))
    assert (unit["covariates"], unit["covariates_as_randomized"]) == (old | {"age": 99}, old)
    assert column(trial, "average_design", "analysis") == column(twin, "average_design", "analysis")
    assert trial.estimate()["estimate"] != twin.estimate()["estimate"]
    assert next_fit(trial)[1] != next_fit(twin)[1]
    assert assignments(trial) == assignments(twin)
    assert trail(trial, unit_id="u2")[-1]["detail"] == {
        "old": {"age": old["age"]},
        "new": {"age": 99},
    }
    assert ok(trial.enroll("u2", **old), 200) == ok(trial.enroll("u2", **unit["covariates"]), 200)


def test_a_change_needs_a_reason_and_a_valid_value(trial):
    ok(trial.enroll("1", age=40, smoker="no"))
    for path in ("/withdraw", "/randomized-in-error"):
        assert "reason" in refused(trial.post(path, unit_id="1", reason=" "), 422)
    assert "reason" in refused(trial.post("/correct", unit_id="1", covariates={"age": 41}), 422)
    for fields, named in (
        ({"covariates": {"age": 5}}, "at least 18"),
        ({"covariates": {"age": None}}, "is required"),
        ({"covariates": {"arm": "control"}}, "not in the protocol"),
        ({"covariates": {"age": 41}, "stage": 0}, "stage"),
    ):
        assert named in refused(trial.post("/correct", unit_id="1", reason="x", **fields), 422)
    ok(trial.post("/correct", unit_id="1", covariates={"smoker": None}, reason="never asked"))
    assert ok(trial.get("/unit", unit_id="1"))["covariates"] == {"age": 40}


def test_by_default_withdrawn_and_mistaken_units_are_analysed_as_randomized(running):
    trial, twin = running(), running()
    ok(trial.post("/withdraw", unit_id="u1", reason="consent"))
    ok(trial.post("/randomized-in-error", unit_id="u2", reason="ineligible"))
    assert trial.estimate() == twin.estimate()
    assert next_fit(trial) == next_fit(twin)


def average_at_first_unit(trial, sequences):
    """ḡ over these units, from each version's own function."""
    first = ok(trial.get("/unit", unit_id="u0"))["covariates_as_randomized"]
    steps, versions = trial.trace(**first), column(trial, "design_version")
    chances = [steps[int(versions[sequence - 1]) - 1]["probability"] for sequence in sequences]
    return pytest.approx(sum(chances) / len(chances), abs=1e-12)


def stored_average(trial):
    return float(column(trial, "average_design", "analysis")[0])


def test_a_withdrawal_with_no_outcome_joins_the_analysis_and_the_average_as_missing(running):
    trial = running()
    ok(trial.enroll("gone", age=50))
    assert stored_average(trial) == average_at_first_unit(trial, range(1, SIZE + 1))
    ok(trial.post("/withdraw", unit_id="gone", reason="consent"))
    estimate = trial.estimate()
    assert (estimate["n_analyzed"], estimate["n_missing"], estimate["n_pending"]) == (27, 1, 0)
    assert stored_average(trial) == average_at_first_unit(trial, range(1, SIZE + 2))
    assert next_fit(trial)[0] == SIZE
    ok(trial.outcome("gone", 5), 201)
    assert trial.estimate()["n_missing"] == 0


def test_a_planned_exclusion_leaves_the_fits_the_analysis_and_the_average_until_undone(running):
    trial = running(analysis={"exclude_randomized_in_error": True})
    before = trial.estimate()
    ok(trial.post("/randomized-in-error", unit_id="u22", reason="ineligible"))
    estimate = trial.estimate()
    assert (estimate["n_enrolled"], estimate["n_analyzed"], estimate["n_excluded"]) == (26, 25, 1)
    assert stored_average(trial) == average_at_first_unit(trial, {*range(1, SIZE + 1)} - {23})
    assert next_fit(trial)[0] == SIZE - 1
    ok(trial.post("/randomized-in-error", unit_id="u22", reason="eligible after all", undo=True))
    assert trial.estimate()["estimate"] == before["estimate"]
    assert next_fit(trial)[0] == SIZE
    assert [entry["detail"]["new"] for entry in trail(trial, action="unit_flagged")] == [
        True,
        False,
    ]
