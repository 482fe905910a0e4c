"""The outcome's conditional variances, shrunk toward equality until the evidence says otherwise.

The logs of the squared residuals show *where* the variance differs, since heavy tails cannot swamp
them. The squares themselves say *how much*, since the logs follow the variance only while the
noise keeps its shape.

An arm that starts with few events looks quiet, gets fewer patients and stays underestimated. So
the bar for a difference rises when a few outcomes carry the variance, and the fit moves little.

As in `screening`, an array's first axis is the trial, and its last the unit.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gbar.arrays import Floats, Ints
from gbar.learners.additive import ArmModel
from gbar.learners.basis import Layout
from gbar.learners.ridge import FIRMNESS
from gbar.learners.screening import Screening, Sparse, mean

# A bar is the z² that a term must pass to enter.
_BAR = 4.0
_MEAN_BAR = 5.0  # among zeros, the residuals would echo any chance term of the mean
_COVARIATE_BAR = 1.0  # for a difference that depends on a covariate, before counting the blocks
_FEW_SQUARES = 3.0  # raises a difference's bar by this over an arm's effective squares
_CONFIRMING_ARM = 3.0  # left for the squares once the logs are sure; arms often differ in shape
_CONFIRMING_COVARIATE = 1.0
_CONFIRMING_SHARED = 0.25

_SHIFT = 0.5  # of the mean distance, so that residuals near 0 add no noise to the logs
_STRETCH = 1.5  # makes up for the shift, which flattens the logs
_UNEVEN = 0.6  # an SD of the log variance, past which the units must be weighted
_CAP = 0.7  # times √n: the most that one square counts for, against their mean
_EXTRA_SQUARES = 0.5  # of those that carry the variance, spread over all units
_MOST_STEPS = 3
_ENOUGH_SQUARES = 8  # effective ones in an arm, to trust a further step
_SMALL_STEP = 0.3  # as the SD of the change in log variance
_FLOOR = 1e-4  # of the mean square, so that a constant arm has a finite log variance
_TINY = 1e-24


class _Bars(NamedTuple):
    """Each is sets × features, as `Screening.fit` takes them."""

    mean: Floats
    spread: Floats
    confirming: Floats
    risk: Floats
    rise: Floats  # for each 1 that is added to the bars of the differences
    relief: Floats


def screen_spread(
    screening: Screening, targets: Floats, cost: Floats | None = None
) -> tuple[list[Sparse], Sparse]:
    """The mean of each of the `targets`, and a log-linear model of their summed variance.

    The targets span about 1. Each unit's `cost` is added to its squared residuals; with no cost,
    the outcome is the only target.
    """
    table = _bars(screening.layout, screening.arm_count)
    means = [screening.fit(y, table.mean, rounds=3, free_arms=True) for y in targets]
    squares, sizes = _misfit(screening, targets, means, cost, 1.0)
    few = _FEW_SQUARES * screening.arm_count / _effective(squares)
    bars = table.spread + table.rise * few[:, None]
    rough = screening.fit(_logs(sizes), bars, rounds=2, relief=table.relief)
    if (is_uneven := _deviation(rough.fitted) > _UNEVEN).any():
        # The noisy units have bent the mean, and the shift has drowned the quiet ones.
        spread = np.exp(logs := rough.fitted * is_uneven)
        weights = mean(spread) / spread
        means = [screening.weighted(*pair, weights) for pair in zip(means, targets, strict=True)]
        squares, sizes = _misfit(screening, targets, means, cost, np.sqrt(weights))
        rough = screening.fit(logs + _logs(sizes), bars, rounds=2, relief=table.relief)
    # The more of a term the logs kept, the lower its bar for the squares.
    dropped = 1 / (1 + rough.signal * (1 + FIRMNESS * rough.signal))
    bars = table.confirming + (bars - table.confirming) * (dropped * dropped)
    return means, _confirmed(screening, rough, squares, bars)


def screen_risk(screening: Screening, y: Floats) -> Sparse:
    """A binary outcome's mean p, whose variance is p(1 − p)."""
    bars = _bars(screening.layout, screening.arm_count)
    return screening.logistic(screening.fit(y, bars.risk, rounds=2, relief=bars.relief), y)


def variances(model: ArmModel, features: Floats) -> Floats:
    """Units × arms, from a model of the spread or of the risk."""
    fitted = model.predict(features)
    return fitted * (1 - fitted) if model.link == "logit" else fitted


def _misfit(
    screening: Screening,
    targets: Floats,
    means: list[Sparse],
    cost: Floats | None,
    scale: Floats | float,
) -> tuple[Floats, Floats]:
    """Each unit's squares, and the size of its residuals once multiplied by `scale`."""
    residuals = [y - fit.fitted for y, fit in zip(targets, means, strict=True)]
    if cost is None:
        squares = residuals[0] * residuals[0] * screening.inflation
        sizes = _distances(screening.groups, residuals[0] * scale)
    else:
        squares = cost + np.square(residuals).sum(axis=0) * screening.inflation
        sizes = np.sqrt(squares) * scale
    return squares + (_FLOOR * mean(squares) + _TINY), sizes


def _distances(groups: Ints, residuals: Floats) -> Floats:
    """How far each residual lies from the bulk of its arm's.

    Skewed residuals crowd to one side of 0, by as much as a few large outcomes pull the mean.
    Measured from 0, they would all repeat what those few say, and pass for independent evidence.
    """
    shift, centred = _squared_shift(np.abs(residuals)), residuals
    for _ in range(2):  # steps toward each arm's Cauchy M-estimate of location
        weights = 1 / (shift + centred * centred)
        sums = np.bincount(groups.ravel(), (weights * residuals).ravel())
        totals = np.bincount(groups.ravel(), weights.ravel())
        centred = residuals - (sums / (totals + _TINY)).take(groups)
    return np.abs(centred)


def _logs(sizes: Floats) -> Floats:
    return _STRETCH * np.log(sizes * sizes + _squared_shift(sizes))


def _squared_shift(sizes: Floats) -> Floats:
    return np.square(_SHIFT * mean(sizes)) + _TINY


def _confirmed(screening: Screening, fit: Sparse, squares: Floats, bars: Floats) -> Sparse:
    """Scoring steps of a Gamma GLM from `fit`, in which each term is judged again.

    One step cannot lower an arm's variance without limit, however few events it has had.
    """
    cap, enough = _CAP * math.sqrt(squares.shape[1]), _ENOUGH_SQUARES * screening.arm_count
    # Where few events carry the variance, an arm that lacks them may only have been lucky.
    before, inverse = fit.fitted, np.exp(-fit.fitted)
    padded = squares + _EXTRA_SQUARES * mean(squares) / _effective(squares * inverse)
    ratios = padded * inverse
    for _ in range(_MOST_STEPS):
        capped = np.minimum(ratios, cap * mean(ratios))
        fit = screening.fit(before + capped / mean(capped), bars, rounds=2)
        inverse = np.exp(-fit.fitted)
        goes_on = _deviation(fit.fitted - before) >= _SMALL_STEP
        if goes_on.any():
            has_terms = np.count_nonzero(fit.signal, (1, 2))[:, None] > 1
            goes_on &= has_terms & (_effective(squares * inverse) >= enough)
        if not goes_on.any():
            break
        # A trial that has finished takes the same step again.
        before = np.where(goes_on, fit.fitted, before)
        ratios = np.where(goes_on, padded * inverse, ratios)
    fit.coefficients[:, :1] += np.log(mean(padded * inverse))
    return fit._replace(link="log")


def _effective(squares: Floats) -> Floats:
    """Kish's count: a third of the units under normal noise, or about the number of rare events."""
    total = np.add.reduce(squares, 1)
    return (total * total / np.vecdot(squares, squares))[:, None]


def _deviation(values: Floats) -> Floats:
    """Each trial's SD, in a third of the time of `values.std`."""
    centred = values - mean(values)
    return np.sqrt(np.vecdot(centred, centred) / values.shape[1])[:, None]


@lru_cache(32)
def _bars(layout: Layout, arms: int) -> _Bars:
    # A wide block's statistic varies less about its mean of 1, so it needs less of a margin.
    margin = np.add.reduceat(layout.priors, layout.starts)[layout.block_of] ** -0.5

    def table(arm: float, shared: float, covariate: float) -> Floats:
        values = np.full((2 if arms == 2 else 1 + arms, len(margin)), covariate)
        values[0], values[1:, 0] = shared, arm
        return values * margin

    # Each further block, like each further arm, is another chance of a false signal.
    for_blocks, rise = 2 * math.log(len(layout.sizes)), table(1.0, 0.0, 1.0)
    base, for_arms, covariate = 1 - margin, math.log(arms - 1) * rise, _COVARIATE_BAR + for_blocks
    return _Bars(
        mean=base + table(_MEAN_BAR, _MEAN_BAR, _MEAN_BAR),
        # A term that all arms share moves no share, so its bar stays low.
        spread=base + table(_BAR, _BAR, covariate) + for_arms,
        confirming=base + table(_CONFIRMING_ARM, _CONFIRMING_SHARED, _CONFIRMING_COVARIATE),
        risk=base + table(_BAR, covariate, covariate) + for_arms,
        rise=rise,
        relief=for_blocks * table(0.0, 0.0, 1.0),
    )
