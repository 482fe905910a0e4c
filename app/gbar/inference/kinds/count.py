"""Counts over unequal exposure. An arm's rate is its mean count over its mean exposure.

No distribution is assumed, so overdispersion only widens the interval.
"""

from typing import Any

import numpy as np

from gbar.arrays import Floats
from gbar.errors import NotEstimable
from gbar.inference.initial import Modelling
from gbar.inference.kinds.method import Method, Point, Start, Summary
from gbar.inference.regression import EVENTS_A_COLUMN, Fit, Model
from gbar.inference.sample import Sample


def _rate(means: Any) -> Any:
    return means[0] / means[1]


def _log_ratio(first: Any, second: Any) -> Any:
    if min(_rate(first).real, _rate(second).real) <= 0:
        raise NotEstimable(
            "A ratio cannot be formed while one arm has no events. `rate_difference` can."
        )
    return np.log(_rate(first) / _rate(second))


def _observed(sample: Sample) -> Floats:
    """The counts and the exposures, as 2 × units. Both are 0 where the outcome is missing."""
    exposures = np.ones(len(sample)) if sample.extents is None else sample.extents
    return np.where(sample.observed, [sample.outcomes, exposures], 0.0)


def _negative_binomial(x: Floats, units: Sample, weights: Floats) -> Fit:
    """The coefficients and the dispersion in turn, which hardly depend on each other."""
    from scipy.optimize import minimize_scalar
    from statsmodels.genmod.families import NegativeBinomial
    from statsmodels.genmod.generalized_linear_model import GLM

    (y, exposure), weights = _observed(units), weights[:, 0]

    def loss(log_dispersion: float, means: Floats) -> float:
        return -float(NegativeBinomial(alpha=np.exp(log_dispersion)).loglike(y, means, weights))

    means, start = exposure * y.sum() / exposure.sum(), None
    for _ in range(4):
        best = minimize_scalar(loss, bounds=(-12, 6), args=(means,), method="bounded")
        errors = NegativeBinomial(alpha=np.exp(best.x))
        found = GLM(y, x, errors, exposure=exposure, var_weights=weights).fit(start, tol=1e-6)
        means, start = found.mu, found.params
    if not found.converged:
        raise ArithmeticError("the likelihood has no maximum")
    information = weights * means**2 / errors.variance(means)
    return Fit(
        found.params, found.normalized_cov_params, information * (y / means - 1), information
    )


class Rates(Method):
    of_one_arm = {"rate_difference": _rate}
    of_two_arms = {"rate_ratio": _log_ratio}

    def fit(self, sample: Sample, modelling: Modelling) -> Start:
        """A model of the events beyond what the exposure predicts, which is all that a rate needs.

        They are in units of the arm's mean, so that a covariate can multiply every arm's alike.
        """
        observed, working = _observed(sample), np.full(len(sample), np.nan)
        for arm in np.unique(sample.arms[sample.observed, 0]):
            own = sample.observed & (sample.arms[:, 0] == arm)
            counts, exposures = observed[:, own]
            relative = counts / counts.mean() if counts.any() else exposures / exposures.mean()
            working[own] = relative - exposures / exposures.mean()
        return Start.of(sample, working, modelling)

    def conventional(self, sample: Sample) -> Model:
        return Model(
            "Negative binomial regression (a rate ratio)",
            _negative_binomial,
            lambda counts: np.count_nonzero(counts) / EVENTS_A_COLUMN,
            is_ratio=True,
            unreachable=(0,),
            estimand="rate_ratio",
        )

    def summary(
        self, sample: Sample, design: Floats, start: Start, arm: int, targeted: bool, estimand: str
    ) -> Summary:
        observed, weights = _observed(sample), start.weights(sample, design, arm)
        count, exposure = observed[:, weights > 0].mean(axis=1)
        means = np.array([count * (1 + start.outcome[:, arm]), np.full(len(sample), exposure)])
        if targeted:
            means += ((observed - means) @ weights / weights.sum())[:, None]
        return Summary.of(means, weights * (observed - means), start)

    def profile(
        self, sample: Sample, design: Floats, start: Start, arm: int, targeted: bool, alpha: float
    ) -> list[Point]:
        alone = np.eye(len(sample.arm_names))[arm]
        rate = self.estimate(sample, design, start, targeted, "rate_difference", alone)
        units = int(np.sum(sample.observed & (sample.arms[:, 0] == arm)))
        return [Point.of(sample.kind.measure, rate, units, alpha, (0, np.inf))]
