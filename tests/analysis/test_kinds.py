"""Files with a time to event, an ordinal outcome or a count, against independent libraries."""

import json

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from scipy import stats

import gbar

COMMON = ("--arm", "arm", "--treatment", "drug", "--probability", 0.5)
SURVIVAL = ("--outcome", "days", "--outcome-type", "time_to_event", "--horizon", 300)
LEVELS = ["dead", "none", "good"]


@pytest.fixture
def data(frame, tmp_path):
    rng, count = np.random.default_rng(4), len(frame)
    times, lost = rng.exponential(50 * frame.pain.clip(1)), rng.exponential(900, count)
    frame = frame.assign(days=np.minimum(times, lost).round(), died=1 * (times <= lost))
    frame = frame.assign(status=frame.died + 1, grade=np.searchsorted([6, 9], frame.pain))
    frame = frame.assign(word=np.take(LEVELS, frame.grade), years=rng.uniform(0.5, 1, count))
    frame = frame.assign(falls=rng.poisson(frame.years * frame.age / 30))
    frame.to_csv(tmp_path / "trial.csv", index=False)
    return tmp_path / "trial.csv", frame[frame.arm == "drug"], frame[frame.arm != "drug"]


def test_survival_is_kaplan_and_meiers_and_codes_of_1_and_2_are_not_guessed(
    data, analyzed, command
):
    path, *arms = data
    first, second = (KaplanMeierFitter().fit(own.days, own.died).predict(300) for own in arms)
    found = analyzed(path, *COMMON, *SURVIVAL, "--event-column", "died")
    assert found["estimate"] == pytest.approx(first - second)
    coded = (path, *COMMON, *SURVIVAL, "--event-column", "status")
    assert "holds the code 2" in command("analyze", *coded)[2]
    assert analyzed(*coded, "--event", 2) == found
    assert "Log-rank p-value" in command("analyze", *coded, "--event", 2)[1]


def test_the_win_probability_is_mann_and_whitneys(data, analyzed):
    path, drug, placebo = data
    wins = stats.mannwhitneyu(drug.grade, placebo.grade).statistic / len(drug) / len(placebo)
    for outcome in (("grade",), ("word", "--levels", ",".join(LEVELS))):
        found = analyzed(path, *COMMON, "--outcome-type", "ordinal", "--outcome", *outcome)
        assert found["estimate"] == pytest.approx(wins)


def test_the_rate_ratio_is_the_crude_one_from_a_frame_in_any_order(data):
    path, *arms = data
    first, second = (own.falls.sum() / own.years.sum() for own in arms)
    asked = {"arm": "arm", "treatment": "drug", "outcome": "falls", "probability": 0.5}
    asked |= {"outcome_type": "count", "exposure": "years"}
    found = gbar.analyze(path, **asked)
    assert found.estimate == pytest.approx(first / second)
    assert gbar.analyze(pd.concat(arms), **asked).estimate == pytest.approx(found.estimate)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (SURVIVAL, "event_column: is required"),
        ((*SURVIVAL, "--event-column", "died", "--horizon", 30_000), "followed to the horizon"),
        ((*SURVIVAL, "--event-column", "grade"), "holds the code 2"),
        (("--outcome", "word", "--outcome-type", "ordinal"), "levels: is required"),
        (("--outcome", "word", "--outcome-type", "ordinal", "--levels", "dead,good"), "'none'"),
        (("--outcome", "pain", "--outcome-type", "count"), "whole number"),
        (("--outcome", "falls", "--exposure", "years"), "is for an `outcome_type` of 'count'"),
    ],
)
def test_a_doubtful_outcome_is_refused(data, command, options, cause):
    status, _, error = command("analyze", data[0], *COMMON, *options)
    assert status == 1 and cause in " ".join(error.split())


@pytest.mark.parametrize(
    "outcome",
    [
        (*SURVIVAL, "--event-column", "died"),
        ("--outcome", "grade", "--outcome-type", "ordinal"),
        ("--outcome", "falls", "--outcome-type", "count", "--exposure", "years"),
    ],
)
def test_a_pilots_truth_is_near_its_own_estimate(data, analyzed, command, outcome):
    own = analyzed(data[0], *COMMON, *outcome)
    options = ("--replications", 2, "--workers", 1, "--design", "fixed", "--json")
    printed = command("simulate", "--pilot", data[0], *COMMON[:4], *outcome, *options)[1]
    assert abs(json.loads(printed)["rows"][0]["truth"] - own["estimate"]) < own["std_error"] / 2
