"""The yardstick: blocks and minimization with ANCOVA, beside gbar on the same patients."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from gbar.simulation.ancova import Ancova
from gbar.simulation.conduct import guessed_right
from gbar.simulation.measured import controlled
from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.replications import Study, replicate
from gbar.simulation.run import simulate
from gbar.simulation.summary import summarize
from gbar.simulation.truth import Truth
from tests.support.simulated import one_trial, scenario


def study_of(chosen, replications=1):
    return Study(chosen, FormulaPopulation(chosen), replications, 1)


@pytest.mark.parametrize("outcome", ["continuous", "binary"])
def test_the_rivals_analysis_is_that_of_statsmodels(outcome):
    covariates = [
        {"name": "age", "type": "number"},
        {"name": "bmi", "type": "number", "required": False},
        {"name": "stage", "type": "category", "levels": ["I", "II", "III"]},
    ]
    chosen = scenario(
        "platform",
        {"covariates": covariates, "outcome": {"type": outcome}},
        covariates={"age": "normal(60, 9)", "bmi": "normal(26, 4) if bernoulli(0.8) else absent"},
        mean="expit(age / 20 - 3 + arm / 4)",
        drift=0,
        dropout=0.1,
        sites=[5, 2, 1],
        strata=["site", "age"],
        designs=["fixed"],
        compare=["blocks"],
        sizes=[600],
    )
    study = study_of(chosen)
    results, cohort = study.run_batch(range(1)), study.trial(0, "blocks").engine.cohort
    data = pd.DataFrame(cohort.covariates, columns=["age", "bmi", "stage"]).assign(
        y=cohort.outcomes, arm=cohort.arms[:, 0], site=cohort.sites, period=np.arange(600) // 200
    )
    data = data.assign(old=data.age >= study.cuts["age"][0], unweighed=data.bmi.isna())
    assert study.cuts["age"][0] == pytest.approx(60, abs=0.1)
    model = "y ~ C(arm) + age + old + bmi + unweighed + C(stage) + C(site) + C(period)"
    for arm, periods in ((1, [0, 1]), (2, [0, 1, 2]), (3, [1, 2])):
        fit = smf.ols(model, data[data.period.isin(periods)].fillna({"bmi": 0})).fit()
        at, term = (0, 1, 0, arm - 1, 1), f"C(arm)[T.{arm}]"
        found = results.values[at], results.std_errors[at], results.freedom[at]
        assert found == pytest.approx((fit.params[term], fit.bse[term], fit.df_resid))


def test_ancova_gives_nothing_where_the_data_cannot():
    arms, y = np.arange(12) % 2, np.arange(12.0) ** 2
    assert Ancova.of(arms, 2, np.empty((12, 0)), y).contrast([-1, 1]).value == pytest.approx(11)
    assert Ancova.of(arms, 2, arms[:, None] * 1.0, y).contrast([-1, 1]) is None
    assert Ancova.of(arms, 3, np.empty((12, 0)), y).contrast([-1, 0, 1]) is None
    assert Ancova.of(arms, 2, np.empty((12, 0)), y * 0 + 0.3).contrast([-1, 1]) is None
    assert Ancova.of(arms[:0], 2, np.empty((0, 0)), y[:0]).contrast([-1, 1]) is None


def test_every_design_meets_the_same_patients_and_blocks_balance_each_site():
    study = study_of(scenario("multicentre", sites=[30, 90], site_effects=[0, 50]))
    cohorts = {name: study.trial(0, name).engine.cohort for name in study.designs}
    blocks = cohorts["blocks"]
    for cohort in cohorts.values():
        same = cohort.arms[:, 0] == blocks.arms[:, 0]
        assert np.array_equal(cohort.covariates, blocks.covariates)
        assert np.array_equal(cohort.outcomes[same], blocks.outcomes[same])
    assert np.array_equal(blocks.outcomes > 25, blocks.sites == 1)
    assert np.bincount(blocks.sites).tolist() == [30, 90]
    for site in (0, 1):
        assert np.abs(np.cumsum(2 * blocks.arms[blocks.sites == site, 0] - 1)).max() <= 3
    assert np.all(cohorts["1:1"].probabilities == 0.5)
    assert np.unique(cohorts["minimization"].probabilities.round(9)).tolist() == [0.2, 0.5, 0.8]


def test_guesses_are_those_of_blackwell_and_hodges():
    chosen = scenario("skewed", sites=[3, 2, 1], sizes=[6000])
    # A block of 2m gives m + 2^(2m − 1)/C(2m, m) − 1/2 right guesses.
    expected = (2 + 8 / 6 - 0.5 + 3 + 32 / 20 - 0.5) / 10
    assert guessed_right(one_trial(chosen, "blocks")[0]) == pytest.approx(expected, abs=0.004)
    assert guessed_right(one_trial(chosen, "1:1")[0]) == 0.5


def test_controls_keep_the_mean_and_cut_the_error():
    rng = np.random.default_rng(1)
    x, rest = rng.normal(size=(2, 2000, 40))
    terms = (x + 0.3 * rest) ** 2
    means = [controlled(t, (c**2 - 1)[:, None]).mean() for t, c in zip(terms, x, strict=True)]
    assert np.mean(means) == pytest.approx(1.09, abs=3.3 * np.std(means) / np.sqrt(2000))
    assert np.std(means) < 0.6 * terms.mean(axis=1).std()


def test_a_known_gain_is_found_with_far_less_error_than_the_plain_ratio_has():
    """SDs of 1 and 4 at the optimum give (1 + 4)²/(2 + 32) of the variance at 1:1."""
    design = {"kind": "fixed", "initial_probability": 0.8, "balance": None}
    changes = {"mean": "arm", "sd": "1 + 3 * arm", "noise": "normal", "compare": ["blocks"]}
    chosen = scenario("skewed", designs=["oracle"], estimators=["adl_tmle"], **changes)
    study = study_of(chosen, 200)
    results = replicate(study, workers=1)
    report = summarize(study, Truth.of(chosen, study.population), results)
    found, errors = report.best_practice, report.best_practice.mc_error
    assert found.variance_ratio == pytest.approx(25 / 34, abs=3.3 * errors["variance_ratio"])
    assert errors["variance_ratio"] < errors["plain_variance_ratio"] / 2
    ours, theirs = results.values[:, 0, 0, 0, 0], results.values[:, 1, 0, 0, 1]
    assert found.plain_variance_ratio == pytest.approx(ours.var() / theirs.var())
    assert 230 < found.patients_needed < 200 * 34 / 25 + 3.3 * errors["patients_needed"]
    assert f"needs {found.patients_needed:.0f} ±" in report.verdicts[0]
    assert report.verdicts[0].endswith("fewer.")

    # The same ratio the wrong way round loses, and the report says so.
    design |= {"initial_probability": 0.21}
    wrong = scenario("skewed", design=design, estimators=["adl_tmle"], **changes)
    assert "There is no gain: gbar needs" in simulate(wrong, 50, 1, workers=1).verdicts[0]
