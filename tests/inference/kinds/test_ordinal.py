import numpy as np
import pytest
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from gbar.errors import NotEstimable
from gbar.inference.conventional import conventional
from gbar.inference.profiles import profiles
from tests.support.kinds import ORDINAL, Trial, at_once, protocol


def fixed(covariates=0, cuts=(-2, -0.5, 0.5, 2), count=300):
    rng = np.random.default_rng(1)
    w = rng.normal(size=(count, covariates))
    latent = 2 * w.sum(axis=1, keepdims=True) + rng.logistic([0, 0.6], size=(count, 2))
    trial = Trial.run(protocol(ORDINAL, covariates), w, at_once(np.digitize(latent, cuts)), rng)
    cohort = trial.engine.cohort
    return trial, [cohort.outcomes[cohort.arms[:, 0] == arm] for arm in (0, 1)]


def test_with_no_covariates_it_is_mann_and_whitney_s_with_delong_s_error():
    trial, (control, treated) = fixed()
    wins = (np.sign(treated[:, None] - control) + 1) / 2
    variance = sum(wins.mean(axis=1 - a).var(ddof=1) / wins.shape[a] for a in (0, 1))
    found, odds = trial.estimate(), trial.estimate(estimand="win_odds")
    assert found.estimand == "win_probability"
    assert found.estimate == pytest.approx(stats.mannwhitneyu(treated, control)[0] / wins.size)
    assert found.std_error == pytest.approx(variance**0.5, rel=1e-3)
    assert special.logit([found.estimate, found.ci_low]) == pytest.approx(
        np.log([odds.estimate, odds.ci_low])
    )
    assert found.p_value == odds.p_value and (found.p_value < 0.05) == (found.ci_low > 0.5)


def test_the_odds_ratio_is_the_geometric_mean_over_the_cuts():
    trial, (control, treated) = fixed()
    logs = [
        special.logit((treated > k).mean()) - special.logit((control > k).mean()) for k in range(4)
    ]
    assert trial.estimate(estimand="odds_ratio").estimate == pytest.approx(np.exp(np.mean(logs)))


def test_a_level_that_nobody_has_stops_only_the_odds_ratio():
    trial, _ = fixed(1, cuts=(-99, -0.5, 0.5, 2))
    assert 0.5 < trial.estimate().estimate < 0.7
    with pytest.raises(NotEstimable, match="worst level"):
        trial.estimate(estimand="odds_ratio")


def test_the_bars_are_distributions_that_give_the_estimate():
    trial, outcomes = fixed(2, cuts=(-2, 0, 0, 2), count=60)
    analysis = trial.analysis()
    drawn = profiles(analysis, *trial.ask(analysis), 0.05)
    control, treated = shares = np.array([[p.estimate for p in arm.points] for arm in drawn])
    assert shares.sum(axis=1) == pytest.approx(1) and not shares[:, 2].round(9).any()
    assert treated @ (control.cumsum() - control / 2) == pytest.approx(trial.estimate().estimate)
    expected = [(level, np.sum(outcomes[0] == k)) for k, level in enumerate(ORDINAL["levels"])]
    assert [(point.at, point.units) for point in drawn[0].points] == expected


def test_the_conventional_analysis_is_statsmodels():
    analysis = fixed(2)[0].analysis()
    sample = analysis.sample
    found = conventional(sample, analysis.average_design, None, "win_probability", (-1, 1))
    model = OrderedModel(sample.outcomes, np.c_[sample.arms, sample.covariates], distr="logit")
    theirs = model.fit(method="newton", disp=False)
    assert (np.log(found.estimate), found.std_error / found.estimate) == pytest.approx(
        (theirs.params[0], theirs.bse[0]), rel=1e-3
    )
