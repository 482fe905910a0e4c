"""Ordinary slips in a file give the right result, or say what is wrong."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gbar
from gbar.analysis.dataset import read_dataset
from gbar.analysis.warnings import gaps

FAULTS = Path(__file__).parent / "faults"
ROLES = {"arm": "arm", "treatment": "drug", "outcome": "score", "covariates": ["age", "baseline"]}
FLAGS = ["--arm", "arm", "--treatment", "drug", "--probability", "0.5"]


def analyze(data, **options):
    data = FAULTS / data if isinstance(data, str) else data
    design = {} if {"site", "average_design"} & set(options) else {"probability": 0.5}
    return gbar.analyze(data, **ROLES | design | options)


def warned(data, words, **options):
    return [warning for warning in analyze(data, **options).warnings if words in warning]


@pytest.fixture
def clean():
    return pd.read_csv(FAULTS / "clean.csv")


@pytest.mark.parametrize("model", ["spline", "glm", "super_learner"])
def test_a_sorted_file_gives_the_same_result(model):
    clean, resorted = (analyze(name, outcome_model=model) for name in ("clean.csv", "sorted.csv"))
    assert clean == resorted
    assert analyze("clean.csv").warnings == []


@pytest.mark.parametrize(
    "options",
    [
        {"order": "week"},
        {"site": "centre"},
        {"average_design": "chance"},
        {
            "protocol": {
                "subgroups": [{"name": "old", "where": [{"covariate": "age", "at_least": 50}]}]
            },
            "subgroup": "old",
        },
    ],
)
def test_rows_tied_in_their_covariates_and_outcome_may_be_shuffled(options):
    rng, n = np.random.default_rng(0), 150
    data = pd.DataFrame(
        {
            "arm": rng.choice(["drug", "Drug", "placebo", "PLACEBO"], n),
            "sex": rng.choice(["f", "F", "m", None], n),
            "age": rng.integers(20, 80, n),
            "week": rng.integers(1, 6, n),
            "centre": rng.choice(["a", "b"], n),
            "chance": rng.uniform(0.4, 0.6, n),
            "score": rng.choice([0, 1, 1, np.nan], n),
        }
    )
    first, second = (
        analyze(data.sample(frac=1, random_state=seed), covariates=["sex"], **options)
        for seed in (1, 2)
    )
    assert first == second


def test_units_and_the_order_of_covariates_move_nobody(clean):
    changed = clean.assign(age=12 * clean.age, score=100 - 10 * clean.score)
    result = analyze(changed, covariates=["baseline", "age"])
    assert result.estimate == pytest.approx(-10 * analyze(clean).estimate, rel=1e-6)


def test_a_refusal_names_the_first_bad_row_of_the_file(clean):
    clean.loc[[9, 30, 50], "score"] = 500
    with pytest.raises(gbar.InvalidInput, match="Row 10, column 'score'"):
        analyze(clean, outcome_max=100)


def test_a_pilot_is_read_in_the_same_order_and_with_the_same_warnings():
    clean, resorted, codes = (
        read_dataset(FAULTS / f"{name}.csv", **ROLES) for name in ("clean", "sorted", "codes")
    )
    np.testing.assert_equal(clean.covariates, resorted.covariates)
    np.testing.assert_equal(clean.outcomes, resorted.outcomes)
    assert (len(gaps(clean)), len(gaps(codes))) == (0, 2)
    assert "repeats" in gaps(read_dataset(FAULTS / "repeated.csv", **ROLES))[0]


def test_codes_are_named_with_their_count_and_the_remedy(analyzed):
    score, age = warned("codes.csv", "--missing")
    assert "'score' holds -99 in 6 rows" in score and "--missing score=-99" in score
    assert "'age' holds 999 in 3 rows" in age
    assert "'healed' holds 9 in 5 rows" in warned("codes.csv", "--missing", outcome="healed")[0]

    data = pd.read_csv(FAULTS / "codes.csv")
    assert analyze(data, missing=f"healed={data.score[0]}") == analyze(data)
    blanked = analyze(data.replace({"healed": 9, "age": 999}, np.nan), outcome="healed")
    options = ["--outcome", "healed", "--covariates", "age,baseline", "--missing", "healed=9,999"]
    assert analyzed(FAULTS / "codes.csv", *FLAGS, *options)["estimate"] == blanked.estimate
    assert analyze(data, outcome="healed", missing={"healed": 9, "age": [999]}) == blanked
    with pytest.raises(gbar.InvalidInput, match="no column named 'heeled'"):
        analyze(data, missing="heeled=9")


def test_repeated_people_are_noticed_with_or_without_their_ids(command, clean):
    data = pd.read_csv(FAULTS / "repeated.csv")
    assert "about 70 people: rows 2, 3, 4 share their 'id'" in warned("repeated.csv", "repeats")[0]
    assert warned(data.rename(columns={"id": "who"}), "'who'", covariates=[])
    assert warned(data.drop(columns="id"), "every covariate")
    assert warned(pd.concat([clean, clean[:1]]), "rows 1, 71")
    assert not warned(clean.assign(id=np.arange(70) % 20), "repeats")  # numbered within sites

    file = FAULTS / "repeated.csv"
    status, _, error = command("analyze", file, *FLAGS, "--outcome", "score", "--id", "id")
    assert status == 1 and "'P001' in rows 2, 3, 4" in " ".join(error.split())
    assert analyze("clean.csv", id="id") == analyze("clean.csv")


@pytest.mark.parametrize(
    ("echo", "outcome", "named"),
    [
        ("score - baseline", "score", "'baseline', 'echo' determine"),
        ("100 * (score - baseline) / baseline", "score", "'baseline', 'echo' determine"),
        ("score - baseline - age", "score", "'age', 'baseline', 'echo' determine"),
        ("log(score + 10)", "score", "'echo' determines"),
        ("healed * 50 + age / 10", "healed", "'echo' determines"),
    ],
)
def test_covariates_that_determine_the_outcome(clean, echo, outcome, named):
    clean["echo"] = clean.eval(echo).round(2).where(clean.index > 3)
    assert warned(clean, named, outcome=outcome, covariates=["age", "baseline", "echo"])


def test_the_arm_under_another_name_is_left_out(clean):
    assert warned("echo.csv", "determine the outcome", covariates=["age", "baseline", "change"])
    expected, drug, rows = analyze(clean), clean.arm == "drug", np.arange(70)
    bottles = [
        pd.read_csv(FAULTS / "echo.csv").bottle,
        np.where(rows < 5, None, np.where(drug, "A", "B")),
        2 * (rows % 3) + drug,
        np.where(drug, 10 + rows, 0),
        np.where(drug, 10 + rows, np.nan),
    ]
    for bottle in bottles:
        result = analyze(clean.assign(bottle=bottle), covariates=["age", "bottle", "baseline"])
        assert (result.estimate, result.std_error) == (expected.estimate, expected.std_error)
        assert "'bottle' is the arm under another name" in result.warnings[0]
    assert warned(clean.assign(got=drug ^ (rows < 2)), "all but 2", covariates=["got"])


def test_an_exponent_among_three_decimals():
    assert analyze("exponent.csv") == analyze(pd.read_csv(FAULTS / "exponent.csv", dtype=str))
    numbers = pd.read_csv(FAULTS / "exponent.csv")
    assert analyze("exponent.csv") == analyze(numbers)


def test_a_frames_labels_may_be_integers(clean):
    expected = analyze(clean).estimate
    assert (
        analyze(clean.rename(columns={"age": 0}), covariates=[0, "baseline"]).estimate == expected
    )
    clean.columns = range(6)
    for covariates in ([2, 3], clean.columns[2:4], np.array([2, 3])):
        assert analyze(clean, arm=1, outcome=4, id=0, covariates=covariates).estimate == expected
    assert "(2 levels)" in analyze(clean, arm=1, outcome=4, covariates=5, categorical=5).notes[2]
    with pytest.raises(gbar.InvalidInput, match="no column named '7'"):
        analyze(clean, arm=1, outcome=4, covariates=[2, 7])


def test_a_date_is_a_number_of_days(clean):
    days = (-365 * clean.age + 17 * clean.index + 18_000).where(clean.index != 3)
    expected = analyze(clean.assign(age=days)).estimate
    born = pd.to_datetime(days, unit="D")
    for column in (born, *map(born.dt.strftime, ("%Y-%m-%d", "%d/%m/%Y", "%d%b%Y", "%B %d, %Y"))):
        assert analyze(clean.assign(age=column)).estimate == expected
    with pytest.raises(gbar.InvalidInput, match="the day or the month first"):
        analyze(clean.assign(age=[f"01/02/{1930 + row}" for row in range(70)]))
    with pytest.raises(gbar.InvalidInput, match="Row 8, column 'age': got '1960-02-30'"):
        analyze(clean.assign(age=born.dt.strftime("%F").mask(clean.index == 7, "1960-02-30")))


@pytest.mark.parametrize("low", [0, 10])
def test_the_interval_of_a_bounded_mean_stays_inside_its_bounds(low):
    data = pd.read_csv(FAULTS / "rare.csv").eval(f"healed = healed + {low}")
    bounds = {"outcome_min": low, "outcome_max": low + 1}
    found = analyze(data, outcome="healed", estimand="mean_treatment", **bounds)
    share = data.healed[data.arm == "drug"].mean()
    assert found.estimate - 1.96 * found.std_error < low  # where Wald's interval would end
    assert low <= found.anytime_low <= found.ci_low < share < found.ci_high
    assert found.ci_high <= found.anytime_high <= low + 1
