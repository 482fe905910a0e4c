"""What is kept of each simulated trial."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gbar.arrays import Floats
from gbar.inference.intervals import normal_score


@dataclass(frozen=True)
class Results:
    """NaN marks an analysis that had too little data, or was not made."""

    values: Floats  # replications × designs × sizes × questions × estimators
    std_errors: Floats
    freedom: Floats
    correlations: Floats  # … × sizes × family × family, by the first estimator
    excess: Floats  # … × sizes × comparisons: the variance bound above the oracle's
    losses: Floats  # … × sizes × questions: ANCOVA's
    # … × sizes × questions × (ANCOVA, inverse weighting) × (signal, noise, the noise's variance).
    # Both estimators are weighted sums of the outcomes, so the truth splits them into these.
    parts: Floats
    guessed: Floats  # replications × designs
    endings: Floats  # replications × designs × the fields of an `Ending`, if there is an aim
    seconds: Floats  # of CPU, for each replication

    @classmethod
    def blank(cls, shape: tuple[int, int, int, int, int], family: int, comparisons: int) -> Self:
        """`shape` is that of `values`."""
        sizes, questions = shape[:3], shape[:4]
        shapes = [shape] * 3 + [(*sizes, family, family), (*sizes, comparisons)]
        shapes += [questions, (*questions, 2, 3), shape[:2], (*shape[:2], 3), shape[:1]]
        return cls(*(np.full(own, np.nan) for own in shapes))

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(b).values() for b in batches), strict=True)))

    def scores(self, index: Any, null: Floats | float) -> Floats:
        """|z| of these analyses, against the value `null`."""
        t = (self.values[index] - null) / self.std_errors[index]
        return np.abs(normal_score(t, self.freedom[index]))
