"""The hand-written numerics against SciPy, scikit-learn and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.interpolate import CubicSpline
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from gbar.learners.additive import Caution, Regression
from gbar.learners.basis import Basis, Layout
from gbar.learners.means import assign_folds, fit_means
from gbar.learners.outcome import Predictors
from gbar.learners.ridge import Ridge, penalised_glm


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def expanded(covariates):
    basis = Basis.fit(covariates, [0] * covariates.shape[1], [False] * covariates.shape[1])
    return basis, basis.expand(covariates)


def test_the_basis_spans_the_natural_cubic_splines_on_its_knots(rng):
    x = rng.gamma(2, size=(400, 1))
    basis, features = expanded(x)
    term = basis.terms[0]
    knots = term.center + term.scale * np.array(term.knots)
    inside = (knots[0] <= x[:, 0]) & (x[:, 0] <= knots[-1])
    spline = CubicSpline(knots, rng.normal(size=len(knots)), bc_type="natural")(x[inside, 0])
    fitted = features[inside] @ np.linalg.lstsq(features[inside], spline)[0]
    assert fitted == pytest.approx(spline, abs=1e-9)
    assert np.corrcoef(features[:, 1:].T) == pytest.approx(np.eye(5), abs=1e-6)


VALUES = st.floats(-1e100, 1e100) | st.sampled_from([0.0, 1.0, 1e9, 1e-9, np.nan])


@given(arrays(float, st.tuples(st.integers(1, 40), st.just(2)), elements=VALUES), VALUES)
def test_any_numbers_expand_to_tame_features(covariates, later):
    basis = Basis.fit(covariates, [0, 0], [True, True])
    rows = np.vstack([covariates, [later, -later]])
    features = basis.expand(rows)
    assert np.abs(features).max() < 1e6
    assert features.shape[1] == basis.layout.sizes.sum()


@pytest.mark.parametrize("link", ["logit", "log"])
def test_glms_match_statsmodels(rng, link):
    design = sm.add_constant(rng.normal(size=(500, 3)))
    eta = design @ [-0.5, 1, -0.7, 0]
    if link == "logit":
        y, family = 1.0 * (rng.random(500) < expit(eta)), sm.families.Binomial()
    else:
        y, family = np.exp(eta) * rng.chisquare(1, 500), sm.families.Gamma(sm.families.links.Log())
    expected = sm.GLM(y, design, family).fit(tol=1e-12).params
    assert penalised_glm(design, y, np.zeros(4), link) == pytest.approx(expected, abs=1e-4)


def test_each_of_a_stack_of_glms_gets_the_fit_that_it_would_get_alone(rng):
    """They need from one step to a dozen."""
    designs = np.array([sm.add_constant(rng.normal(size=(80, 2))) for _ in range(4)])
    y = 1.0 * (rng.random((4, 80)) < expit(designs[..., 1] * [[0], [1], [50], [0]] - 2))
    y[3], penalties = 0, np.tile([0, 0.01, 0.01], (4, 1))
    alone = [penalised_glm(*own, "logit") for own in zip(designs, y, penalties, strict=True)]
    assert penalised_glm(designs, y, penalties, "logit") == pytest.approx(np.array(alone))


def test_a_penalised_logistic_fit_matches_scikit_learn(rng):
    x = rng.normal(size=(200, 3))
    y = 1.0 * (rng.random(200) < expit(x @ [1, -1, 0]))
    expected = LogisticRegression(C=0.1, tol=1e-10).fit(x, y)
    found = penalised_glm(sm.add_constant(x), y, np.array([0, 10, 10, 10.0]), "logit")
    assert found == pytest.approx([*expected.intercept_, *expected.coef_[0]], abs=1e-4)


@pytest.mark.parametrize("shares", [[0.7, 0.3], [0.4, 0.1, 0.2, 0.3]])
def test_with_no_caution_each_arm_gets_its_own_least_squares_fit(rng, shares):
    features = sm.add_constant(rng.normal(2, size=(120, 3)))
    arm = rng.choice(len(shares), 120, p=shares)
    y, layout = rng.normal(size=120), Layout.of([[1.0]] * 4)
    model = Regression.of(features, arm, layout, len(shares)).fit(
        y, "identity", Caution.uniform(layout, 0, 0, 0)
    )
    for level in range(len(shares)):
        expected = sm.OLS(y[arm == level], features[arm == level]).fit().params
        assert model.coefficients[level] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("z", "kept"), [(1.9, 0), (3, 1 - 4 / 9), (10, 1 - 4 / 100)])
def test_a_lone_term_is_shrunk_by_its_evidence(z, kept):
    count, layout = 10**6, Layout.of([[1.0], [1.0]])
    moment = np.array([0, z * np.sqrt(count)])
    gram = count * np.eye(2)
    chosen = Ridge(gram.diagonal(), gram.__getitem__, count, layout).select(
        moment, count + z * z, np.array([0, 4.0])
    )
    # The prior variance is chosen on a grid, whose steps move the factor by up to 0.05.
    assert chosen.coefficients[1:].sum() * count / moment[1] == pytest.approx(kept, abs=0.05)


def test_a_users_model_is_fitted_on_the_other_folds(rng):
    x, arm = rng.uniform(size=(150, 2)), 1 * (rng.random(150) < 0.5)
    y = x @ [1, -2] + arm + rng.normal(size=150)
    y[:9] = np.nan
    found, _ = fit_means(Predictors(x, (0, 0)), arm, y, "identity", LinearRegression())
    folds = assign_folds(arm, ~np.isnan(y))
    for fold in range(5):
        train = (folds != fold) & ~np.isnan(y)
        fitted = LinearRegression().fit(np.c_[arm, x][train], y[train])
        for level in (0, 1):
            expected = fitted.predict(np.c_[np.full(150, level), x][folds == fold])
            assert found[folds == fold, level] == pytest.approx(expected, abs=1e-7)


def test_the_spline_finds_the_few_covariates_that_matter_among_fifty(rng):
    x, arm = rng.normal(size=(500, 50)), np.arange(500) % 2
    mean = 2 * x[:, 0] + x[:, 1] ** 2 + arm * x[:, 2]
    y = mean + rng.normal(size=500)
    found, _ = fit_means(Predictors(x, (0,) * 50), arm, y, "identity", "spline")
    assert np.mean((found[np.arange(500), arm] - mean) ** 2) < 0.25  # of a signal of 6.5


def test_the_super_learner_finds_an_interaction_that_the_spline_cannot(rng):
    x, arm = rng.uniform(-1, 1, (400, 2)), np.arange(400) % 2
    mean = 2 * np.sign(x[:, 0] * x[:, 1])
    y, predictors = (
        mean + rng.normal(size=400),
        Predictors(x, (0, 0), order=np.arange(400.0)),
    )
    spline, stacked = (
        np.mean(
            (fit_means(predictors, arm, y, "identity", model)[0][np.arange(400), arm] - mean) ** 2
        )
        for model in ("spline", "super_learner")
    )
    assert stacked < spline / 2
