"""The one fit to all units, against ANCOVA, Welch's test, plain refits and known truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gbar.inference.estimands import Estimand
from gbar.inference.initial import Modelling, fit_initial
from gbar.inference.sample import Sample
from gbar.learners.means import fit_means
from gbar.learners.outcome import Predictors
from gbar.protocol.kinds import KINDS


def analysed(x, arm, y, sites=None, model="spline", share=0.5):
    width = x.shape[1]
    sample = Sample(x, (0,) * width, (width,), arm[:, None], y, KINDS["continuous"], sites=sites)
    design = np.tile([1 - share, share], (len(y), 1, 1))
    return Estimand().estimate(sample, design, fit_initial(sample, Modelling(model)))


def ancova(x, arm, y, sites=None):
    indicators = np.ones(len(y)) if sites is None else sites[:, None] == np.unique(sites)
    return sm.OLS(y, np.c_[arm, x, indicators].astype(float)).fit()


def test_the_glm_is_ancova():
    rng = np.random.default_rng(1)
    x, arm = rng.normal(size=(150, 3)), np.arange(150) % 2
    y = x @ [1, -2, 0] + arm + rng.normal(size=150)
    found, expected = analysed(x, arm, y, model="glm"), ancova(x, arm, y)
    assert found.value == pytest.approx(expected.params[0], abs=1e-6)
    assert found.std_error == pytest.approx(expected.bse[0], rel=0.002)


def test_with_no_covariates_the_result_is_welchs():
    rng = np.random.default_rng(2)
    arm = 1 * (rng.random(60) < 0.7)
    y = rng.normal(arm, 1 + 2 * arm)
    found, welch = analysed(np.empty((60, 0)), arm, y, share=0.7), stats.ttest_ind
    assert found.value == pytest.approx(y[arm == 1].mean() - y[arm == 0].mean(), abs=1e-9)
    expected = welch(y[arm == 1], y[arm == 0], equal_var=False).statistic
    assert found.value / found.std_error == pytest.approx(expected, rel=1e-6)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_order_of_rows_and_the_names_of_sites_change_nothing(seed):
    rng = np.random.default_rng(seed)
    x, arm, sites = rng.normal(size=(80, 3)), np.arange(80) % 2, rng.integers(6, size=80)
    y = x[:, 0] ** 2 + x[:, 1] + sites / 3 + rng.normal(size=80)
    rows, renamed = rng.permutation(80), rng.permutation(6)[sites]
    first, second = analysed(x, arm, y, sites), analysed(x[rows], arm[rows], y[rows], renamed[rows])
    assert second.value == pytest.approx(first.value, abs=1e-6)
    assert second.std_error == pytest.approx(first.std_error, rel=1e-6)


def test_without_a_design_the_scaled_residuals_are_those_of_leaving_each_unit_out():
    rng = np.random.default_rng(3)
    x, arm = rng.normal(size=(60, 2)), np.arange(60) % 2
    y = x @ [1, 0.5] + rng.normal(size=60)
    means, smoother = fit_means(Predictors(x, (0, 0)), arm, y, "identity", "glm")
    left_out = ancova(x, arm, y).get_influence().resid_press
    found = (y - means[np.arange(60), arm]) * smoother.residual_scale(arm)
    assert found == pytest.approx(left_out, abs=1e-6)


@pytest.mark.parametrize("site_count", [12, 30])
def test_small_trials_lose_nothing_to_ancova_and_know_their_variance(site_count):
    rng, trials = np.random.default_rng(4), 250
    ours, errors, theirs = np.empty((3, trials))
    for trial in range(trials):
        x, arm = rng.normal(size=(120, 7)), rng.integers(2, size=120)
        sites = np.arange(120) % site_count
        y = (
            x @ np.linspace(0, 0.6, 7)
            + rng.normal(0, 0.5, site_count)[sites]
            + rng.normal(size=120)
        )
        fitted = analysed(x, arm, y, sites)
        ours[trial], errors[trial] = fitted.value, fitted.std_error
        theirs[trial] = ancova(x, arm, y, sites).params[0]
    excess, unexplained = ours**2 - theirs**2, ours**2 - errors**2
    assert excess.mean() < 2 * stats.sem(excess)
    assert abs(unexplained.mean()) < 3 * stats.sem(unexplained)


def test_a_balanced_trial_gets_the_narrower_interval():
    rng = np.random.default_rng(5)
    x, noise = np.repeat(rng.normal(size=(30, 4)), 2, axis=0), rng.normal(size=60)
    y, paired = x.sum(axis=1) + noise, np.arange(60) % 2
    tilted = 1 * (x[:, 0] + rng.normal(size=60) > 0)
    widening = analysed(x, tilted, y).std_error / analysed(x, paired, y).std_error
    expected = ancova(x, tilted, y).bse[0] / ancova(x, paired, y).bse[0]
    assert expected > 1.1
    assert widening == pytest.approx(expected, rel=0.05)
