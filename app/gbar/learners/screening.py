"""Quick, sparse additive fits of all arms at once, for a design that refits at every enrolment.

The model is that of `additive`. But nearly every term stays out here, so no Gram matrix of them
all is formed, and each block's penalty has a closed form. At a trial's usual size the time goes on
NumPy's overhead, so the code is written to make few calls.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from gbar.arrays import Floats, Ints
from gbar.learners.additive import ArmModel
from gbar.learners.basis import Layout
from gbar.learners.ridge import FIRMNESS, JITTER, ROWS_AT_ONCE, Link, penalised_glm, solve

_FREE = 1e6  # a signal so strong that its column goes unpenalised
_WEAK_PENALTY = 0.01  # keeps a logistic fit finite when an arm has no events


class Sparse(NamedTuple):
    """A fit on some columns, of which the first is the intercept."""

    columns: Ints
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

    def __init__(self, features: Floats, rows: Ints, arm: Ints, layout: Layout, arms: int) -> None:
        """`arm`, like every response, holds a value for each of `rows`."""
        self.arm, self.layout, self._count = arm, layout, len(arm)
        self.counts = np.bincount(arm, minlength=arms)
        self._coding = _indicators(arms).copy()  # sets × arms
        self._coding[1:] -= self.counts[arms == 2 :, None] / self._count
        self._codes = self._coding.take(arm, axis=1)
        self.inflation = np.array([n / max(n - 1, 1) for n in self.counts.tolist()]).take(arm)
        """What makes up a unit's squared residual for the fit of its arm's mean."""
        self._codes_squared = self._codes * self._codes
        self._chunks = [slice(at, at + ROWS_AT_ONCE) for at in range(0, len(rows), ROWS_AT_ONCE)]
        self._x = np.empty((features.shape[1], len(rows)))
        for chunk in self._chunks:
            self._x[:, chunk] = features.take(rows[chunk], axis=0).T
        self._center = self._x.dot(self._codes[0]) / self._count
        self._center[0] = 0.0
        self._x -= self._center[:, None]
        self._x_squared = self._x * self._x if len(self._chunks) == 1 else None
        least = 1e-6 * self._count
        self._information = self._sums(self._codes_squared, squared=True) + least
        self._varies = (self._information > 2 * least).astype(float)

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
        mean = float(y.sum()) / count
        deviations = y - mean
        total = float(deviations.dot(deviations)) + 1e-200
        noise = self._sums(self._codes_squared * (deviations * deviations), squared=True)
        np.maximum(noise, information * (total / count), out=noise)
        score = moments = self._sums(self._codes * deviations)
        fit, needed = None, bars * noise
        while True:
            signal = np.maximum((score * score / needed - self._varies).dot(layout.pooling), 0.0)
            signal[: len(signal) if free_arms else 1, 0] = _FREE
            columns = signal.ravel().nonzero()[0]
            if len(columns) == 1:
                return Sparse(columns, np.array([mean]), np.full(count, mean), signal, np.zeros(1))
            if fit and columns.tobytes() == fit.columns.tobytes():
                return fit._replace(signal=signal)
            design, own = self._design(columns), information.take(columns)
            strength = (signal * layout.priors).take(columns)
            penalties = own * (1 / (strength * (1 + FIRMNESS * strength)) + JITTER)
            gram = design.dot(design.T)
            gram.ravel()[:: len(columns) + 1] += penalties
            coefficients = solve(gram, moments.take(columns))
            coefficients[0] += mean
            fit = Sparse(columns, coefficients, coefficients.dot(design), signal, penalties)
            if not (rounds := rounds - 1):
                return fit

            residuals = y - fit.fitted
            score = self._sums(self._codes * residuals)
            score.ravel()[columns] += own * coefficients
            left = max(float(residuals.dot(residuals)) / total, 1e-12)
            np.multiply(noise, left * count / max(count - len(columns), count / 4), out=needed)
            if relief is None:
                needed *= bars
            else:
                shown = np.bincount(layout.owners, signal.sum(axis=0)).take(layout.owners)
                needed *= bars - relief * (shown / (1 + shown))

    def weighted(self, fit: Sparse, y: Floats, weights: Floats) -> Sparse:
        """The same columns and penalties, fitted by weighted least squares."""
        design = self._design(fit.columns)
        scaled = design * weights
        gram, mean = scaled.dot(design.T), float(y.sum()) / self._count
        gram.ravel()[:: len(gram) + 1] += fit.penalties
        coefficients = solve(gram, scaled.dot(y - mean))
        coefficients[0] += mean
        return fit._replace(coefficients=coefficients, fitted=coefficients.dot(design))

    def logistic(self, fit: Sparse, y: Floats) -> Sparse:
        """The same columns, fitted to a binary `y` on the logit scale."""
        mean = float(y.sum()) / self._count
        if len(fit.columns) == 1:
            coefficients = np.log([(mean + 1e-9) / (1 - mean + 1e-9)])
        else:
            penalties = fit.penalties * (mean * (1 - mean))
            penalties[1:] += _WEAK_PENALTY
            coefficients = penalised_glm(self._design(fit.columns).T, y, penalties, "logit")
        return fit._replace(coefficients=coefficients, link="logit")

    def model(self, fit: Sparse, offset: float = 0.0) -> ArmModel:
        """`offset` is added on the link's scale."""
        joint = np.zeros(self._information.shape)
        joint.put(fit.columns, fit.coefficients)
        coefficients = self._coding.T.dot(joint)
        coefficients[:, 0] += offset - coefficients.dot(self._center)
        return ArmModel(coefficients, fit.link)

    def _design(self, columns: Ints) -> Floats:
        """Columns × units."""
        sets, features = np.divmod(columns, len(self._center))
        design = self._x.take(features, axis=0)
        shared = sets.searchsorted(1)
        design[shared:] *= self._codes.take(sets[shared:], axis=0)
        return design

    def _sums(self, weights: Floats, squared: bool = False) -> Floats:
        """Sets × features: each row of `weights` times each feature or its square, summed."""
        if self._x_squared is not None:
            return _product(weights, self._x_squared if squared else self._x)
        sums = np.zeros((len(weights), len(self._x)))
        for chunk in self._chunks:
            x = self._x[:, chunk]
            sums += _product(weights[:, chunk], x * x if squared else x)
        return sums


def _product(weights: Floats, x: Floats) -> Floats:
    """BLAS takes a few rows several times faster one by one."""
    return (weights[:, None] @ x.T)[:, 0] if len(weights) < 5 else weights @ x.T


@cache
def _indicators(arms: int) -> Floats:
    return np.vstack([np.ones(arms), np.eye(arms)[arms == 2 :]])
