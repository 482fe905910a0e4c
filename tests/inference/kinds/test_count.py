import numpy as np
import pytest
from statsmodels.api import GLM, NegativeBinomial, families

from gbar.errors import NotEstimable
from gbar.inference.conventional import conventional
from tests.support.kinds import COUNT, Trial, at_once, protocol


def fixed(covariates=0, rates=(2, 1.2), count=400):
    rng = np.random.default_rng(1)
    w, exposure = rng.normal(size=(count, covariates)), rng.uniform(0.2, 2, (count, 2))
    frailty = rng.gamma(1, 1, (count, 2)) * np.exp(w.sum(axis=1, keepdims=True) / 2)
    known = at_once(rng.poisson(exposure * rates * frailty), exposure)
    return Trial.run(protocol(COUNT, covariates), w, known, rng)


def test_with_no_covariates_the_rates_are_crude_and_the_error_is_robust():
    trial = fixed()
    sample = trial.analysis().sample
    x = np.c_[sample.arms, np.ones(400)]
    model = GLM(sample.outcomes, x, families.Poisson(), exposure=sample.extents)
    robust, found = model.fit(cov_type="HC0"), trial.estimate()
    assert found.estimand == "rate_ratio"
    assert found.estimate == pytest.approx(np.exp(robust.params[0]))
    assert found.std_error / found.estimate == pytest.approx(robust.bse[0], rel=0.005)
    assert robust.bse[0] > 1.4 * model.fit().bse[0]
    difference = np.exp(robust.params.sum()) - np.exp(robust.params[1])
    assert trial.estimate(estimand="rate_difference").estimate == pytest.approx(difference)


def test_an_arm_with_no_events_has_a_difference_but_no_ratio():
    trial = fixed(1, rates=(2, 0))
    assert trial.estimate(estimand="rate_difference").ci_high < 0
    with pytest.raises(NotEstimable, match="no events"):
        trial.estimate()


def test_the_conventional_analysis_is_the_negative_binomial_s():
    analysis = fixed(2).analysis()
    sample = analysis.sample
    found = conventional(sample, analysis.average_design, None, "rate_difference", (-1, 1))
    x = np.c_[sample.arms, sample.covariates, np.ones(400)]
    theirs = NegativeBinomial(sample.outcomes, x, exposure=sample.extents).fit(disp=False)
    assert found.estimand == "rate_ratio"
    assert np.log(found.estimate) == pytest.approx(theirs.params[0], abs=1e-4)
    assert found.std_error / found.estimate == pytest.approx(theirs.bse[0], rel=0.02)
