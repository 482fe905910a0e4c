"""Covariates that echo the arm or the outcome, and so were not known at baseline."""

from collections.abc import Sequence
from itertools import combinations
from math import lgamma, log

import numpy as np

from gbar.arrays import Floats, Ints

_BY_CHANCE = log(1e-4)
_MOST_CODES = 12  # a numeric column with more values than this is a measurement
_MOST_ROWS = 1000  # an identity shows in these as well as in all
_MOST_PAIRED = 20
_SPARE_ROWS = 10
_EXACT = 0.02  # of the outcome's spread: what rounding leaves unexplained


def is_the_arm(values: Floats, arms: Ints, *, categorical: bool) -> bool:
    """Whether the arm can be read from the values, or from which of them are missing."""
    known = ~np.isnan(values)
    if len(present := np.unique(arms)) > 2:
        # One arm against the rest, or a grouping of the arms, such as a factor of the design.
        groups = np.unique(values, return_inverse=True)[1]
        if groups.max() < len(present) and _sorts_arms(arms * 1.0, groups):
            return True
        if any(is_the_arm(values, (arms == arm) * 1, categorical=categorical) for arm in present):
            return True
    if _sorts_arms(known * 1.0, arms):
        return True
    values, arms = values[known], arms[known]
    if len(np.unique(arms)) < 2:
        return False
    if (categorical or len(np.unique(values)) <= _MOST_CODES) and _sorts_arms(values, arms):
        return True
    return not categorical and _rises_with(values, arms * 1.0)


def strays_from_arm(values: Floats, arms: Ints) -> int | None:
    """In how many rows a covariate fails to tell the arm, if under a tenth of those it might."""
    known = ~np.isnan(values)
    levels, codes = np.unique(values[known], return_inverse=True)
    if not 2 <= len(levels) <= _MOST_CODES:
        return None
    table = np.zeros((len(levels), arms.max() + 1))
    np.add.at(table, (codes, arms[known]), 1)
    strays, by_guess = (known.sum() - best for best in (table.max(1).sum(), table.sum(0).max()))
    return int(strays) if by_guess >= 5 * strays + 8 + len(levels) else None


def determining(covariates: Floats, levels: Sequence[int], outcomes: Floats) -> list[int]:
    """A small set of columns from which the outcome can be calculated, or none."""
    rows = np.flatnonzero(~np.isnan(outcomes))[:_MOST_ROWS]
    x, y = covariates[rows], outcomes[rows]
    numeric = [column for column, count in enumerate(levels) if not count]
    for column in numeric:
        known = ~np.isnan(x[:, column])
        if _rises_with(x[known, column], y[known]):
            return [column]

    terms = [
        np.where(np.isnan(values)[:, None], np.nan, values[:, None] == np.arange(1, count))
        if count
        else values[:, None]
        for values, count in zip(x.T, levels, strict=True)
    ]
    for column, term in enumerate(terms):
        if _fits(term, y):
            return [column]
    finest = sorted(numeric, key=lambda column: -len(np.unique(x[:, column])))[:_MOST_PAIRED]
    for pair in combinations(sorted(finest), 2):  # a change, a ratio or a percentage
        a, b = x[:, pair].T
        with np.errstate(all="ignore"):
            forms = ([a, b], [a, b, a * b], [a, b, a / b, b / a])
        if any(_fits(np.array(form).T, y) for form in forms):
            return list(pair)

    # A total of its items. Columns that are mostly empty would leave too few rows to show it.
    needed = [column for column, values in enumerate(x.T) if 2 * np.isnan(values).sum() < len(y)]
    if not needed or not _fits(np.hstack([terms[column] for column in needed]), y):
        return []
    for column in list(needed):
        others = [other for other in needed if other != column]
        if others and _fits(np.hstack([terms[other] for other in others]), y):
            needed = others
    return needed


def _sorts_arms(values: Floats, arms: Ints) -> bool:
    """Whether each value belongs to one arm, which chance would hardly bring about."""
    _, first, codes, sizes = np.unique(values, True, True, True)
    if len(sizes) < 2 or (arms != arms[first][codes]).any():
        return False
    shares = np.bincount(arms) / len(arms)
    chances = np.logaddexp.reduce(np.outer(sizes, np.log(shares[shares > 0])), axis=1)
    return bool(chances.sum() < _BY_CHANCE)


def _rises_with(x: Floats, y: Floats) -> bool:
    """Whether `y` is a monotone function of `x`, as a logarithm or a cut-off is."""
    order = np.argsort(x)
    moves = np.diff(y[order])
    if moves[np.diff(x[order]) == 0].any() or ((moves > 0).any() and (moves < 0).any()):
        return False
    counts = np.unique(y, return_counts=True)[1]
    # One in this many orderings is sorted. A strong predictor makes that likelier, hence twice.
    orderings = lgamma(len(y) + 1) - sum(lgamma(count + 1) for count in counts)
    return -orderings < 2 * _BY_CHANCE


def _fits(terms: Floats, y: Floats) -> bool:
    rows = np.isfinite(terms).all(axis=1)
    terms, y = terms[rows], y[rows]
    if (spare := len(y) - terms.shape[1] - 1) < _SPARE_ROWS or not terms.size:
        return False
    # By medians, or one huge value in both columns would pass for a perfect fit.
    distances = np.abs(y - np.median(y))
    if np.count_nonzero(distances) < _SPARE_ROWS / 2:
        return False
    terms = terms / np.maximum(np.abs(terms).max(axis=0), 1e-300)
    terms, y = terms - terms.mean(axis=0), (y - y.mean()) / np.median(distances[distances > 0])
    residuals = y - terms @ np.linalg.lstsq(terms, y)[0]
    return bool(np.abs(residuals).max() < 1 and residuals @ residuals < spare * _EXACT**2)
