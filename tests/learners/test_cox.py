import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter

from gbar.learners.cox import Cox, Stratum
from gbar.learners.hazard import HazardLearner
from gbar.learners.outcome import Predictors


def patients(count):
    rng = np.random.default_rng(1)
    x, arm = rng.normal(size=(count, 2)), rng.integers(2, size=count)
    time = rng.exponential(np.exp(-x @ [0.8, -0.4] - arm))
    loss = rng.exponential(2, count)
    return x, arm, np.minimum(time, loss), time <= loss, rng.uniform(1, 3, count)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ties", [False, True])
def test_a_weighted_stratified_fit_is_lifelines(ties):
    x, arm, days, event, weights = patients(200)
    days = np.ceil(days * 5) if ties else days
    groups = [np.flatnonzero(arm == level) for level in (0, 1)]
    cox = Cox([Stratum(own, days[own], event[own], weights[own]) for own in groups], 200)
    coefficients, information = cox.fit(x, np.zeros(2), close=1e-12)
    frame = pd.DataFrame(
        {"a": x[:, 0], "b": x[:, 1], "arm": arm, "t": days, "d": event, "w": weights}
    )
    theirs = CoxPHFitter().fit(frame, "t", "d", strata="arm", weights_col="w", robust=not ties)
    assert coefficients == pytest.approx(theirs.params_.to_numpy(), abs=1e-5)
    bread = np.linalg.inv(information)
    pulls = cox.scores(x, coefficients) @ bread
    variances = bread.diagonal() if ties else (pulls**2).sum(axis=0)
    assert np.sqrt(variances) == pytest.approx(theirs.standard_errors_.to_numpy(), rel=1e-4)


def test_the_hazard_model_finds_the_true_risks_and_keeps_the_time_term_apart():
    x, arm, days, event, _ = patients(4000)
    learner = HazardLearner(Predictors(x[:, :1], (0,), order=x[:, 1].argsort().argsort()), True)
    found = learner.hazard(arm, days, event)
    assert np.std(np.log(found.risk) - 0.8 * x[:, :1]) < 0.1
    assert np.std(np.log(found.drift) + 0.4 * x[:, 1]) < 0.15
