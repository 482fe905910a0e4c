"""Ridge regression whose penalties follow the evidence, and penalised GLMs.

Written by hand because a live enrolment refits in a millisecond or two: scikit-learn and
statsmodels take longer than that to check their inputs. The tests compare the fits with theirs.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.linalg.lapack import dposv

from gbar.arrays import Floats, Ints
from gbar.learners.basis import Layout

Link = Literal["identity", "log", "logit"]

_SIGNAL_TO_NOISE = np.concatenate([[0.0], np.geomspace(0.1, 100, 20), np.geomspace(200, 1e8, 14)])
_ROUNDS = 3
FIRMNESS = 2.0  # how quickly a term that has cleared its bar sheds its penalty
ROWS_AT_ONCE = 1024  # to stay in the processor's cache
JITTER = 1e-10  # lets a duplicated covariate share its coefficient


@dataclass(frozen=True)
class Selection:
    """The columns that the evidence keeps, their penalties, and the least-squares fit."""

    columns: Ints
    penalties: Floats
    coefficients: Floats


def solve(matrix: Floats, vector: Floats) -> Floats:
    """Of one positive definite system, or of a stack of them."""
    if matrix.ndim > 2:
        if len(matrix) > 1:
            with suppress(np.linalg.LinAlgError):
                return np.linalg.solve(matrix, vector[..., None])[..., 0]
        return np.array(list(map(solve, matrix, vector)))
    _, solution, failed = dposv(matrix, vector)
    return np.linalg.lstsq(matrix, vector)[0] if failed else solution


class Ridge:
    """Empirical-Bayes ridge on a design Z, from its length and from Z'Z, a few rows at a time."""

    def __init__(
        self, diagonal: Floats, gram_rows: Callable[[Ints], Floats], count: int, layout: Layout
    ) -> None:
        self._gram_rows, self._count = gram_rows, count
        self._starts, self._block = layout.starts, layout.block_of
        self._usable = diagonal > 1e-9 * count
        self._information = np.where(self._usable, diagonal, 1.0)
        weight = layout.priors * self._information * self._usable
        self._weight = weight / (np.maximum.reduceat(weight, self._starts)[self._block] + 1e-300)
        # A wide block's statistic varies less about its mean, so it needs less of a margin.
        self._margin = np.maximum(np.add.reduceat(self._weight, self._starts), 1) ** -0.5

    def select(self, moment: Floats, total: float, caution: Floats) -> Selection:
        """The fit of a response y, from Z'y and y'y.

        Each block's prior variance maximises the marginal likelihood of its columns' z-scores,
        each z² first divided by its `caution`. A lone column is thus multiplied by
        max(0, 1 − caution/z²). A caution of 0 leaves a block unpenalised, and infinity leaves it
        out. Later rounds judge each block on what the others leave unexplained.
        """
        bar = np.where(self._usable & (caution > 0), caution, np.inf)
        noise = self._information * (1 + (bar - 1) * self._margin[self._block])
        unpenalised = np.where(self._usable & (caution == 0), np.inf, 0.0)
        chosen, evidence = self._fit(moment, total, unpenalised)
        if (evidence <= noise).all():  # no prior variance could then raise any block's likelihood
            return chosen
        (gain, cost), previous = self._likelihood_terms, None
        for _ in range(_ROUNDS):
            likelihood = np.add.reduceat((evidence / noise)[:, None] * gain, self._starts) - cost
            best = likelihood.argmax(axis=1)
            if previous is not None and np.abs(best - previous).max() <= 1:
                break
            strength = _SIGNAL_TO_NOISE[best[self._block]] * self._weight
            chosen, evidence = self._fit(moment, total, strength + unpenalised)
            previous = best
        return chosen

    @cached_property
    def _likelihood_terms(self) -> tuple[Floats, Floats]:
        """At each signal-to-noise ratio, the weight of a column's z², and each block's cost."""
        signal = self._weight[:, None] * _SIGNAL_TO_NOISE
        return signal / (1 + signal), np.add.reduceat(np.log1p(signal), self._starts)

    def _fit(self, moment: Floats, total: float, strength: Floats) -> tuple[Selection, Floats]:
        """The fit at these ratios, and each column's z² given the others, times its information."""
        columns = (strength > 1e-6).nonzero()[0]
        rows, ratio = self._gram_rows(columns), 1 / strength[columns] + JITTER
        matrix, information = rows.take(columns, axis=1), self._information[columns]
        penalties, wanted = information * ratio, moment[columns]
        matrix.ravel()[:: len(columns) + 1] += penalties
        coefficients = solve(matrix, wanted)
        score = moment - coefficients @ rows
        squares = total - float(coefficients @ (wanted + score[columns]))
        spare = max(self._count - sum(1 / (1 + r) for r in ratio.tolist()), self._count / 4)
        score[columns] += information * coefficients
        dispersion = max(squares, 1e-12 * total, 1e-200) / spare
        return Selection(columns, penalties, coefficients), score * score / dispersion


def _weighted_gram(design: Floats, weight: Floats) -> Floats:
    gram: Any = 0.0
    for start in range(0, weight.shape[-1], ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        gram += (design.mT[..., rows] * weight[..., None, rows]) @ design[..., rows, :]
    return gram


def penalised_glm(design: Floats, y: Floats, penalties: Floats, link: Link) -> Floats:
    """Logistic ("logit") or Gamma ("log") regression by damped Newton steps.

    The first column is the intercept, and the others are centred. Given a stack of designs, each
    has its own fit.
    """

    def evaluate(coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        eta = np.minimum(np.maximum((design @ coefficients[..., None])[..., 0], -60), 60)
        penalty = np.vecdot(penalties * coefficients, coefficients) / 2
        if link == "log":
            ratio = y * np.exp(-eta)
            return (ratio + eta).sum(axis=-1) + penalty, ratio - 1, ratio
        rest = 1 / (1 + np.exp(eta))
        loss = penalty - np.log(rest).sum(axis=-1) - np.vecdot(y, eta)
        return loss, y - (mean := 1 - rest), mean * rest

    coefficients, mean = np.zeros(penalties.shape), y.sum(axis=-1) / y.shape[-1]
    coefficients[..., 0] = np.log(mean if link == "log" else (mean + 1e-9) / (1 - mean + 1e-9))
    loss, residual, weight = evaluate(coefficients)
    ridge, goes_on = penalties[..., None] * np.eye(penalties.shape[-1]), np.ones(mean.shape, bool)
    for _ in range(50):
        gradient = (residual[..., None, :] @ design)[..., 0, :] - penalties * coefficients
        step = solve(_weighted_gram(design, weight) + ridge, gradient) * goes_on[..., None]
        # A fit within a thirtieth of a standard error takes this step and no other.
        if not (goes_on := np.vecdot(gradient, step) >= 1e-3).any():
            return coefficients + step
        for _ in range(30):
            attempt = evaluate(coefficients + step)
            if not (is_worse := (attempt[0] > loss) & goes_on).any():
                break
            step /= 1 + is_worse[..., None]
        coefficients = coefficients + step
        loss, residual, weight = attempt
    return coefficients
