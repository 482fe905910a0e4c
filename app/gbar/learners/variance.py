"""The outcome's conditional variances, shrunk toward equality until the evidence says otherwise.

An arm that starts with few events looks quiet, gets fewer patients and stays underestimated. So a
difference between the arms is judged against its standard error *were they equal*. That error is
large when events are few or tails heavy, which is just when the trap is open.
"""

import math

import numpy as np

from gbar.arrays import Floats, Ints
from gbar.learners.additive import ArmModel, Caution, Regression
from gbar.learners.basis import Layout

_ARM_CAUTION = 4.0  # adapt from |z| = 2
_MEAN_CAUTION = 2.0
_FLOOR = 1e-4  # of the mean square, so that a constant arm has a finite log variance
_LOG_SHIFT = 0.1  # of the median square, so that residuals near 0 add no noise to the logs
_NORMAL_KURTOSIS = 3.0
_LEAST_GAIN = 1.2  # the factor by which a rough fit must lower the residuals' kurtosis


def variance_caution(layout: Layout) -> Caution:
    """Each further block is another chance of a false signal, so all must show more."""
    covariate = _ARM_CAUTION + 2 * math.log(len(layout.sizes))
    return Caution.uniform(layout, _ARM_CAUTION, covariate, covariate)


def fit_mean(regression: Regression, y: Floats, layout: Layout) -> ArmModel:
    """Robust, since a curve that chased one outlier would spread it over its arm's residuals."""
    caution = Caution.uniform(layout, 0, _MEAN_CAUTION, _MEAN_CAUTION)
    return regression.fit(y, "identity", caution, robust=True)


def squared_residuals(regression: Regression, mean: ArmModel, arm: Ints, y: Floats) -> Floats:
    """NaN outside the regression's rows."""
    counts = regression.counts
    return regression.residuals(mean, y) ** 2 * (counts / np.maximum(counts - 1, 1)).take(arm)


def fit_spread(regression: Regression, squares: Floats, layout: Layout) -> ArmModel:
    """A penalised Gamma GLM with a log link, of squares on a scale where the outcome spans 1."""
    squares = squares + (_FLOOR * squares[regression.rows].sum() / len(regression.rows) + 1e-24)
    caution = variance_caution(layout)
    working = _working_response(regression, squares, caution) if len(layout.sizes) > 1 else None
    return regression.fit(squares, "log", caution, robust=True, working=working)


def _working_response(regression: Regression, squares: Floats, caution: Caution) -> Floats | None:
    """The Gamma GLM's, η + square/exp(η), at a rough fit η of the squares' logs.

    Where the variance changes steeply with a covariate, a few large squares would carry all the
    evidence, and pass for heavy tails. Against the rough fit, every unit counts alike. That fit has
    no overall difference between the arms, which rare events could fake, and it is used only if it
    explains part of the tails.
    """
    own = squares[regression.rows]
    wanted = _kurtosis(own) / _LEAST_GAIN
    if wanted < _NORMAL_KURTOSIS:
        return None
    logs = np.log(squares + _LOG_SHIFT * np.partition(own, len(own) // 2)[len(own) // 2])
    covariates_alone = Caution(caution.shared, np.concatenate([[np.inf], caution.difference[1:]]))
    rough = logs - regression.residuals(regression.fit(logs, "identity", covariates_alone), logs)
    ratios = squares * np.exp(-rough)
    own = ratios[regression.rows]
    return rough + ratios * (len(own) / own.sum()) if _kurtosis(own) < wanted else None


def _kurtosis(squares: Floats) -> float:
    return len(squares) * float(squares @ squares) / float(squares.sum()) ** 2


def fit_risk(regression: Regression, y: Floats, layout: Layout) -> ArmModel:
    """A binary outcome's mean p, whose variance is p(1 − p)."""
    return regression.fit(y, "logit", variance_caution(layout), robust=True)


def variances(model: ArmModel, features: Floats) -> Floats:
    """Units × arms, from a model of `fit_spread` or `fit_risk`."""
    fitted = model.predict(features)
    return fitted * (1 - fitted) if model.link == "logit" else fitted
