"""The outcome's conditional variances, shrunk toward equality until the evidence says otherwise.

The logs of the squared residuals show *where* the variance differs, since heavy tails cannot swamp
them. The squares themselves say *how much*, since the logs follow the variance only while the
noise keeps its shape.

An arm that starts with few events looks quiet, gets fewer patients and stays underestimated. So
the bar for a difference rises when a few outcomes carry the variance, and the fit moves little.
"""

import math

import numpy as np

from gbar.arrays import Floats, Ints
from gbar.learners.additive import ArmModel, Caution, Regression
from gbar.learners.basis import Layout

# A bar is the z² that a term must pass to enter.
_BAR = 4.0
_MEAN_BAR = 5.0  # among zeros, the residuals would echo any chance term of the mean
_COVARIATE_BAR = 2.0  # for a difference that depends on a covariate, before counting the blocks
_FEW_SQUARES = 3.0  # raises a difference's bar by this over an arm's effective squares
_CONFIRMING_ARM = 2.5  # left for the squares once the logs are sure; arms often differ in shape
_CONFIRMING_COVARIATE = 0.25

_SHIFT = 0.5  # of the mean distance, so that residuals near 0 add no noise to the logs
_STRETCH = 1.3  # makes up for the shift, which flattens the logs
_MOST_STEPS = 3
_ENOUGH_SQUARES = 20  # effective ones in an arm, to trust a further step
_SMALL_STEP = 0.3  # as the SD of the change in log variance
_FLOOR = 1e-4  # of the mean square, so that a constant arm has a finite log variance
_TINY = 1e-24


def fit_mean(regression: Regression, y: Floats, layout: Layout) -> ArmModel:
    """Robust, since a curve that chased one outlier would spread it over its arm's residuals."""
    caution = Caution.uniform(layout, 0, _MEAN_BAR, _MEAN_BAR)
    return regression.fit_firmly(y.take(regression.rows), caution)[0]


def squared_residuals(regression: Regression, mean: ArmModel, arm: Ints, y: Floats) -> Floats:
    """NaN outside the regression's rows."""
    counts = regression.counts
    return regression.residuals(mean, y) ** 2 * (counts / np.maximum(counts - 1, 1)).take(arm)


def distances(regression: Regression, mean: ArmModel, arm: Ints, y: Floats) -> Floats:
    """How far each residual lies from the bulk of its arm's, for each of the regression's rows.

    Skewed residuals crowd to one side of 0, by as much as a few large outcomes pull the mean.
    Measured from 0, they would all repeat what those few say, and pass for independent evidence.
    """
    arm, residuals = arm.take(regression.rows), y.take(regression.rows) - regression.fitted(mean)
    shift, centred = _squared_shift(np.abs(residuals)), residuals
    for _ in range(2):  # steps toward each arm's Cauchy M-estimate of location
        weights = 1 / (shift + centred * centred)
        sums, totals = np.bincount(arm, weights * residuals), np.bincount(arm, weights)
        centred = residuals - sums[arm] / totals[arm]
    return np.abs(centred)


def fit_spread(
    regression: Regression, squares: Floats, layout: Layout, sizes: Floats | None = None
) -> ArmModel:
    """A log-linear model of the squares' mean, on a scale where the outcome spans 1.

    It starts from a fit to the logs of `sizes`, which are `distances` or else the squares' roots.
    From there it takes scoring steps of a Gamma GLM, in which each term is judged again. One step
    cannot lower an arm's variance without limit, however few events it has had.
    """
    squares, arms = squares.take(regression.rows), len(regression.counts)
    squares += _FLOOR * squares.sum() / len(squares) + _TINY
    sizes = np.sqrt(squares) if sizes is None else sizes
    bars = _bars(layout, squares, arms)
    model, kept = regression.fit_firmly(_STRETCH * np.log(sizes**2 + _squared_shift(sizes)), bars)
    caution = _confirming(layout, bars, kept)

    fitted = regression.fitted(model)
    ratios = squares * np.exp(-fitted)
    for _ in range(_MOST_STEPS):
        before = fitted
        model = regression.fit_firmly(before + ratios * (len(ratios) / ratios.sum()), caution)[0]
        fitted = regression.fitted(model)
        ratios = squares * np.exp(-fitted)
        if _effective(ratios) < _ENOUGH_SQUARES * arms or (fitted - before).std() < _SMALL_STEP:
            break
    model.coefficients[:, 0] += math.log(ratios.sum() / len(ratios))
    return ArmModel(model.coefficients, "log")


def fit_risk(regression: Regression, y: Floats, layout: Layout) -> ArmModel:
    """A binary outcome's mean p, whose variance is p(1 − p)."""
    arm = _BAR + math.log(len(regression.counts) - 1)
    covariate = arm + _for_blocks(layout)
    caution = Caution.uniform(layout, arm, covariate, covariate)
    return regression.fit(y, "logit", caution, robust=True)


def variances(model: ArmModel, features: Floats) -> Floats:
    """Units × arms, from a model of `fit_spread` or `fit_risk`."""
    fitted = model.predict(features)
    return fitted * (1 - fitted) if model.link == "logit" else fitted


def _bars(layout: Layout, squares: Floats, arms: int) -> Caution:
    """The bars for the logs. A term that all arms share moves no share, so its bar stays low."""
    raised = math.log(arms - 1) + _FEW_SQUARES * arms / _effective(squares)
    covariate = _COVARIATE_BAR + _for_blocks(layout)
    return Caution.uniform(layout, _BAR + raised, _BAR, covariate + raised)


def _for_blocks(layout: Layout) -> float:
    """Each further block, like each further arm, is another chance of a false signal."""
    return 2 * math.log(len(layout.sizes))


def _confirming(layout: Layout, bars: Caution, kept: Floats) -> Caution:
    """The bars for the squares: the more of a term the logs kept, the lower."""
    least = Caution.uniform(layout, _CONFIRMING_ARM, _CONFIRMING_COVARIATE, _CONFIRMING_COVARIATE)
    doubt = (1 - kept) ** 2
    return Caution(
        least.shared + (bars.shared - least.shared) * doubt[0],
        least.difference + (bars.difference - least.difference) * doubt[1:],
    )


def _effective(squares: Floats) -> float:
    """Kish's count: a third of the units under normal noise, or about the number of rare events."""
    return float(squares.sum()) ** 2 / float(squares @ squares)


def _squared_shift(sizes: Floats) -> float:
    return (_SHIFT * float(sizes.sum()) / len(sizes)) ** 2 + _TINY
