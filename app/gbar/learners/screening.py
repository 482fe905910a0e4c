"""Quick, sparse additive fits of all arms at once, for a design that refits at every enrolment.

The model is that of `additive`. But nearly every term stays out here, so no Gram matrix of them
all is formed, and each block's penalty has a closed form.

At a trial's usual size the time goes on NumPy's overhead. So the code makes few calls, and each
serves several trials of one size: they are the first axis of every array. The service fits one at
a time, and the simulator dozens. No trial's fit depends on the others, except in its rounding.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gbar.arrays import Flags, Floats, Ints
from gbar.learners.additive import WEAK_PENALTY, ArmModel
from gbar.learners.basis import Layout
from gbar.learners.ridge import FIRMNESS, JITTER, ROWS_AT_ONCE, Link, penalised_glm, solve

_FREE = 1e6  # a signal so strong that its column goes unpenalised
_NONE = 1e-30  # and one so weak that its column has no part in a fit
_FEW_COLUMNS = 20  # a span of them all costs less than making one twice


class Span(NamedTuple):
    """Some columns of each trial, of which the first is the intercept."""

    places: Ints  # in trials × sets × features
    design: Floats  # columns × units
    gram: Floats


class Sparse(NamedTuple):
    """A fit on a span. Its columns that have no signal are penalised to nothing."""

    span: Span
    coefficients: Floats
    fitted: Floats  # by least squares, for each unit under its own arm
    signal: Floats  # sets × features: by how much each block passed its bar, or 0
    penalties: Floats
    link: Link = "identity"


class Screening:
    """The features and arms of some rows, prepared once for any number of responses.

    The columns come in sets: the features that all arms share, and then the features again for
    each difference. Two arms have one difference. With more, each has its own, from the mean.
    """

    def __init__(
        self, features: Sequence[Floats], rows: Ints, arm: Ints, layout: Layout, arms: int
    ) -> None:
        """`arm`, like every response, holds a value for each of `rows`."""
        (trials, count), width = rows.shape, len(layout.priors)
        self.layout, self.arm_count, self._count = layout, arms, count
        self._trials = np.arange(trials)[:, None]
        self.groups = arm + arms * self._trials
        """A number for each arm of each trial."""
        counts = np.bincount(self.groups.ravel(), minlength=trials * arms)
        self.inflation = (counts / np.maximum(counts - 1, 1)).take(self.groups)
        """What makes up a unit's squared residual for the fit of its arm's mean."""
        shares = counts.reshape(trials, arms, 1) / count
        indicators = _indicators(arms)
        centres = indicators @ shares
        centres[:, 0] = 0.0
        self._coding = indicators - centres  # sets × arms
        self._codes = indicators.take(arm, axis=1).swapaxes(0, 1).copy() - centres
        self._chunks = [slice(at, at + ROWS_AT_ONCE) for at in range(0, count, ROWS_AT_ONCE)]
        self._x = np.empty((trials, width, count))
        for chunk in self._chunks:
            for x, own, units in zip(self._x[..., chunk].mT, features, rows[:, chunk], strict=True):
                x[:] = own.take(units, axis=0)
        self._center = self._x @ np.full((count, 1), 1 / count)
        self._center[:, 0] = 0.0
        self._x -= self._center
        self._x_squared = self._x * self._x if len(self._chunks) == 1 else None
        least = 1e-6 * count
        self._information = self._sums(self._codes * self._codes, squared=True) + least
        self._varies = (self._information > 2 * least).astype(float)
        self._span: Span | None = None
        self._wanted = np.full(self._information.shape, self._information[0].size <= _FEW_COLUMNS)

    def fit(
        self,
        y: Floats,
        bars: Floats,
        rounds: int,
        relief: Floats | None = None,
        free_arms: bool = False,
    ) -> Sparse:
        """Ridge regression on the blocks whose z² pass their `bars`, which are sets × features.

        A lone column keeps 3/4 of itself at twice its bar, and 9/10 at three times. A few extreme
        responses cannot make a z² large, since its standard error is the sandwich where that is
        greater. Later rounds judge each block on what the others leave unexplained, and lower its
        bar by up to `relief` if its covariate has already shown itself.
        """
        count, information, layout = self._count, self._information, self.layout
        centre = mean(y)
        deviations = (y - centre)[:, None]
        total = deviations @ deviations.mT + 1e-200
        coded = self._codes * deviations
        noise = self._sums(coded * coded, squared=True)
        np.maximum(noise, information * (total / count), out=noise)
        moments = self._sums(coded)

        def judged(score: Floats, needed: Floats) -> Floats:
            excess = (score * score / needed - 1) * self._varies  # else rounding would have a say
            signal = np.maximum(excess @ layout.pooling, 0.0)
            signal[:, : None if free_arms else 1, 0] = _FREE
            return signal

        fit = self._ridge(signal := judged(moments, bars * noise), moments, centre)
        for _ in range(rounds - 1 if np.count_nonzero(signal) > len(y) else 0):
            residuals, kept = (y - fit.fitted)[:, None], signal > 0
            score = self._sums(self._codes * residuals) + information * self._joint(fit)
            left = np.maximum(residuals @ residuals.mT / total, 1e-12)
            spare = np.maximum(count - np.add.reduce(kept, (1, 2), keepdims=True), count / 4)
            lowered = bars
            if relief is not None:
                shown = np.add.reduce(signal, 1, keepdims=True) @ layout.same_covariate
                lowered = bars - relief * (shown / (1 + shown))
            latest = judged(score, noise * (left * count / spare) * lowered)
            # A trial whose columns stay keeps its fit, whatever the others still need.
            moved = np.logical_or.reduce((latest > 0) != kept, (1, 2), keepdims=True)
            if not moved.any():
                return fit._replace(signal=latest)
            signal = np.where(moved, latest, signal)
            fit = self._ridge(signal, moments, centre)._replace(signal=latest)
        return fit

    def weighted(self, fit: Sparse, y: Floats, weights: Floats) -> Sparse:
        """The same columns and penalties, fitted by weighted least squares."""
        design, centre = fit.span.design, mean(y)
        scaled = design * weights[:, None]
        moments = ((y - centre)[:, None] @ scaled.mT)[:, 0]
        coefficients, fitted = _solved(design, scaled @ design.mT, fit.penalties, moments, centre)
        return fit._replace(coefficients=coefficients, fitted=fitted)

    def logistic(self, fit: Sparse, y: Floats) -> Sparse:
        """The same columns, fitted to a binary `y` on the logit scale."""
        risk, kept = mean(y), (self._trials, _first(fit.signal.take(fit.span.places) > 0))
        penalties = fit.penalties[kept] * (risk * (1 - risk))
        penalties[:, 1:] += WEAK_PENALTY
        coefficients = np.zeros(fit.penalties.shape)
        coefficients[kept] = penalised_glm(fit.span.design[kept].mT, y, penalties, "logit")
        return fit._replace(coefficients=coefficients, link="logit")

    def models(self, fit: Sparse, offsets: Floats | float = 0.0) -> list[ArmModel]:
        """`offsets` are added on the link's scale."""
        coefficients = self._coding.mT @ (self._joint(fit) * (fit.signal > 0))
        coefficients[:, :, 0] += offsets - (coefficients @ self._center)[:, :, 0]
        return [ArmModel(own, fit.link) for own in coefficients]

    def _ridge(self, signal: Floats, moments: Floats, centre: Floats) -> Sparse:
        places, design, gram = span = self._span_of(signal)
        strength = (signal * self.layout.priors).take(places)
        shrinkage = 1 / (strength * (1 + FIRMNESS * strength) + _NONE) + JITTER
        penalties = self._information.take(places) * shrinkage
        solved = _solved(design, gram.copy(), penalties, moments.take(places), centre)
        return Sparse(span, *solved, signal, penalties)

    def _joint(self, fit: Sparse) -> Floats:
        """The coefficients as sets × features."""
        joint = np.zeros(self._information.shape)
        joint.put(fit.span.places, fit.coefficients)
        return joint

    def _span_of(self, signal: Floats) -> Span:
        """One with every column that has a signal. It only grows, so it is seldom made again."""
        span = self._span
        if span and np.count_nonzero(signal.take(span.places)) == np.count_nonzero(signal):
            return span
        self._wanted |= signal > 0
        columns = _first(self._wanted.reshape(len(signal), -1))
        sets, features = np.divmod(columns, self._x.shape[1])
        design = self._x[self._trials, features]
        shared = np.logical_or.reduce(sets).argmax()
        design[:, shared:] *= self._codes[self._trials, sets[:, shared:]]
        self._span = Span(columns + self._trials * signal[0].size, design, design @ design.mT)
        return self._span

    def _sums(self, weights: Floats, squared: bool = False) -> Floats:
        """Sets × features: each row of `weights` times each feature or its square, summed."""
        if self._x_squared is not None:
            return _product(weights, self._x_squared if squared else self._x)
        sums = np.zeros((*weights.shape[:2], self._x.shape[1]))
        for chunk in self._chunks:
            x = self._x[..., chunk]
            sums += _product(weights[..., chunk], x * x if squared else x)
        return sums


def mean(values: Floats) -> Floats:
    """Each trial's, as a column. It takes a third of the time of `values.mean`."""
    return np.add.reduce(values, 1, keepdims=True) / values.shape[1]


def _first(wanted: Flags) -> Ints:
    """Each trial's wanted columns, and then others until all have as many."""
    return (~wanted).argsort(kind="stable")[:, : max(np.add.reduce(wanted, 1).tolist())]


def _solved(
    design: Floats, grams: Floats, penalties: Floats, moments: Floats, centre: Floats
) -> tuple[Floats, Floats]:
    """The coefficients and the fitted values, from the moments of a response less its `centre`."""
    grams.reshape(len(grams), -1)[:, :: grams.shape[1] + 1] += penalties
    coefficients = solve(grams, moments)
    coefficients[:, :1] += centre
    return coefficients, (coefficients[:, None] @ design)[:, 0]


def _product(weights: Floats, x: Floats) -> Floats:
    """BLAS takes a few rows several times faster one by one."""
    if weights.shape[1] < 5:
        return (weights[:, :, None] @ x.mT[:, None])[:, :, 0]
    return weights @ x.mT


@cache
def _indicators(arms: int) -> Floats:
    return np.vstack([np.ones(arms), np.eye(arms)[arms == 2 :]])
