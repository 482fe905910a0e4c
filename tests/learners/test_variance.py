"""The variance model, on made-up outcomes whose variances are known."""

import numpy as np
import pytest

from gbar.design.fitting import Lesson, design_basis, fit_variances
from gbar.learners.variance import variances


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def fitted_sds(covariates, arm, y, link="identity", levels=None):
    """Units × arms."""
    levels = levels or [0] * covariates.shape[1]
    basis = design_basis(covariates, levels, [False] * len(levels), 0)
    features = basis.expand(covariates)
    lesson = Lesson([basis], [features], np.arange(len(y)), arm[:, None], y, designs=None)
    ((model,),) = fit_variances([lesson], link, len(set(arm)))
    return np.sqrt(variances(model, features))


def neyman_shares(covariates, arm, y):
    sd = fitted_sds(covariates, arm, y)
    return sd[:, 1] / sd.sum(axis=1)


def bound(true_sds, assumed_sds):
    """The arms' summed variance, at shares in proportion to `assumed_sds`."""
    return np.mean(np.sum(true_sds**2 / assumed_sds, axis=1) * assumed_sds.sum(axis=1))


def noise(rng, kind, count):
    """Of mean 0 and variance 1."""
    return {
        "normal": rng.normal(size=count),
        "student": rng.standard_t(5, count) * np.sqrt(3 / 5),
        "lognormal": (np.exp(rng.normal(size=count) - 0.5) - 1) / np.sqrt(np.expm1(1)),
        "zeros": ((rng.random(count) < 0.1) * rng.gamma(4, size=count) - 0.4) / np.sqrt(1.84),
    }[kind]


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


@pytest.mark.parametrize("ratio", [1, 3, 10])
def test_a_large_trial_gives_the_standard_deviations_on_the_outcomes_scale(rng, ratio):
    x, arm, sds = rng.normal(size=(8000, 2)), np.arange(8000) % 2, np.array([7, 7 * ratio])
    found = fitted_sds(x, arm, 100 + 5 * x[:, 0] + sds[arm] * rng.normal(size=8000))
    assert found.mean(axis=0) == pytest.approx(sds, rel=4 / np.sqrt(8000))  # four standard errors


@pytest.mark.parametrize(
    ("kind", "sd"),
    [
        ("lognormal", lambda x, arm: 1 + 2 * arm + 0 * x),
        ("lognormal", lambda x, arm: np.exp(x * (arm - 0.5))),
        ("student", lambda x, arm: 1 + 3 * (arm == (x > 0))),
    ],
)
def test_most_of_the_gain_is_found_under_heavy_tails_and_at_a_jump(rng, kind, sd):
    found, arm = [], np.arange(400) % 2
    for _ in range(20):
        x = rng.normal(size=(400, 5))
        sds = sd(x[:, :1], np.arange(2))
        y = x[:, 0] + sd(x[:, 0], arm) * noise(rng, kind, 400)
        equal, best = bound(sds, np.ones_like(sds)), bound(sds, sds)
        found.append((equal - bound(sds, fitted_sds(x, arm, y))) / (equal - best))
    assert np.mean(found) > 0.7


@pytest.mark.parametrize("kind", ["normal", "student", "lognormal", "zeros"])
@pytest.mark.parametrize(("arms", "levels"), [(2, [0] * 4), (2, [0, 20]), (6, [0] * 4)])
def test_equal_variances_seldom_move_the_allocation(rng, kind, arms, levels):
    costs, count = [], 100 * arms
    for _ in range(200 // arms):
        x = np.array([rng.integers(k, size=count) if k else rng.normal(size=count) for k in levels])
        sds = fitted_sds(x.T, np.arange(count) % arms, noise(rng, kind, count), levels=levels)
        costs.append(bound(np.ones_like(sds), sds) / arms**2)
    assert np.mean(costs) < 1.01  # of one fit; a trial averages many


def test_binary_outcomes_seldom_move_the_shares_of_many_small_arms(rng):
    costs = []
    for _ in range(30):
        x, y = rng.normal(size=(300, 3)), 1.0 * (rng.random(300) < 0.15)
        sds = fitted_sds(x, np.arange(300) % 6, y, "logit")
        costs.append(bound(np.ones_like(sds), sds) / 36)
    assert np.mean(costs) < 1.01


def test_three_arms_get_nearly_their_best_shares(rng):
    w, arm = rng.random((600, 1)), np.arange(600) % 3
    sds = np.hstack([np.ones_like(w), 1 + 3 * w, 4 - 3 * w])
    y = w[:, 0] + sds[np.arange(600), arm] * rng.normal(size=600)
    assert bound(sds, fitted_sds(w, arm, y)) < 1.02 * bound(sds, sds)  # 1.24 at equal shares


@pytest.mark.parametrize("kind", ["lognormal", "zeros"])
def test_an_arm_that_only_has_another_shape_keeps_its_share(rng, kind):
    """Its typical residual is far smaller than the other arm's, and its variance the same."""
    costs, arm = [], np.arange(2000) % 2
    for _ in range(30):
        y = np.where(arm, noise(rng, kind, 2000), rng.normal(size=2000))
        sds = fitted_sds(np.empty((2000, 0)), arm, y)
        costs.append(bound(np.ones_like(sds), sds) / 4)
    assert np.mean(costs) < 1.01


def test_a_difference_in_the_rare_large_outcomes_alone_is_learned(rng):
    arm = np.arange(3000) % 2
    y = (rng.random(3000) < 0.1) * rng.gamma(4, size=3000) * (1 + 2 * arm)
    assert neyman_shares(np.empty((3000, 0)), arm, y) == pytest.approx(0.75, abs=0.07)


def test_an_arm_with_no_events_yet_is_not_written_off():
    arm, y = np.arange(60) % 2, np.zeros(60)
    y[[1, 3, 5, 7]] = 1, 2, 3, 4
    assert neyman_shares(np.empty((60, 0)), arm, y).max() < 0.6


def test_one_wild_outcome_is_no_evidence_of_unequal_variances(rng):
    x, arm, y = rng.normal(size=(200, 3)), np.arange(200) % 2, rng.normal(size=200)
    y[np.argmax(x[:, 0])] = 1e9
    assert np.abs(neyman_shares(x, arm, y) - 0.5).max() < 1e-9


@pytest.mark.parametrize("arms", [2, 5])
def test_outcomes_without_noise_give_finite_variances(rng, arms):
    x, arm = rng.normal(size=(100, 2)), np.arange(100) % arms
    with np.errstate(over="raise", divide="raise", invalid="raise"):
        for y in (np.ones(100), 1.0 * arm, x[:, 0], (arm == 1) * rng.normal(size=100)):
            sds = fitted_sds(x, arm, y)
            assert np.isfinite(sds).all() and (sds > 0).all()


def test_the_outcomes_unit_and_the_order_of_the_rows_change_no_share(rng):
    x, arm = rng.normal(size=(300, 3)), np.arange(300) % 2
    y, order = np.exp(x[:, 0] * (arm - 0.5)) * noise(rng, "lognormal", 300), rng.permutation(300)
    shares = neyman_shares(x, arm, y)
    assert np.ptp(shares) > 0.3
    assert neyman_shares(x[order], arm[order], 7 - 1e6 * y[order]) == pytest.approx(shares[order])
