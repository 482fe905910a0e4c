"""The variance model, on made-up outcomes whose variances are known."""

import numpy as np
import pytest

from gbar.learners.additive import Regression
from gbar.learners.basis import Basis
from gbar.learners.variance import fit_mean, fit_spread, squared_residuals, variances


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def expanded(covariates):
    basis = Basis.fit(covariates, [0] * covariates.shape[1], [False] * covariates.shape[1])
    return basis, basis.expand(covariates)


def neyman_shares(covariates, arm, y):
    basis, features = expanded(covariates)
    regression, y = Regression.of(features, arm, basis.layout), (y - y.min()) / np.ptp(y)
    squares = squared_residuals(regression, fit_mean(regression, y, basis.layout), arm, y)
    sd = np.sqrt(variances(fit_spread(regression, squares, basis.layout), features))
    return sd[:, 1] / sd.sum(axis=1)


def test_a_variance_that_is_not_monotone_is_learned(rng):
    x, arm = rng.uniform(-2, 2, (6000, 3)), np.arange(6000) % 2
    sd = np.exp(0.8 * np.cos(1.5 * x[:, 1]))
    y = 5 * np.sin(2 * x[:, 0]) + np.where(arm, sd, 1) * rng.normal(size=6000)
    assert np.sqrt(np.mean((neyman_shares(x, arm, y) - sd / (1 + sd)) ** 2)) < 0.035


def test_a_variance_pattern_that_both_arms_share_leaves_the_allocation_equal(rng):
    x, arm = rng.normal(size=(2000, 2)), np.arange(2000) % 2
    shares = neyman_shares(x, arm, np.exp(0.5 * x[:, 0]) * rng.normal(size=2000))
    assert np.abs(shares - 0.5).max() < 0.03


def test_a_variance_that_spans_orders_of_magnitude_is_learned(rng):
    x, arm = rng.normal(size=(500, 3)), np.arange(500) % 2
    sds = np.exp(np.outer(x[:, 0], [-1, 1]))
    shares = neyman_shares(x, arm, sds[np.arange(500), arm] * rng.normal(size=500))
    assert np.sqrt(np.mean((shares - sds[:, 1] / sds.sum(axis=1)) ** 2)) < 0.08  # 0.31 at 1:1


def test_rare_large_outcomes_seldom_move_the_allocation(rng):
    """Among zeros, the logs of the squares echo any chance term of the fitted mean."""
    costs = []
    for _ in range(100):
        x, y = rng.normal(size=(200, 4)), (rng.random(200) < 0.1) * rng.gamma(4, size=200)
        shares = neyman_shares(x, np.arange(200) % 2, y)
        costs.append(np.mean(0.25 / (shares * (1 - shares))))
    assert np.mean(costs) < 1.01  # the variance against 1:1


def test_one_wild_outcome_is_no_evidence_of_unequal_variances(rng):
    x, arm, y = rng.normal(size=(200, 3)), np.arange(200) % 2, rng.normal(size=200)
    y[np.argmax(x[:, 0])] = 1e9
    assert np.abs(neyman_shares(x, arm, y) - 0.5).max() < 1e-9
