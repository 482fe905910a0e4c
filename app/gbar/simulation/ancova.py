"""Best practice's analysis. It is the yardstick, so it shares no code with gbar's estimators."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gbar.arrays import Floats, Ints


def regressors(numbers: Sequence[Floats], factors: Sequence[Floats | Ints]) -> list[Floats]:
    """A column for each number and level. An absent number gets the mean, and an indicator."""
    columns, factors = [], list(factors)
    for values in numbers:
        absent = np.isnan(values)
        if absent.any():
            factors.append(absent * 1)
        if not absent.all() and (spread := values[~absent].std()):
            columns.append(np.where(absent, 0, values - values[~absent].mean()) / spread)
    for factor in factors:
        levels, codes = np.unique(factor, return_inverse=True)
        columns += list(np.equal.outer(np.arange(1, len(levels)), codes) * 1.0)
    return columns


class Contrast(NamedTuple):
    value: float
    std_error: float
    freedom: float
    weights: Floats  # on the outcomes, whose weighted sum is the value
    loss: float  # the share of the units whose information the covariates' imbalance costs


@dataclass(frozen=True)
class Ancova:
    """Least squares on the arms and the regressors, with the usual pooled variance."""

    x: Floats
    outcomes: Floats
    axes: Floats  # the directions that x spans
    inverse: Floats  # of x'x, along those
    variance: float
    freedom: int

    @classmethod
    def of(cls, arms: Ints, arm_count: int, columns: Floats, outcomes: Floats) -> Self:
        x = np.hstack([np.eye(arm_count)[arms], columns])
        sizes, axes = np.linalg.eigh(x.T @ x)
        spanned = sizes > 1e-10 * sizes[-1]
        axes = axes[:, spanned]
        inverse = axes / sizes[spanned] @ axes.T
        centred = outcomes - outcomes[:1].sum()  # so that equal outcomes leave exactly no residual
        residuals, freedom = centred - x @ (inverse @ (centred @ x)), len(x) - axes.shape[1]
        return cls(x, outcomes, axes, inverse, residuals @ residuals / max(freedom, 1), freedom)

    def contrast(self, by_arm: Sequence[float]) -> Contrast | None:
        """None if the data cannot give it, or leave nothing to estimate its error from."""
        wanted = np.zeros(self.x.shape[1])
        wanted[: len(by_arm)] = by_arm
        unreached = wanted - self.axes @ (wanted @ self.axes)
        if self.freedom < 1 or not self.variance or unreached @ unreached > 1e-10 * wanted @ wanted:
            return None
        weights = self.x @ (self.inverse @ wanted)
        counts = np.maximum(self.x[:, : len(by_arm)].sum(axis=0), 1)
        spread, balanced = weights @ weights, np.sum(np.square(by_arm) / counts)
        std_error = float(np.sqrt(self.variance * spread))
        value = float(weights @ self.outcomes)
        return Contrast(value, std_error, self.freedom, weights, 1 - balanced / spread)
