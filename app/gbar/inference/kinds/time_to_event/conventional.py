"""Cox's regression and the log-rank test, on all the follow-up, even past the horizon."""

import numpy as np
from scipy.special import chdtrc

from gbar.arrays import Floats
from gbar.inference.regression import EVENTS_A_COLUMN, NEGLIGIBLE_PENALTY, Fit, Model
from gbar.inference.sample import Sample
from gbar.learners.cox import Cox, Stratum


def _likelihood(units: Sample, weights: Floats) -> Cox:
    """A risk set lies within one interval, so weights that change with those make them strata."""
    assert units.extents is not None
    days, strata = units.extents, []
    interval = np.searchsorted(units.kind.times[: weights.shape[1] - 1], days)
    for k in np.unique(interval[units.outcomes == 1]):
        rows = np.flatnonzero(interval >= k)
        event = (units.outcomes[rows] == 1) & (interval[rows] == k)
        strata.append(Stratum(rows, days[rows], event, weights[rows, k]))
    return Cox(strata, len(units))


def _regression(x: Floats, units: Sample, weights: Floats) -> Fit:
    cox, x = _likelihood(units, weights), x - x.mean(axis=0)
    coefficients, information = cox.fit(x, np.full(x.shape[1], NEGLIGIBLE_PENALTY), close=1e-8)
    return Fit(coefficients, np.linalg.inv(information), cox.scores(x, coefficients))


def _log_rank(units: Sample, weights: Floats | None) -> float:
    """With weights, it is the robust score test of the weighted model."""
    arm = units.arms[:, :1] == units.arms[0, 0]
    if weights is None:
        from statsmodels.duration.survfunc import survdiff

        return float(chdtrc(1, survdiff(units.extents, units.outcomes, arm[:, 0])[0]))
    scores = _likelihood(units, weights).scores(arm * 1.0, np.zeros(1))
    return float(chdtrc(1, scores.sum() ** 2 / np.sum(scores**2)))


COX = Model(
    "Cox regression (a conditional hazard ratio)",
    _regression,
    lambda events: events.sum() / EVENTS_A_COLUMN,
    is_ratio=True,
    unreachable=(0,),
    robust="sandwich",
    estimand="hazard_ratio",
    log_rank=_log_rank,
)
