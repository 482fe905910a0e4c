import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.svm import LinearSVC

import gbar
from gbar.analysis.dataset import read_dataset
from gbar.analysis.levels import Levels

ROLES = {"arm": "arm", "treatment": "drug", "outcome": "pain", "probability": 0.5}


def analyze(data, **options):
    return gbar.analyze(data, **ROLES | options)


def test_importing_the_package_or_the_command_loads_no_statistics():
    code = "import sys, gbar, gbar.cli; assert not {'numpy', 'scipy'} & set(sys.modules)"
    code += "; [getattr(gbar, n) for n in gbar.__all__]; assert 'pandas' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_form_of_the_same_data_gives_the_same_result(frame, tmp_path):
    names = ["age", "region"]
    frame.to_csv(tmp_path / "trial.csv")
    expected = analyze(tmp_path / "trial.csv", covariates=names).model_dump()
    forms = frame, frame.to_dict("list"), frame.to_dict("records"), frame.to_records()
    for data in forms:
        assert analyze(data, covariates=names).model_dump() == expected
    treated = frame.arm == "drug"
    for arm, treatment in ((treated, 1), (treated.to_numpy() * 1.0, True), (list(treated), "yes")):
        for covariates in (frame[names], frame[names].to_numpy(), frame[names].values.tolist()):
            arrays = {"arm": arm, "outcome": frame.pain, "covariates": covariates}
            assert analyze(None, treatment=treatment, **arrays).model_dump() == expected


def test_nullable_boolean_and_categorical_columns_read_as_their_file_would(frame, tmp_path):
    frame = frame.convert_dtypes().astype({"region": "category", "arm": "category"})
    frame["smoker"], frame["pain"] = frame.smoker == "yes", frame.pain > 7
    for row, name in enumerate(["arm", "age", "region", "smoker", "pain"]):
        frame.loc[row::40, name] = pd.NA
    frame.to_csv(tmp_path / "trial.csv", index=False)
    options = {"covariates": ["age", "region", "smoker"], "estimand": "odds_ratio"}
    result = analyze(frame, **options)
    from_file = analyze(tmp_path / "trial.csv", categorical=["region"], **options)
    row_numbers = {"warnings": {0}}  # a file's header is its row 1
    assert result.model_dump(exclude=row_numbers) == from_file.model_dump(exclude=row_numbers)
    assert (result.n_excluded, result.n_missing) == (5, 5)
    assert "'region' (3 levels)" in result.notes[-1]


def test_a_coded_column_can_be_forced_to_be_a_category(frame):
    options = {"covariates": ["age", "region"], "outcome_model": "glm"}
    forced = analyze(frame, categorical="Region", **options)
    assert forced.std_error < 0.7 * analyze(frame, **options).std_error


def test_an_event_level_makes_a_binary_outcome(frame):
    expected = analyze(frame, outcome=frame.pain > 7).estimate
    frame["status"] = np.where(frame.pain > 7, "Dead", "alive")
    assert analyze(frame, outcome="status", event="dead").estimate == expected
    with pytest.raises(gbar.InvalidInput, match="name its `event` level"):
        analyze(frame, outcome="status")


def test_scikit_learn_estimators_are_cloned_and_used(frame):
    model = LinearRegression()
    result = analyze(frame, covariates="age", outcome_model=model)
    glm = analyze(frame, covariates="age", outcome_model="glm")
    # The same model, but cross-fitted.
    assert 0 < abs(result.estimate - glm.estimate) < 0.1 * glm.std_error
    assert result.std_error == pytest.approx(glm.std_error, rel=0.02)
    assert not hasattr(model, "coef_")
    binary = {"outcome": frame.pain > 7, "outcome_model": LogisticRegression()}
    adjusted = analyze(frame, covariates="age", **binary)
    assert adjusted.std_error < 0.9 * analyze(frame, **binary).std_error


def test_a_given_initial_fit_is_used_as_it_is(frame):
    control, treated = frame.age / 10 + 1, frame.age / 10 + 2
    a = frame.arm == "drug"
    residual = np.where(a, frame.pain - treated, control - frame.pain)
    for initial in ((control, treated), np.column_stack([control, treated])):
        result = analyze(frame, initial=initial, estimator="adl_aipw", outcome_min=-5)
        assert result.estimate == pytest.approx(1 + np.mean(residual / 0.5), abs=1e-10)


def test_the_time_term_needs_an_order_which_may_be_dates(frame):
    order = np.random.default_rng(0).permutation(200)
    frame["pain"] += order / 10
    plain, timed = analyze(frame), analyze(frame, order=order + 1)
    assert plain.diagnostics.drift_p_value is None
    assert timed.std_error < 0.6 * plain.std_error
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(order, unit="D")
    typed = [dates.strftime(form) for form in ("%d/%m/%Y", "%m/%d/%Y %H:%M", "%d%b%Y")]
    for column in (pd.Series(dates), dates.to_numpy("datetime64[ns]"), *typed):
        assert analyze(frame, order=column).estimate == timed.estimate
    with pytest.raises(gbar.InvalidInput, match="the day or the month first"):
        analyze(frame, order=["01/02/2024", "02/01/2024"] * 100)


def test_a_level_that_occurs_once_and_an_empty_covariate_bring_warnings(frame):
    frame.loc[4, "smoker"], frame["age"] = "yse", np.nan
    empty, lone = analyze(frame, covariates=["age", "smoker"]).warnings
    assert "'age' has no values" in empty
    assert "'yse' (the first in row 5)" in lone


def test_rules_match_a_files_spelling_and_need_no_adjustment(frame):
    frame["site"] = frame.region * 1.0
    where = [{"covariate": "Site", "levels": [1, 3]}]
    plan = {
        "subgroups": [
            {"name": "outer", "where": where},
            {"name": "slip", "where": [{"covariate": "smoker", "levels": ["often"]}]},
        ],
        "policies": [{"name": "rule", "cases": [{"where": where, "arm": "DRUG"}, {"arm": "drug"}]}],
    }
    result = analyze(frame, protocol=plan, subgroup="outer")
    assert result.n_subgroup == (frame.region != 2).sum()
    assert abs(result.estimate - 2) < 3 * result.std_error
    everyone = analyze(frame, protocol={"analysis": plan}, estimand="regime_mean", regime="rule")
    assert everyone.estimate == pytest.approx(frame.pain[frame.arm == "drug"].mean())
    with pytest.raises(gbar.InvalidInput, match="got 'often'; column 'smoker' holds"):
        analyze(frame, protocol=plan, subgroup="slip")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": [1, 2]}, "has 2 values"),
        ({"outcome": np.ones((200, 2))}, r"shape \(200, 2\)"),
        ({"outcome": np.full(200, np.inf)}, "Row 1, column 'outcome'"),
        ({"outcome": np.full(200, 1e200)}, "at most 1e"),
        ({"outcome": pd.Series(range(200))[::-1]}, "another index"),
        ({"probability": np.full(200, 0.5)}, "must be one number"),
        ({"probability": None}, "got none"),
        ({"treatment": None}, "treatment: is required"),
        ({"outcome_model": LinearRegression}, "scikit-learn estimator"),
        ({"outcome_model": LinearSVC()}, "predict_proba"),
        ({"initial": ("age", "region"), "refit": True}, "replaces the fit"),
        ({"protocol": {"subgroup": []}}, "subgroup: is not a known field"),
    ],
)
def test_a_bad_argument_is_refused_with_its_cause(frame, options, message):
    with pytest.raises(gbar.InvalidInput, match=message):
        analyze(frame, **options)


def test_a_dataset_holds_codes_labels_and_the_rows_with_no_arm(tmp_path):
    path = tmp_path / "pilot.csv"
    path.write_text("a,y,sex,age\n1.0,yes,M,30\n0,NA, m,\n,no,f,1\n1,no,f,50\n0,0,.,60\n")
    data = read_dataset(path, arm="a", treatment=1, outcome="y", covariates=["sex", "age"])
    rows = np.argsort(data.table.row_numbers)
    np.testing.assert_equal(data.covariates[rows].T, [[1, 1, 0, np.nan], [30, np.nan, 50, 60]])
    np.testing.assert_equal(data.arms[rows], [1, 0, 1, 0])
    np.testing.assert_equal(data.outcomes[rows], [1, np.nan, 0, 0])
    assert (data.levels, data.binary, data.rows_without_arm) == ((("f", "M"), ()), True, (4,))


def test_levels_that_only_look_alike_stay_apart():
    labels = ["7", "007", "1.1", "1.10", "1", "1,000", "Y", "N", "0"]
    assert sorted(Levels.of(labels).labels) == sorted(labels)


CELLS = st.sampled_from([0, 1, 1.5, -2, 1e-300, 1e99, None, "", "NA", "yes", "x", "1,234", True])


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.sampled_from(["y", "w", "a", "g"]), st.integers(0, 19), CELLS), max_size=6
    ),
    st.sampled_from([{"average_design": "g"}, {"own_probability": "g"}, {"site": "g"}]),
)
def test_any_cells_give_a_finite_estimate_or_a_refusal(changes, design):
    data = {"a": [0, 1] * 10, "y": [0, 1, 1, 0, 1] * 4, "w": list(range(20)), "g": [0.5] * 20}
    for column, row, cell in changes:
        data[column][row] = cell
    try:
        result = gbar.analyze(data, arm="a", treatment=1, outcome="y", covariates="w", **design)
    except gbar.GbarError:
        assert changes
    else:
        assert np.isfinite([result.estimate, result.std_error]).all()
        assert result.n_analyzed + result.n_excluded == 20


def test_a_frame_of_covariates_cannot_smuggle_the_outcome_in(frame):
    assert analyze(frame, covariates=frame[["age"]]) == analyze(frame, covariates="age")
    with pytest.raises(gbar.InvalidInput, match="as the outcome and again as a covariate"):
        analyze(frame, covariates=frame[["age", "pain"]])


def test_missing_outcomes_need_no_covariates(frame):
    frame.loc[::7, "pain"] = np.nan
    means = frame.groupby("arm").pain.mean()
    assert analyze(frame).estimate == pytest.approx(means["drug"] - means["placebo"], abs=1e-9)
